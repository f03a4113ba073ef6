//! Every bound on what this crate accepts and spends.

/// Arrays and objects inside one another. It is also the most that serde_json reads, so a Rust
/// client can read every document.
pub const MAX_DEPTH: usize = 127;

/// The text of a path. This also bounds how deep an evaluation recurses.
pub const MAX_PATH_BYTES: usize = 1024;

/// Filters, parentheses and function calls inside one another.
pub const MAX_PATH_NESTING: usize = 16;

/// Regular expressions written in one path, or in all the conditions of a query.
pub const MAX_REGEXES: usize = 4;

/// The text of a regular expression.
pub const MAX_REGEX_BYTES: usize = 256;

/// Groups and repetitions inside one another in a regular expression.
pub(crate) const MAX_REGEX_NESTING: u32 = 32;

/// A compiled regular expression.
pub(crate) const MAX_REGEX_PROGRAM_BYTES: usize = 512 << 10;

/// The steps that a path or a query may take on any document. A step is about one value visited.
pub(crate) const BASE_STEPS: usize = 500_000;

/// The further steps allowed for each byte of the document.
pub(crate) const STEPS_PER_BYTE: usize = 3;

/// The text of a query.
pub const MAX_QUERY_BYTES: usize = 16 << 10;

/// The conditions of a query.
pub const MAX_CONDITIONS: usize = 32;

/// The text of a mapping.
pub const MAX_MAPPING_BYTES: usize = 64 << 10;

/// The renames of a mapping.
pub const MAX_RENAMES: usize = 1024;
