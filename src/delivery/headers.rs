//! A person's identity, as the headers that one app wants.

use http::{HeaderName, HeaderValue};
use jiff::Timestamp;

use super::jwt::jwt_for;
use crate::config::{App, Encoding, Header};
use crate::crypto::base64;
use crate::crypto::jwt::JwtSigner;
use crate::identity::{Field, Identity, Part};
use crate::proxy::push_line;
use crate::refusal::{Code, Refusal};

/// Whole header lines, ready to send.
pub struct IdentityHeaders(Box<[u8]>);

impl IdentityHeaders {
    /// A header whose template names something that the person lacks is left out.
    pub fn new(
        app: &App,
        person: &Identity,
        signer: &JwtSigner,
        now: Timestamp,
    ) -> Result<Self, Refusal> {
        let wants_jwt = app
            .headers
            .iter()
            .any(|header| header.template.fields().any(|field| *field == Field::Jwt));
        let jwt = wants_jwt.then(|| jwt_for(app, person, signer, now)).transpose()?;
        let mut headers = Vec::new();
        for header in &app.headers {
            let unfit = |problem| {
                Code::HeaderUnfit.because(format!(
                    "a value for the header {} {problem}; choose another `encoding` for it",
                    header.spelling
                ))
            };
            if let Some(bytes) =
                render(header, person, jwt.as_deref().unwrap_or_default()).map_err(unfit)?
            {
                let value =
                    HeaderValue::try_from(bytes).map_err(|_| unfit("has a control character"))?;
                push_line(&mut headers, &header.spelling, &[value.as_bytes()]);
            }
        }
        if let Some((user, password)) = &app.basic_auth {
            let name = <[String; 1]>::try_from(user.expand(person))
                .ok()
                .filter(|[name]| !name.contains(':'));
            let value = name.and_then(|[name]| {
                HeaderValue::try_from(format!(
                    "Basic {}",
                    base64::encode(format!("{name}:{password}"))
                ))
                .ok()
            });
            let value = value.ok_or_else(|| {
                Code::HeaderUnfit.because("basic_auth's `user` must give one value, with no colon")
            })?;
            push_line(&mut headers, "Authorization", &[value.as_bytes()]);
        }
        Ok(Self(headers.into()))
    }

    pub fn lines(&self) -> &[u8] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        self.0.split(|&byte| byte == b'\n').filter_map(|line| {
            let (name, rest) =
                line.strip_suffix(b"\r")?.split_at_checked(memchr::memchr(b':', line)?)?;
            HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(rest.get(2..)?).ok())
        })
    }
}

fn render(header: &Header, person: &Identity, jwt: &str) -> Result<Option<Vec<u8>>, &'static str> {
    let mut out = Vec::new();
    for part in header.template.parts() {
        let field = match part {
            Part::Text(text) => {
                out.extend_from_slice(text.as_bytes());
                continue;
            }
            Part::Field(field) => field,
        };
        let mut values = if *field == Field::Jwt { vec![jwt.into()] } else { field.values(person) };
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
