//! What can go wrong, in one line each.

use crate::bounds::MAX_DEPTH;

/// How much of a name a message shows.
const MAX_SHOWN_CHARS: usize = 40;

/// Why an operation was refused. Offsets count bytes from zero.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("the stored value is not JSON, or is nested more than {MAX_DEPTH} deep")]
    NotJson,
    #[error("invalid JSON at offset {offset}: {reason}")]
    InvalidJson { offset: usize, reason: &'static str },
    #[error("invalid path at offset {offset}: {reason}")]
    InvalidPath { offset: usize, reason: &'static str },
    #[error("invalid condition at offset {offset}: {reason}")]
    InvalidQuery { offset: usize, reason: &'static str },
    #[error("invalid mapping at offset {offset}: {reason}")]
    InvalidMapping { offset: usize, reason: &'static str },
    #[error("too many {what}: the limit is {limit}")]
    TooMany { what: &'static str, limit: usize },
    #[error("the document would be nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("the result would be larger than {max_bytes} bytes")]
    TooLarge { max_bytes: usize },
    #[error("too costly: over {steps} steps on this document; use a simpler path")]
    TooCostly { steps: usize },
    #[error("a regular expression in the document is too large")]
    RegexTooLarge,
    #[error("the path matches nothing, and only a path of names can add a member")]
    NoMatch,
    /// Segments count from one.
    #[error("cannot follow segment {segment} of the path: {reason}")]
    CannotFollow { segment: usize, reason: &'static str },
    #[error("renaming {from:?} would overwrite the attribute {to:?}")]
    RenameCollision { from: String, to: String },
}

/// The start of a name, for a message.
pub(crate) fn abridged(name: &str) -> String {
    match name.char_indices().nth(MAX_SHOWN_CHARS) {
        Some((end, _)) => format!("{}...", &name[..end]),
        None => name.to_owned(),
    }
}

pub(crate) fn at_most(limit: usize, count: usize, what: &'static str) -> Result<(), Error> {
    if count > limit { Err(Error::TooMany { what, limit }) } else { Ok(()) }
}

pub(crate) fn fits(bytes: usize, max_bytes: usize) -> Result<(), Error> {
    if bytes > max_bytes { Err(Error::TooLarge { max_bytes }) } else { Ok(()) }
}
