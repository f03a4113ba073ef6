//! Reads part of a document.

use crate::error::fits;
use crate::meter::Meter;
use crate::path::Selection;
use crate::{Error, Path, scan};

/// What `path` selects, as it is written in the document, if that is at most `max_bytes`.
///
/// The root gives the whole of `document`. A path of single names and indexes gives its value or
/// `None`. Any other path gives an array of its matches.
pub fn get(document: &[u8], path: &Path, max_bytes: usize) -> Result<Option<Vec<u8>>, Error> {
    if path.is_root() {
        scan::validate(document).map_err(|_| Error::NotJson)?;
        fits(document.len(), max_bytes)?;
        return Ok(Some(document.to_vec()));
    }
    let indexed = path.index(document)?;
    let is_singular = path.steps().is_some();
    let mut out = Vec::new();
    let overflowed = Meter::run(document.len(), |meter| {
        Selection::new(path, indexed.root(), meter).any(&mut |value| {
            let separator = (!is_singular).then_some(if out.is_empty() { b'[' } else { b',' });
            out.extend(separator);
            let overflows = out.len() + value.text().len() > max_bytes;
            if !overflows {
                out.extend_from_slice(value.text());
            }
            Ok(overflows)
        })
    })?;
    if overflowed {
        return Err(Error::TooLarge { max_bytes });
    }
    if !is_singular {
        out.extend_from_slice(if out.is_empty() { b"[]" } else { b"]" });
        fits(out.len(), max_bytes)?;
    }
    Ok((!out.is_empty()).then_some(out))
}
