//! Tells a file's format, and hands its text to the reader for it.

use std::io::Read;

use crate::bounds::START_BYTES;
use crate::export::{self, Entries};
use crate::json::{ObjectLines, Values};
use crate::table::Table;
use crate::text::{Text, blanks_len, marks_len};
use crate::{Error, Format, Record, Settings, Step};

const DAMAGED_HEADING: &str = r#"an export must start with its heading as it was written, such as {"localcached_export":1}; for any other file, give --key-field"#;

/// The records of one file.
pub struct Reader<R> {
    text: Text<R>,
    body: Body,
    format: Format,
    notes: Vec<String>,
}

enum Body {
    Table(Box<Table>),
    Values(Values),
    /// With the key field.
    Lines(ObjectLines, String),
    Export(Entries),
}

impl<R: Read> Reader<R> {
    /// Reads enough to know the format and the header.
    pub fn open(source: R, settings: &Settings) -> Result<Self, Error> {
        let mut text = Text::new(source, settings)?;
        while text.rest().len() < START_BYTES && text.fill()? {}
        let is_whole = text.rest().len() < START_BYTES;
        text.consume(marks_len(text.rest()));
        let start = &text.rest()[..text.rest().len().min(START_BYTES)];
        if is_whole && blanks_len(start) == start.len() {
            return Err(Error("the file is empty".into()));
        }
        let format = settings.format.unwrap_or_else(|| format_of(start));
        let mut notes = table_flags_unused(settings, format);
        let key_field = settings.key_field.as_deref().filter(|name| !name.trim().is_empty());
        let needed = || match memchr::memmem::find(start, b"\"localcached_export\"") {
            Some(_) => Error(DAMAGED_HEADING.into()),
            None => Error("name the field that holds each key with --key-field".into()),
        };
        let key_field = key_field.ok_or_else(needed);
        let body = match format {
            Format::Export => {
                if key_field.is_ok() {
                    notes.push("an export has its own keys, so --key-field is not used".into());
                }
                Body::Export(Entries::open(&mut text)?)
            }
            Format::Json => Body::Values(Values::new(key_field?)),
            Format::JsonLines => Body::Lines(ObjectLines::default(), key_field?.into()),
            Format::Csv | Format::Tsv => {
                Body::Table(Table::open(&mut text, key_field?, settings, &mut notes)?.into())
            }
        };
        let format = match &body {
            Body::Table(table) if table.delimiter() == b'\t' => Format::Tsv,
            _ => format,
        };
        Ok(Self { text, body, format, notes })
    }

    /// Reads the next record into `record`. After an error or the end, it must not be called again.
    #[inline]
    pub fn read(&mut self, record: &mut Record) -> Result<Step, Error> {
        record.key.clear();
        record.value.clear();
        match &mut self.body {
            Body::Table(table) => table.read(&mut self.text, record),
            Body::Values(values) => values.read(&mut self.text, record),
            Body::Lines(lines, key_field) => lines.read(&mut self.text, key_field, record),
            Body::Export(entries) => entries.read(&mut self.text, record),
        }
    }

    /// What the file is read as.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The name of the encoding, as far as the file has been read.
    pub fn encoding(&self) -> &'static str {
        self.text.encoding()
    }

    /// The regions that the exports read so far were made from, each once.
    pub fn exported_regions(&self) -> &[String] {
        if let Body::Export(entries) = &self.body { &entries.regions } else { &[] }
    }

    /// What has been guessed, passed over, renamed or doubted so far, which the user should be told.
    pub fn notes(&self) -> Vec<String> {
        let guess = "the text is not UTF-8, and was read as windows-1252; see --encoding";
        let guess = self.text.is_guessed().then(|| guess.into());
        let later = if let Body::Table(table) = &self.body { table.notes() } else { Vec::new() };
        self.notes.iter().cloned().chain(guess).chain(later).collect()
    }
}

impl<R> std::fmt::Debug for Reader<R> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Reader").field("format", &self.format).finish_non_exhaustive()
    }
}

fn format_of(start: &[u8]) -> Format {
    let start = &start[blanks_len(start)..];
    let mut lines =
        start.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.trim_ascii().is_empty());
    let (first, second) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
    // A title or a header may start with a bracket too.
    match (start.first(), start.get(1..).unwrap_or_default().trim_ascii_start().first()) {
        (Some(b'['), None | Some(b'{' | b'[' | b']' | b'"' | b'-' | b'0'..=b'9')) => Format::Json,
        (Some(b'{'), _) if export::is_heading(first) => Format::Export,
        (Some(b'{'), _) if second.trim_ascii_start().starts_with(b"\"") => Format::Json,
        (Some(b'{'), _) => Format::JsonLines,
        _ => Format::Csv,
    }
}

fn table_flags_unused(settings: &Settings, format: Format) -> Vec<String> {
    let flags = [
        ("delimiter", settings.delimiter.is_some()),
        ("header-line", settings.header_line.is_some()),
        ("no-quotes", settings.no_quotes),
        ("keep-spaces", settings.keep_spaces),
        ("types", settings.types),
    ];
    let is_table = matches!(format, Format::Csv | Format::Tsv);
    let unused = flags.into_iter().filter(|&(_, is_set)| is_set && !is_table);
    unused.map(|(flag, _)| format!("the file is not a table, so --{flag} is not used")).collect()
}
