//! What reading gives.

use crate::bounds::MAX_SHOWN_CHARS;

/// One key and what it is to hold. Its buffers are reused from one record to the next.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// Where it starts, counting from one.
    pub line: u64,
    /// Never empty, except in an export.
    pub key: Vec<u8>,
    /// What the value is.
    pub kind: Kind,
    /// Empty for a collection.
    pub value: Vec<u8>,
    /// A collection's elements, each as a name and a value. [`Kind`] says what those are.
    pub elements: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether those are more elements of the collection in the record before.
    pub continues: bool,
    /// The deadline of an export's entry, in Unix milliseconds.
    pub expires_at_ms: Option<i64>,
}

/// What a record holds. All but the first are entries of an export.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A valid JSON object, without blanks between its tokens.
    #[default]
    Document,
    /// Bytes.
    Raw,
    /// Bytes that were stored as JSON.
    Json,
    /// Bytes that were stored as MessagePack.
    MessagePack,
    /// Fields and their values.
    Hash,
    /// Values in their order, whose names mean nothing.
    List,
    /// Members, whose values are empty.
    Set,
    /// Members, and their scores as big-endian `f64`.
    SortedSet,
}

impl Kind {
    /// Whether such a record has elements in place of a value.
    pub fn is_collection(self) -> bool {
        matches!(self, Self::Hash | Self::List | Self::Set | Self::SortedSet)
    }
}

/// What one call of [`Reader::read`](crate::Reader::read) met.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// A good record.
    Record,
    /// Why the record at [`Record::line`] is bad. Its other fields mean nothing.
    Bad(String),
    /// The end of the file.
    End,
}

/// Why no more can be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

impl Error {
    pub(crate) fn at(line: u64, reason: impl std::fmt::Display) -> Self {
        Self(format!("line {line}: {reason}"))
    }
}

impl From<Result<(), String>> for Step {
    fn from(made: Result<(), String>) -> Self {
        made.map_or_else(Self::Bad, |()| Self::Record)
    }
}

/// The start of some of the file's text, quoted and escaped for a message.
pub(crate) fn shown(text: impl AsRef<[u8]>) -> String {
    let text = text.as_ref();
    let text = String::from_utf8_lossy(&text[..text.len().min(4 * MAX_SHOWN_CHARS + 4)]);
    match text.char_indices().nth(MAX_SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Whether two names differ at most in letter case and the blanks round them.
pub(crate) fn is_alike(one: &str, other: &str) -> bool {
    let folded = |name| str::trim(name).chars().flat_map(char::to_lowercase);
    folded(one).eq(folded(other))
}
