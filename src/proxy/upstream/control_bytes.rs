//! Replaces the control bytes in an answer's headers.
//!
//! hyper would drop such a header whole, and it may be the one that makes an upload a download.

/// Where `HTTP/1.1 200` has the first digit of its status.
const STATUS_AT: usize = 9;

pub fn harmless(byte: u8) -> u8 {
    if byte.is_ascii_control() && byte != b'\t' { b'_' } else { byte }
}

/// Follows the bytes of one answer up to the end of its head.
#[derive(Default)]
pub struct HeadFilter {
    /// Neither this nor `column` counts line breaks.
    seen: usize,
    column: usize,
    status: [u8; 3],
    is_done: bool,
}

impl HeadFilter {
    pub fn apply(&mut self, bytes: &mut [u8]) {
        for byte in bytes {
            match *byte {
                _ if self.is_done => return,
                b'\r' => {}
                b'\n' if self.column == 0 && self.seen > 0 => {
                    let is_interim = self.status.starts_with(b"1") && self.status != *b"101";
                    *self = Self { is_done: !is_interim, ..Self::default() };
                }
                b'\n' => self.column = 0,
                other => {
                    *byte = harmless(other);
                    if let Some(digit) = self.status.get_mut(self.seen.wrapping_sub(STATUS_AT)) {
                        *digit = other;
                    }
                    self.seen += 1;
                    self.column += 1;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heads_are_changed_and_bodies_are_not_however_they_arrive() {
        for expected in [
            "HTTP/1.1 200 OK\r\nA: _\t\r\n\r\n\x01",
            "\r\nHTTP/1.0 200\nA: _\n\n\x01",
            "HTTP/1.1 100\r\n\r\nHTTP/1.1 200\r\nA: _\r\n\r\n\x01",
            "HTTP/1.1 101\r\nA: _\r\n\r\n\x01",
        ] {
            for size in [1, 7, 100] {
                let mut bytes = expected.replace('_', "\x7f").into_bytes();
                let mut filter = HeadFilter::default();
                bytes.chunks_mut(size).for_each(|piece| filter.apply(piece));
                assert_eq!(bytes, expected.as_bytes());
            }
        }
    }
}
