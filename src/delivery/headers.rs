//! A person's identity, as the headers that one app wants.

use http::HeaderValue;

use crate::config::{Encoding, Header};
use crate::crypto::base64;
use crate::identity::{Field, Identity, Part};
use crate::proxy::push_line;
use crate::refusal::{Code, Refusal};

/// A header whose template names something that the person lacks is left out.
pub fn add_headers(
    headers: &[Header],
    identity: &Identity,
    jwt: impl FnOnce() -> Result<String, Refusal>,
    lines: &mut Vec<u8>,
) -> Result<(), Refusal> {
    let wants_jwt = headers.iter().any(|header| header.template.uses(&Field::Jwt));
    let jwt = if wants_jwt { jwt()? } else { String::new() };
    for header in headers {
        let unfit = |problem| {
            Code::HeaderUnfit.because(format!(
                "a value for the header {} {problem}; choose another `encoding` for it",
                header.spelling
            ))
        };
        if let Some(bytes) = render(header, identity, &jwt).map_err(unfit)? {
            let value =
                HeaderValue::try_from(bytes).map_err(|_| unfit("has a control character"))?;
            push_line(lines, &header.spelling, &[value.as_bytes()]);
        }
    }
    Ok(())
}

fn render(
    header: &Header,
    identity: &Identity,
    jwt: &str,
) -> Result<Option<Vec<u8>>, &'static str> {
    let mut out = Vec::new();
    for part in header.template.parts() {
        let field = match part {
            Part::Text(text) => {
                out.extend_from_slice(text.as_bytes());
                continue;
            }
            Part::Field(field) => field,
        };
        let mut values =
            if *field == Field::Jwt { vec![jwt.into()] } else { field.values(identity) };
        let is_list = matches!(field, Field::Attribute(_));
        values.retain(|value| {
            !is_list || header.filter.as_ref().is_none_or(|filter| filter.is_match(value))
        });
        if values.is_empty() {
            return Ok(None);
        }
        // Even a lone value must not be able to pass for two.
        let separator =
            if is_list { header.separator.trim().chars().next().or(Some(' ')) } else { None };
        for (index, value) in values.iter().enumerate() {
            if index > 0 {
                out.extend_from_slice(header.separator.as_bytes());
            }
            encode(value, header.encoding, separator, &mut out)?;
        }
    }
    Ok(Some(out))
}

fn encode(
    value: &str,
    encoding: Encoding,
    separator: Option<char>,
    out: &mut Vec<u8>,
) -> Result<(), &'static str> {
    let bytes = value.as_bytes();
    match encoding {
        Encoding::Base64 => out.extend_from_slice(base64::encode(value).as_bytes()),
        Encoding::Safe | Encoding::Percent => {
            for (index, &byte) in bytes.iter().enumerate() {
                let is_kept = match byte {
                    _ if Some(char::from(byte)) == separator => false,
                    _ if encoding == Encoding::Percent => {
                        byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
                    }
                    // HTTP trims spaces, and "admin " is not "admin".
                    b' ' => index > 0 && index + 1 < bytes.len(),
                    // Nor is the text "%C3%A9" the letter that it would decode to.
                    b'%' => !bytes
                        .get(index + 1..index + 3)
                        .is_some_and(|next| next.iter().all(u8::is_ascii_hexdigit)),
                    _ => byte.is_ascii_graphic(),
                };
                if is_kept {
                    out.push(byte);
                } else {
                    out.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
                }
            }
        }
        Encoding::Utf8 | Encoding::Latin1 => {
            if value.contains(char::is_control) || value.trim_ascii() != value {
                return Err("has a control character, or a space at one end");
            }
            let mut characters = value.chars().peekable();
            while let Some(character) = characters.next() {
                // `DOMAIN\name` stays as it is; only a backslash that could be misread is doubled.
                let escapes_next =
                    characters.peek().is_none_or(|&next| next == '\\' || Some(next) == separator);
                if Some(character) == separator
                    || (character == '\\' && separator.is_some() && escapes_next)
                {
                    out.push(b'\\');
                }
                match encoding {
                    Encoding::Latin1 => {
                        out.push(u8::try_from(character).map_err(|_| "is outside Latin-1")?)
                    }
                    _ => out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
                }
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_encoded_value_is_one_item_of_one_header(value in r"([%,\r\n 0-9a-cé]|.){0,20}") {
            for encoding in [Encoding::Safe, Encoding::Percent] {
                let mut encoded = Vec::new();
                encode(&value, encoding, Some(','), &mut encoded).unwrap();
                prop_assert!(encoded.iter().all(|byte| matches!(byte, b' '..=b'~')));
                prop_assert!(!encoded.contains(&b',') && encoded.trim_ascii() == encoded);
                let decoded = percent_encoding::percent_decode(&encoded).decode_utf8().unwrap();
                prop_assert_eq!(decoded, value.as_str());
            }
        }
    }
}
