//! The export format: a heading, a line for each entry, and a last line that counts them.
//!
//! `docs/operators/bulk.md` describes it. Every later release must read what this one writes.

mod read;
mod score;
mod write;

pub use self::read::Bytes;
pub(crate) use self::read::{Entries, is_heading};
pub use self::score::Score;
pub use self::write::{ElementLines, Writer};
use crate::Kind;

/// The version that every release reads, with values and hashes.
pub const FIRST_VERSION: u64 = 1;
/// Raised by any change that an earlier release would misread or could not read.
pub const NEWEST_VERSION: u64 = 2;

const FORMATS: [(Kind, &str); 7] = [
    (Kind::Raw, "raw"),
    (Kind::Json, "json"),
    (Kind::MessagePack, "msgpack"),
    (Kind::Hash, "hash"),
    (Kind::List, "list"),
    (Kind::Set, "set"),
    (Kind::SortedSet, "zset"),
];

/// The oldest version that has this kind of entry.
pub fn version_for(kind: Kind) -> u64 {
    if matches!(kind, Kind::List | Kind::Set | Kind::SortedSet) { 2 } else { FIRST_VERSION }
}

/// The longest line that is written for values and elements of at most this length.
pub const fn max_line_bytes(max_value_bytes: usize) -> usize {
    // Escapes at most double a value. The rest is for a key, an element's name and the elements before it.
    2 * max_value_bytes + (512 << 10)
}
