//! Text files as editors save them.

#[derive(Debug, thiserror::Error)]
#[error("this is not valid {encoding}")]
pub struct NotText {
    pub encoding: &'static str,
    pub line: usize,
}

/// Decodes UTF-8, or UTF-16 that begins with a byte-order mark or an ASCII character.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    match bytes {
        [0xFF, 0xFE, rest @ ..] | rest @ [1..=0x7F, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] | rest @ [0, 1..=0x7F, ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                let line =
                    rest.iter().take(error.valid_up_to()).filter(|&&byte| byte == b'\n').count()
                        + 1;
                NotText { encoding: "UTF-8", line }
            })
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let broken = NotText { encoding: "UTF-16", line: 1 };
    let (pairs, []) = bytes.as_chunks() else {
        return Err(broken);
    };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| broken)
}

/// In Normalization Form C, as keyboards type it.
pub fn composed(text: &str) -> std::borrow::Cow<'_, str> {
    icu_normalizer::ComposingNormalizerBorrowed::new_nfc().normalize(text)
}
