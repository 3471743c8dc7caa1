//! Case folding, as loose as that of any app.

/// Texts that some app would take for the same fold to the same.
pub fn fold_case(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    for character in text.chars().map(narrow) {
        if character.is_ascii() {
            folded.push(character.to_ascii_lowercase());
            continue;
        }
        // Through upper case, so that letters such as the dotless i meet their ASCII twins.
        let twins =
            character.to_lowercase().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
        // Unicode lowers `İ` to `i` and this dot; Java's equalsIgnoreCase, to `i` alone.
        folded.extend(twins.filter(|twin| *twin != '\u{307}'));
    }
    folded
}

/// Windows and SQL Server take the full-width forms for ASCII.
fn narrow(character: char) -> char {
    match character {
        '\u{ff01}'..='\u{ff5e}' => {
            char::from_u32(u32::from(character) - 0xFEE0).unwrap_or(character)
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letters_meet_their_twins_and_no_others() {
        for twin in ["KISS", "kıſs", "\u{212a}İß", "kiẞ", "ｋＩｓｓ"] {
            assert_eq!(fold_case(twin), "kiss");
        }
        assert_eq!(fold_case("ΟΔΟΣ"), fold_case("οδος"));
        assert_eq!(fold_case("KÍSS"), "kíss");
    }
}
