//! Every bound on what this crate holds, besides [`Settings::max_record_bytes`](crate::Settings).

/// The text from which the format, the delimiter and the header are told. The header must end in it.
pub const START_BYTES: usize = 256 << 10;

/// The bytes, from the first that is not ASCII, from which the encoding is told. A guess is checked
/// against each further stretch of this length.
pub(crate) const ENCODING_WINDOW_BYTES: usize = 64 << 10;

/// The lines among which a header is looked for.
pub(crate) const HEADER_SEARCH_LINES: u64 = 100;

/// The columns of a table, which is as many as a spreadsheet has.
pub const MAX_COLUMNS: usize = 16_384;

/// Quotes that run on past their line and never close. What each ran over is read again.
pub const MAX_RUNAWAY_QUOTES: usize = 100;

/// Arrays and objects inside one another.
pub const MAX_DEPTH: usize = 127;

/// An export starts another line for a collection once its elements take this much of one.
pub(crate) const ELEMENTS_LINE_BYTES: usize = 64 << 10;

/// The regions of joined exports that are remembered.
pub(crate) const MAX_EXPORT_REGIONS: usize = 16;

/// The notes on the later files of a joined table.
pub(crate) const MAX_BOUNDARY_NOTES: usize = 16;

/// How much of a name or a cell a message shows.
pub(crate) const MAX_SHOWN_CHARS: usize = 40;
