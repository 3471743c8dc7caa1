//! From bytes to text, so that every parser afterwards sees the same characters.

use super::Error;

/// Decodes a document by its byte-order mark or declaration, and drops the declaration.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    let text = match declared_encoding(bytes).as_deref() {
        // .NET declares UTF-16 on strings that it then sends as UTF-8.
        None | Some("utf-8" | "utf8" | "us-ascii" | "utf-16") => {
            crate::text::decode(bytes).map_err(|error| Error::Encoding(error.encoding))?
        }
        Some("iso-8859-1" | "latin1") => bytes.iter().copied().map(char::from).collect(),
        Some(other) => return Err(Error::UnknownEncoding(other.to_owned())),
    };
    let text = text.trim_ascii_start();
    Ok(split_declaration(text).map_or(text, |(_, rest)| rest.trim_ascii_start()).to_owned())
}

fn split_declaration(text: &str) -> Option<(&str, &str)> {
    text.strip_prefix("<?xml")
        .filter(|rest| rest.starts_with(char::is_whitespace))?
        .split_once("?>")
}

fn declared_encoding(bytes: &[u8]) -> Option<String> {
    let bytes = Some(bytes.trim_ascii_start()).filter(|bytes| bytes.starts_with(b"<?xml"))?;
    let start = bytes.utf8_chunks().next()?.valid();
    let (_, value) = split_declaration(start)?.0.split_once("encoding")?;
    value.split(['"', '\'']).nth(1).map(str::to_ascii_lowercase)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let utf16: Vec<u8> = "\u{feff}<a>é</a>".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let forms: [&[u8]; 4] = [
            "\r\n<?xml version='1.0'?><a>é</a>".as_bytes(),
            "\u{feff}<a>é</a>".as_bytes(),
            b"<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?><a>\xe9</a>",
            &utf16,
        ];
        for bytes in forms {
            assert_eq!(decode(bytes).unwrap(), "<a>é</a>");
        }
    }

    #[test]
    fn an_encoding_is_never_guessed() {
        assert!(matches!(decode(b"<a>\xe9</a>"), Err(Error::Encoding("UTF-8"))));
        let utf7 = decode(b"<?xml version='1.0' encoding='UTF-7'?><a/>");
        assert!(matches!(utf7, Err(Error::UnknownEncoding(name)) if name == "utf-7"));
    }
}
