//! The patterns of LIKE.

use memchr::memmem;

use crate::meter::{Halt, Meter};

/// Setting a search up, beyond a step for each byte of the needle.
const SEARCH_STEPS: usize = 4;

/// The literal pieces around each `%`. There is always one more than there are `%`.
#[derive(Clone, Debug)]
pub(super) struct Like(Vec<Vec<u8>>);

impl Like {
    /// `None` if the pattern ends in a backslash that escapes nothing.
    pub fn parse(pattern: &[u8]) -> Option<Self> {
        let (mut pieces, mut piece) = (Vec::new(), Vec::new());
        let mut bytes = pattern.iter().copied();
        while let Some(byte) = bytes.next() {
            match byte {
                // `%%` is `%`.
                b'%' if piece.is_empty() && !pieces.is_empty() => {}
                b'%' => pieces.push(std::mem::take(&mut piece)),
                b'\\' => piece.push(bytes.next()?),
                _ => piece.push(byte),
            }
        }
        pieces.push(piece);
        Some(Self(pieces))
    }

    /// The earliest place for each piece leaves the most for the rest, so nothing is retried.
    pub fn matches(&self, text: &[u8], meter: &Meter) -> Result<bool, Halt> {
        let [first, middle @ .., last] = &self.0[..] else { return Ok(self.0[0] == text) };
        let inner = text.strip_prefix(&first[..]).and_then(|rest| rest.strip_suffix(&last[..]));
        let Some(mut rest) = inner else { return Ok(false) };
        for piece in middle {
            let Some(start) = find(rest, piece, meter)? else { return Ok(false) };
            rest = &rest[start + piece.len()..];
        }
        Ok(true)
    }
}

/// A search in linear time. It pays for preparing the needle; the caller has paid for the text.
pub(super) fn find(text: &[u8], needle: &[u8], meter: &Meter) -> Result<Option<usize>, Halt> {
    if needle.len() > text.len() {
        return Ok(None);
    }
    meter.spend(SEARCH_STEPS + needle.len())?;
    Ok(memmem::find(text, needle))
}
