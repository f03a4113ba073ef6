//! What the user says of a file. Whatever is left out is told from the file itself.

/// How to read a file.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The column or member that holds the key. An export needs none.
    pub key_field: Option<String>,
    /// The kind of file.
    pub format: Option<Format>,
    /// A label of the WHATWG Encoding Standard. A byte-order mark beats it.
    pub encoding: Option<String>,
    /// One ASCII character, or `comma`, `semicolon`, `tab` or `pipe`.
    pub delimiter: Option<String>,
    /// The line on which the header starts.
    pub header_line: Option<u64>,
    /// Whether a quote is a character like any other.
    pub no_quotes: bool,
    /// Whether the spaces round a cell without quotes are part of it.
    pub keep_spaces: bool,
    /// Whether cells become numbers, booleans and null where they can.
    pub types: bool,
    /// The decimal mark, with `types`.
    pub decimal: Option<Decimal>,
    /// The columns that stay strings, with `types`.
    pub text_fields: Vec<String>,
    /// The most text that one record may take.
    pub max_record_bytes: usize,
}

/// A kind of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// A table with a header.
    Csv,
    /// A table with tabs between its cells.
    Tsv,
    /// An array of objects, or objects one after another.
    Json,
    /// An object on each line.
    JsonLines,
    /// What [`export`](crate::export) writes.
    Export,
}

/// What stands between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    /// As in 1,234.5.
    Point,
    /// As in 1.234,5.
    Comma,
}
