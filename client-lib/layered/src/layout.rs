//! The stored bytes, which `docs/read-through.md` describes for other programs.
//!
//! A value is stored as its codec's bytes, so that any client can read and write it. All else
//! starts with [`MARK`], whose first byte occurs in neither UTF-8 nor MessagePack.

use crate::{Codec, Error, ErrorKind, Format, Result};

const MARK: &[u8] = b"\xC1lc:";
const NONE: &[u8] = b"\xC1lc:none";
/// Goes before a codec's bytes that happen to start with [`MARK`].
const ESCAPE: &[u8] = b"\xC1lc:value:";

/// A value or a "none", ready for a level.
#[derive(Debug)]
pub(crate) struct Stored {
    pub(crate) bytes: Vec<u8>,
    pub(crate) format: Format,
}

impl Stored {
    pub(crate) fn encode<V>(codec: &impl Codec<V>, value: Option<&V>) -> Result<Self> {
        let Some(value) = value else {
            return Ok(Self { bytes: NONE.to_vec(), format: Format::Raw });
        };
        Ok(match codec.encode(value)? {
            bytes if bytes.starts_with(MARK) => {
                Self { bytes: [ESCAPE, &bytes].concat(), format: Format::Raw }
            }
            bytes => Self { bytes, format: codec.format() },
        })
    }

    /// From the bytes that another level has.
    pub(crate) fn copy(bytes: &[u8], format: Format) -> Self {
        let format = if bytes.starts_with(MARK) { Format::Raw } else { format };
        Self { bytes: bytes.to_vec(), format }
    }

    pub(crate) fn is_none(&self) -> bool {
        self.bytes == NONE
    }
}

#[inline]
pub(crate) fn decode<V>(codec: &impl Codec<V>, bytes: &[u8]) -> Result<Option<V>> {
    let payload = match bytes.starts_with(MARK) {
        false => bytes,
        true if bytes == NONE => return Ok(None),
        true => bytes.strip_prefix(ESCAPE).ok_or_else(unknown_mark)?,
    };
    codec.decode(payload).map(Some)
}

#[cold]
fn unknown_mark() -> Error {
    Error::new(ErrorKind::Serialization, "the entry has a mark that this version does not know")
}
