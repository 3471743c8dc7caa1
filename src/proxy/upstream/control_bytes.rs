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
    /// The first bytes of the head, without line breaks.
    start: [u8; STATUS_AT + 3],
    start_length: usize,
    line_has_text: bool,
    is_done: bool,
}

impl HeadFilter {
    pub fn apply(&mut self, bytes: &mut [u8]) {
        let length = self.follow(bytes);
        // No branch, so that the compiler takes many bytes at a time.
        for byte in bytes.split_at_mut(length).0 {
            *byte = if matches!(*byte, b'\r' | b'\n') { *byte } else { harmless(*byte) };
        }
    }

    /// Returns how many of `bytes` belong to the head.
    fn follow(&mut self, bytes: &[u8]) -> usize {
        let mut rest = bytes;
        while !self.is_done {
            let Some(end) = memchr::memchr(b'\n', rest) else {
                self.add_text(rest);
                return bytes.len();
            };
            let (text, after) = rest.split_at(end);
            self.add_text(text);
            self.end_line();
            rest = after.split_at(1).1;
        }
        bytes.len() - rest.len()
    }

    /// `text` is a line, or a part of one.
    fn add_text(&mut self, text: &[u8]) {
        let visible = text.iter().filter(|byte| **byte != b'\r');
        self.line_has_text |= visible.clone().next().is_some();
        for (place, byte) in self.start.iter_mut().skip(self.start_length).zip(visible) {
            *place = *byte;
            self.start_length += 1;
        }
    }

    fn end_line(&mut self) {
        if !std::mem::take(&mut self.line_has_text) && self.start_length > 0 {
            let status = self.start.split_at(STATUS_AT).1;
            let is_interim = status.starts_with(b"1") && status != b"101";
            *self = Self { is_done: !is_interim, ..Self::default() };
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
