//! Unpacks an answer as it streams, and packs it again.

use std::io::{self, Write};
use std::mem::take;

use bytes::{Buf, Bytes};
use flate2::Compression;
use flate2::write::{GzDecoder, GzEncoder};

/// It unpacks to at most a thousand times as much.
const SLICE_BYTES: usize = 512;
/// The first byte of each member (RFC 1952, section 2.3.1).
const MAGIC: u8 = 0x1f;

/// Like browsers, it needs no trailer, and ignores what an app prints after the last member.
pub struct Gzip {
    /// `None` after the last member.
    unpacker: Option<GzDecoder<Vec<u8>>>,
    packer: GzEncoder<Vec<u8>>,
}

impl Gzip {
    pub fn new() -> Self {
        Self {
            unpacker: Some(GzDecoder::new(Vec::new())),
            packer: GzEncoder::new(Vec::new(), Compression::fast()),
        }
    }

    /// Takes from `packed` until it has about `enough` bytes.
    pub fn unpack(&mut self, packed: &mut Bytes, enough: usize) -> io::Result<Vec<u8>> {
        unpack(&mut self.unpacker, packed, enough)
    }

    /// The same, for an answer that will not be packed again.
    pub fn unpack_start(packed: &mut Bytes, enough: usize) -> io::Result<Vec<u8>> {
        unpack(&mut Some(GzDecoder::new(Vec::new())), packed, enough)
    }

    pub fn pack(&mut self, piece: &[u8], is_last: bool) -> io::Result<Vec<u8>> {
        self.packer.write_all(piece)?;
        // What came without its trailer may have been cut off, so it gets none either.
        let is_whole =
            is_last && self.unpacker.as_mut().is_none_or(|unpacker| unpacker.try_finish().is_ok());
        if is_whole {
            self.packer.try_finish()?
        } else {
            self.packer.flush()?
        }
        Ok(take(self.packer.get_mut()))
    }
}

fn unpack(
    member: &mut Option<GzDecoder<Vec<u8>>>,
    packed: &mut Bytes,
    enough: usize,
) -> io::Result<Vec<u8>> {
    let mut unpacked = Vec::new();
    while !packed.is_empty() && unpacked.len() < enough {
        let Some(unpacker) = member else {
            packed.clear();
            break;
        };
        let taken = unpacker.write(packed.get(..SLICE_BYTES).unwrap_or(packed))?;
        unpacker.flush()?;
        unpacked.append(unpacker.get_mut());
        packed.advance(taken);
        if taken == 0 {
            *member = packed.starts_with(&[MAGIC]).then(|| GzDecoder::new(Vec::new()));
        }
    }
    Ok(unpacked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_browsers_unpack_is_unpacked() {
        let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
        packer.write_all(b"page").unwrap();
        let member = packer.finish().unwrap();
        let without_trailer = &member[..member.len() - 8];
        for (packed, expected) in [
            (member.clone(), Some("page")),
            (member.repeat(2), Some("pagepage")),
            ([&member[..], b"\n<!-- took 1 ms -->"].concat(), Some("page")),
            (without_trailer.to_vec(), Some("page")),
            (Vec::new(), Some("")),
            (b"<html>not packed at all".to_vec(), None),
        ] {
            let unpacked = Gzip::new().unpack(&mut packed.into(), 100).ok();
            assert_eq!(unpacked.as_deref(), expected.map(str::as_bytes));
        }
    }
}
