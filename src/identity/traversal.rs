//! Path traversal: whether a path could climb, or change its root, at some server.
//!
//! No list of servers' habits is complete, so nothing here says where such a path ends up. It only
//! tells it from an ordinary path, by decoding more eagerly than any server does.

/// Windows' best-fit conversion and Unicode's compatibility forms turn these into ASCII.
const LOOKALIKES: [(&str, &[u8]); 13] = [
    ("\u{ff0e}", b"."),
    ("\u{fe52}", b"."),
    ("\u{2024}", b"."),
    ("\u{2025}", b".."),
    ("\u{fe30}", b".."),
    ("\u{ff0f}", b"/"),
    ("\u{2215}", b"/"),
    ("\u{2044}", b"/"),
    ("\u{ff3c}", b"/"),
    ("\u{fe68}", b"/"),
    ("\u{2216}", b"/"),
    // Backslashes on Japanese and Korean Windows. The colon lets a path begin with a price.
    ("\u{a5}", b":/"),
    ("\u{20a9}", b":/"),
];

/// Whether `path` has a dot segment, a leading `//` or `/\`, an overlong or `%u` escape, or a
/// control byte, in any spelling.
pub fn may_traverse(path: &str) -> bool {
    if super::path::is_plain(path) {
        return false;
    }
    let decoded = Decoded::new(path.as_bytes());
    decoded.has_irregular_escape
        || decoded.bytes.iter().any(u8::is_ascii_control)
        || decoded.has_authority()
        || decoded.names().any(|name| dots_in(name) > 0)
}

/// Whether `path` has a `..` segment, in any spelling.
pub fn has_dot_dot(path: &str) -> bool {
    !super::path::is_plain(path)
        && Decoded::new(path.as_bytes()).names().any(|name| dots_in(name) > 1)
}

/// Whether some part of `path` could lead above the folder that it starts from.
pub fn may_climb_out(path: &str) -> bool {
    if !has_dot_dot(path) {
        return false;
    }
    let mut depth = 0_usize;
    for segment in path.split('/') {
        let decoded = Decoded::new(segment.as_bytes());
        // A segment leads down by one at most, since `%2F` divides it only at some servers.
        let leads_down =
            decoded.names().next().is_some_and(|name| !name.is_empty() && dots_in(name) == 0);
        let climbs: usize = decoded.names().map(|name| dots_in(name).saturating_sub(1)).sum();
        match (depth + usize::from(leads_down)).checked_sub(climbs) {
            Some(next) => depth = next,
            None => return true,
        }
    }
    false
}

/// How many dots a name has, if it has nothing else that every server keeps.
fn dots_in(name: &[u8]) -> usize {
    if name.iter().all(|&byte| byte == b'.' || byte <= b' ') {
        name.iter().filter(|&&byte| byte == b'.').count()
    } else {
        0
    }
}

/// A path with every escape undone, however deeply nested.
#[derive(Default)]
struct Decoded {
    bytes: Vec<u8>,
    /// Overlong UTF-8 (RFC 3629, section 10), or IIS's `%uXXXX`.
    has_irregular_escape: bool,
}

impl Decoded {
    fn new(path: &[u8]) -> Self {
        let mut decoded = Self { bytes: Vec::with_capacity(path.len()), ..Self::default() };
        for &byte in path {
            decoded.bytes.push(byte);
            // Each round shortens the bytes, so the whole is linear.
            while decoded.undo_percent() || decoded.undo_overlong() || decoded.undo_lookalike() {}
        }
        decoded
    }

    /// `new URL()` and PHP's `parse_url` take what follows a leading `//` for a host.
    fn has_authority(&self) -> bool {
        let mut segments = self.bytes.split(|byte| matches!(byte, b'/' | b'\\')).skip(1);
        let first = segments.next().unwrap_or_default().trim_ascii_start();
        matches!(first, [] | [b';', ..]) && segments.next().is_some()
    }

    /// Each segment, up to where a server may take its name to end.
    fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes.split(|byte| matches!(byte, b'/' | b'\\')).map(|segment| {
            let end = segment.iter().position(|byte| matches!(byte, b';' | b'?' | b'#' | b':' | 0));
            segment.get(..end.unwrap_or(segment.len())).unwrap_or_default().trim_ascii()
        })
    }

    fn undo_percent(&mut self) -> bool {
        let (length, digits) = match self.bytes.as_slice() {
            [.., b'%', high, low] => (3, [b'0', b'0', *high, *low]),
            [.., b'%', b'u' | b'U', a, b, c, d] => (6, [*a, *b, *c, *d]),
            _ => return false,
        };
        let add = |sum: u32, digit: &u8| Some(sum * 16 + char::from(*digit).to_digit(16)?);
        let Some(number) = digits.iter().try_fold(0, add) else { return false };
        if length == 3 {
            self.replace_end(length, &[number as u8]);
        } else {
            self.has_irregular_escape = true;
            let character = char::from_u32(number).unwrap_or(char::REPLACEMENT_CHARACTER);
            self.replace_end(length, character.encode_utf8(&mut [0; 4]).as_bytes());
        }
        true
    }

    fn undo_overlong(&mut self) -> bool {
        let (length, high, low) = match *self.bytes.as_slice() {
            [.., high @ (0xC0 | 0xC1), low] => (2, high, low),
            [.., 0xE0, high @ 0x80..=0x9F, low @ 0x80..=0xFF] => (3, high, low),
            [.., 0xF0, 0x80..=0x8F, high @ 0x80..=0xFF, low @ 0x80..=0xFF] => (4, high, low),
            [.., 0xF8, 0x80..=0x87, 0x80..=0xFF, high @ 0x80..=0xFF, low @ 0x80..=0xFF] => {
                (5, high, low)
            }
            [
                ..,
                0xFC,
                0x80..=0x83,
                0x80..=0xFF,
                0x80..=0xFF,
                high @ 0x80..=0xFF,
                low @ 0x80..=0xFF,
            ] => (6, high, low),
            _ => return false,
        };
        let byte = (high & 1) << 6 | low & 0x3F;
        let is_overlong = (0x80..=0xBF).contains(&low);
        // Anything else is text in Latin-1 or GBK, but IIS did not look at the last byte's top bits.
        // A plain `%` here begins the next escape, which is still to be decoded.
        let is_special = matches!(byte, b'.' | b'/' | b'\\' | b'%') && low != b'%';
        if !is_overlong && !is_special {
            return false;
        }
        self.has_irregular_escape |= is_overlong;
        self.replace_end(length, &[byte]);
        true
    }

    fn undo_lookalike(&mut self) -> bool {
        if self.bytes.last().is_none_or(u8::is_ascii) {
            return false;
        }
        let found = LOOKALIKES.iter().find(|(wide, _)| self.bytes.ends_with(wide.as_bytes()));
        let Some((wide, ascii)) = found else { return false };
        self.replace_end(wide.len(), ascii);
        true
    }

    fn replace_end(&mut self, length: usize, replacement: &[u8]) {
        self.bytes.truncate(self.bytes.len() - length);
        self.bytes.extend_from_slice(replacement);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_spelling_of_a_traversal_is_found() {
        for path in [
            "//x/admin",
            "/\\x/admin",
            "/%2Fx/admin",
            "/;a/x/admin",
            "/%20/x",
            "/a/./b",
            "/a/..",
            "/a/.../b",
            "/a/..;x/b",
            "/a/.%20./b",
            "/a/%2e%2E/b",
            "/a/%25252e%25252e/b",
            "/a/%%32%65%%32%65/b",
            "/a%3f/../b",
            "/a\\..\\b",
            "/a/%c0%ae%c0%ae/b",
            "/a/..%c0%2fb",
            "/%c1%a1dmin",
            "/a/%e0%80%ae",
            "/a/%f0%80%80%ae",
            "/a/%uff0e%uff0e/b",
            "/%u0061dmin",
            "/a/%EF%BC%8E%EF%BC%8E/b",
            "/a/..%EF%BC%8Fb",
            "/a/..%C2%A5b",
            "/admin%1f/x",
            "/a%00",
            "/a%250a",
            "/a%7F",
        ] {
            assert!(may_traverse(path), "{path}");
        }
    }

    #[test]
    fn an_ordinary_path_is_not_taken_for_one() {
        for path in [
            "/",
            "/;jsessionid=1",
            "/a//b",
            "/q/%2F/x",
            "/q/http%3A%2F%2Fexample.org%2F",
            "/.well-known/a..b/c.",
            "/compare/main...topic",
            "/100%25",
            "/50%ub",
            "/caf%C3%A9/caf%E9/%E0%A4%85/%F0%9F%98%80",
            "/%C2%A5100/x",
            "/:w:/r/doc",
            "/%23tag/x",
            "/%C1rbol.pdf",
            "/%B9%DC%C0%ED.doc",
            "/%C0%CC%B8%A7.hwp",
        ] {
            assert!(!may_traverse(path), "{path}");
        }
    }

    #[test]
    fn a_climb_is_counted_at_its_worst() {
        for (path, climbs_out) in [
            ("/a/../b", false),
            ("/a/b/../../c", false),
            ("/./a", false),
            ("/..", true),
            ("/../a", true),
            ("/a/../../b;/a/a", true),
            ("/a//../../b", true),
            ("/a%2Fb/../../c", true),
            ("/;x/../b", true),
            ("/a/..%2F..%2Fb", true),
            ("/%c0%ae%c0%ae/b", true),
            ("/%uff0e%uff0e/b", true),
        ] {
            assert_eq!(may_climb_out(path), climbs_out, "{path}");
        }
    }

    #[test]
    fn a_percent_sign_in_a_malformed_overlong_pair_is_decoded_again() {
        assert!(may_traverse("/pub/%C0%652e%C0%652e/gold"));
        assert!(!may_traverse("/pub/%C0%E5%C0%E5/gold"));
    }

    proptest! {
        #[test]
        fn two_dots_in_any_spelling_may_traverse(
            before in "(/[a-z]{1,4}){0,3}",
            dots in r"(\.|%2[eE]|%252e|%c0%ae|%u002e){2}(;[a-z]{0,3})?",
            slash in r"/|\\|%2[fF]|%5[cC]",
            after in "[a-z]{0,4}",
        ) {
            let climbing = format!("{before}/{dots}{slash}{after}");
            prop_assert!(may_traverse(&climbing));
            let plain = format!("{before}/x{slash}{after}");
            prop_assert!(!may_traverse(&plain));
        }
    }
}
