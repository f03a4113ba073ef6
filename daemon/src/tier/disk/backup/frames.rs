//! A backup's header and frames. Each checksum is seeded with the one before, so no frame can be
//! left out, moved or taken from another backup. An empty frame is the end.

use std::io::{Cursor, Error, ErrorKind, Read, Result};

use super::super::coding::{checksum, damaged};
use super::super::formats::{FIRST, NEWEST};

const MAGIC: [u8; 8] = *b"LCBACKUP";
pub const MAX_FRAME_BYTES: usize = 256 << 10;

/// Makes frames.
pub struct Framer {
    chain: u64,
}

impl Framer {
    /// Appends the header. `id` tells this backup from others.
    pub fn begin(format: u32, id: u64, out: &mut Vec<u8>) -> Self {
        out.extend([&MAGIC[..], &format.to_be_bytes(), &id.to_be_bytes()].concat());
        Self { chain: id }
    }

    pub fn frame(&mut self, payload: &[u8], out: &mut Vec<u8>) {
        self.chain = checksum(self.chain, payload);
        out.extend((payload.len() as u32).to_be_bytes());
        out.extend(self.chain.to_be_bytes());
        out.extend_from_slice(payload);
    }
}

/// Reads what the frames carry. It gives out only checked bytes, and ends only at the end mark.
pub struct Frames<R> {
    source: R,
    chain: u64,
    payload: Cursor<Vec<u8>>,
    has_ended: bool,
}

impl<R: Read> Frames<R> {
    pub fn open(mut source: R) -> Result<Self> {
        if array(&mut source)? != MAGIC {
            return Err(Error::other("it is not a backup of localcached"));
        }
        match u32::from_be_bytes(array(&mut source)?) {
            FIRST..=NEWEST => {}
            0 => return Err(damaged("the backup has no format")),
            format => {
                return Err(Error::other(format!(
                    "the backup has format {format}, and this localcached reads up to {NEWEST}; \
                     use a newer one"
                )));
            }
        }
        let chain = u64::from_be_bytes(array(&mut source)?);
        Ok(Self { source, chain, payload: Cursor::default(), has_ended: false })
    }

    /// For a stream that has been read to its end.
    pub(super) fn expect_nothing_more(mut self) -> Result<()> {
        match self.source.read(&mut [0])? {
            0 => Ok(()),
            _ => Err(damaged("something follows the backup's end")),
        }
    }

    fn next_frame(&mut self) -> Result<()> {
        let len = u32::from_be_bytes(array(&mut self.source)?) as usize;
        let expected = u64::from_be_bytes(array(&mut self.source)?);
        let wrong = || damaged("a frame of the backup is wrong, or is from another backup");
        if len > MAX_FRAME_BYTES {
            return Err(wrong());
        }
        let mut payload = vec![0; len];
        fill(&mut self.source, &mut payload)?;
        if checksum(self.chain, &payload) != expected {
            return Err(wrong());
        }
        (self.chain, self.has_ended, self.payload) = (expected, len == 0, Cursor::new(payload));
        Ok(())
    }
}

impl<R: Read> Read for Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        if !self.has_ended && self.payload.position() == self.payload.get_ref().len() as u64 {
            self.next_frame()?;
        }
        self.payload.read(buffer)
    }
}

pub(super) fn array<const LEN: usize>(source: &mut impl Read) -> Result<[u8; LEN]> {
    let mut bytes = [0; LEN];
    fill(source, &mut bytes).map(|()| bytes)
}

fn fill(source: &mut impl Read, bytes: &mut [u8]) -> Result<()> {
    source.read_exact(bytes).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof => damaged("the backup is cut short"),
        _ => error,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stream(id: u64) -> Vec<u8> {
        let mut out = Vec::new();
        let mut framer = Framer::begin(FIRST, id, &mut out);
        [&b"one"[..], b"two", b""].iter().for_each(|payload| framer.frame(payload, &mut out));
        out
    }

    fn read(bytes: &[u8]) -> Result<String> {
        std::io::read_to_string(Frames::open(bytes)?)
    }

    #[test]
    fn every_cut_flip_and_splice_is_noticed() {
        let (whole, other) = (stream(1), stream(2));
        assert_eq!(read(&whole).unwrap(), "onetwo");
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            assert!(read(&flipped).is_err() && read(&whole[..at]).is_err(), "{at}");
            let spliced = [&whole[..at], &other].concat();
            assert!(at == 0 || read(&spliced).is_err(), "{at}");
        }
    }
}
