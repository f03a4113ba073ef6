//! Replaces ranges of a text.

use std::ops::Range;

use crate::Error;
use crate::error::fits;

/// The edits must be in order and apart. The result is measured before any of it is made.
pub(crate) fn splice<'a>(
    text: &[u8],
    edits: impl Iterator<Item = (Range<usize>, &'a [u8])> + Clone,
    max_bytes: usize,
) -> Result<Vec<u8>, Error> {
    let len = edits
        .clone()
        .fold(text.len(), |len, (range, new)| (len - range.len()).saturating_add(new.len()));
    fits(len, max_bytes)?;
    let mut out = Vec::with_capacity(len);
    let mut copied = 0;
    for (range, new) in edits {
        out.extend_from_slice(&text[copied..range.start]);
        out.extend_from_slice(new);
        copied = range.end;
    }
    out.extend_from_slice(&text[copied..]);
    Ok(out)
}
