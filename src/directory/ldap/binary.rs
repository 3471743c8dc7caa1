//! Attribute values as text, whatever their syntax.

use crate::crypto::base64;

/// Their values are bytes, even if one happens to be valid UTF-8.
const OCTET_STRINGS: [&str; 4] =
    ["jpegphoto", "thumbnailphoto", "usercertificate", "ms-ds-consistencyguid"];

/// GUIDs and SIDs are written as Windows writes them, and other bytes in base64.
pub fn as_text(attribute: &str, value: &[u8]) -> String {
    let name = attribute.split(';').next().unwrap_or_default().to_ascii_lowercase();
    let text = match name.as_str() {
        "objectguid" => guid(value),
        "objectsid" | "sidhistory" => sid(value),
        name if OCTET_STRINGS.contains(&name) => None,
        _ => str::from_utf8(value).ok().map(str::to_owned),
    };
    text.unwrap_or_else(|| base64::encode(value))
}

/// The first three fields are little-endian (MS-DTYP, section 2.3.4.2).
fn guid(value: &[u8]) -> Option<String> {
    let (first, rest) = value.split_first_chunk()?;
    let (second, rest) = rest.split_first_chunk()?;
    let (third, rest) = rest.split_first_chunk()?;
    let last = u64::from_be_bytes(rest.try_into().ok()?);
    Some(format!(
        "{:08x}-{:04x}-{:04x}-{:04x}-{:012x}",
        u32::from_le_bytes(*first),
        u16::from_le_bytes(*second),
        u16::from_le_bytes(*third),
        last >> 48,
        last & 0xFFFF_FFFF_FFFF
    ))
}

/// MS-DTYP, section 2.4.2.2.
fn sid(value: &[u8]) -> Option<String> {
    let (&[revision, count, authority @ ..], rest) = value.split_first_chunk::<8>()?;
    let (parts, []) = rest.as_chunks() else { return None };
    if parts.len() != usize::from(count) {
        return None;
    }
    let authority = authority.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
    let parts: String =
        parts.iter().map(|part| format!("-{}", u32::from_le_bytes(*part))).collect();
    Some(format!("S-{revision}-{authority}{parts}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_become_text_by_their_attribute() {
        let counting: Vec<u8> = (0..16).collect();
        let cases: [(&str, &[u8], &str); 7] = [
            ("objectGUID", &counting, "03020100-0504-0706-0809-0a0b0c0d0e0f"),
            ("objectGUID", b"short", "c2hvcnQ="),
            ("objectSid", &[1, 2, 0, 0, 0, 0, 0, 5, 32, 0, 0, 0, 32, 2, 0, 0], "S-1-5-32-544"),
            ("objectSid", &[1, 2, 0, 0, 0, 0, 0, 5], "AQIAAAAAAAU="),
            ("userCertificate;binary", b"abc", "YWJj"),
            ("audio", &[0xFF], "/w=="),
            ("cn", "Zoë".as_bytes(), "Zoë"),
        ];
        for (attribute, value, text) in cases {
            assert_eq!(as_text(attribute, value), text, "{attribute}");
        }
    }
}
