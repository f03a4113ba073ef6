//! CSV and TSV: each row below the header becomes a JSON object.

mod cells;
mod columns;
mod doubts;
mod header;
mod types;

use std::io::Read;

use memchr::memchr2;

use self::cells::{Cells, Split};
use self::columns::Column;
use self::doubts::Doubts;
use self::types::Types;
use crate::bounds::MAX_RUNAWAY_QUOTES;
use crate::record::{is_alike, shown};
use crate::text::Text;
use crate::{Error, Kind, Record, Settings, Step};

const QUOTE_ADVICE: &str = "double a quote inside a quoted cell, or give --no-quotes";

pub(crate) struct Table {
    cells: Cells,
    columns: Vec<Column>,
    /// As the header spells them.
    names: Vec<String>,
    key: usize,
    types: Types,
    /// Whether the file's lines end in CR or CRLF, and so the lines inside its cells too.
    has_cr: bool,
    runaway_quotes: usize,
    doubts: Doubts,
}

impl Table {
    /// Consumes the header and what is above it.
    pub(crate) fn open(
        text: &mut Text<impl Read>,
        key_field: &str,
        settings: &Settings,
        notes: &mut Vec<String>,
    ) -> Result<Self, Error> {
        if !settings.types && (settings.decimal.is_some() || !settings.text_fields.is_empty()) {
            return Err(Error("--decimal and --text-fields need --types".into()));
        }
        let (header, above) = header::find(text.rest(), text.place(), key_field, settings)?;
        text.consume(header.span.start);
        let written = text.checked(header.span.len()).map_err(|why| Error::at(header.line, why))?;
        let has_cr = written.ends_with('\r');
        text.consume(header.span.len());
        if above > 0 {
            notes.push(format!(
                "the header is on line {}, and what is above it was passed over",
                header.line
            ));
        }
        let (columns, key) = columns::of(&header, key_field, settings, notes)?;
        let types = Types { decimal: settings.decimal, has_semicolons: header.delimiter == b';' };
        let cells = Cells::new(header.delimiter, settings);
        let (doubts, names) = (Doubts::new(columns.len()), header.names);
        Ok(Self { cells, columns, names, key, types, has_cr, runaway_quotes: 0, doubts })
    }

    pub(crate) fn doubts(&self) -> Vec<String> {
        self.doubts.notes(&self.columns)
    }

    pub(crate) fn delimiter(&self) -> u8 {
        self.cells.delimiter
    }

    #[inline]
    pub(crate) fn read(
        &mut self,
        text: &mut Text<impl Read>,
        record: &mut Record,
    ) -> Result<Step, Error> {
        loop {
            record.line = text.line();
            match self.cells.split(text.rest()) {
                Split::Row(len) if self.cells.is_blank() => text.consume(len),
                Split::Row(len) => {
                    let made = text.checked(len).and_then(|_| self.document(record));
                    text.consume(len);
                    return Ok(made
                        .map_err(|reason| with_extent(reason, record.line, text.line() - 1))
                        .into());
                }
                Split::Incomplete if !text.is_too_long(text.rest().len()) && text.fill()? => {}
                Split::Incomplete if text.rest().is_empty() => return Ok(Step::End),
                Split::Incomplete => return self.give_up_line(text, text.rest().len()),
                Split::Misquoted(len) => return self.give_up_line(text, len),
            }
        }
    }

    /// For a row that makes no sense after `len` bytes. The lines after its first may be good rows.
    #[cold]
    fn give_up_line(&mut self, text: &mut Text<impl Read>, len: usize) -> Result<Step, Error> {
        let reason = if memchr2(b'\n', b'\r', &text.rest()[..len]).is_some() {
            self.runaway_quotes += 1;
            format!("a quote is opened and not closed; {QUOTE_ADVICE}")
        } else if text.is_too_long(len) {
            text.too_long()
        } else {
            format!("there is text after a closing quote; {QUOTE_ADVICE}")
        };
        if self.runaway_quotes > MAX_RUNAWAY_QUOTES {
            return Err(Error::at(
                text.line(),
                format_args!("too many quotes are not closed; {QUOTE_ADVICE}"),
            ));
        }
        text.skip_line().map(|()| Step::Bad(reason))
    }

    #[inline]
    fn document(&mut self, record: &mut Record) -> Result<(), String> {
        let cells = &self.cells;
        if cells.len() < self.columns.len() || cells.width() > self.columns.len() {
            return Err(self.ragged());
        }
        let key = cells.get(self.key);
        if key.trim_ascii().is_empty() {
            return Err(format!("the key field {} is empty", shown(&self.columns[self.key].name)));
        }
        if key.trim_ascii().eq_ignore_ascii_case(self.names[self.key].as_bytes())
            || key.starts_with(b"\xef\xbb\xbf")
        {
            self.check_is_not_header()?;
        }
        (record.kind, record.expires_at_ms) = (Kind::Document, None);
        record.key.extend_from_slice(key);
        self.doubts.see_key(record.line, key);
        let (out, is_plain) = (&mut record.value, cells.is_plain());
        for (index, column) in self.columns.iter().enumerate() {
            let cell = cells.get(index);
            if !column.is_named && cell.is_empty() {
                continue;
            }
            out.extend_from_slice(&column.opening);
            let in_column = |reason| format!("in the column {}, {reason}", shown(&column.name));
            let is_value = column.is_typed && self.types.append(cell, out).map_err(in_column)?;
            if column.is_typed && !cell.is_empty() {
                self.doubts.see_cell(record.line, index, !is_value);
            }
            if is_value {
                continue;
            }
            if is_plain {
                out.push(b'"');
                out.extend_from_slice(cell);
                out.push(b'"');
            } else {
                self.append_escaped(cell, out);
            }
        }
        // In place of the first member's comma.
        out[0] = b'{';
        out.push(b'}');
        Ok(())
    }

    fn append_escaped(&self, cell: &[u8], out: &mut Vec<u8>) {
        let mut cell = String::from_utf8_lossy(cell);
        if self.has_cr && cell.contains('\r') {
            cell = cell.replace("\r\n", "\n").replace('\r', "\n").into();
        }
        serde_json::to_writer(out, &cell).expect("a vector takes any string");
    }

    /// Files that were joined have a header each.
    #[cold]
    fn check_is_not_header(&self) -> Result<(), String> {
        let repeats = |(index, name): (usize, &String)| {
            is_alike(&header::name_of(self.cells.get(index)), name)
        };
        if self.names.len() > 1 && self.names.iter().enumerate().all(repeats) {
            return Err("the row repeats the header".into());
        }
        Ok(())
    }

    #[cold]
    fn ragged(&self) -> String {
        let (wanted, is_short) = (self.columns.len(), self.cells.len() < self.columns.len());
        let (found, advice) = match is_short {
            true => (self.cells.len(), ""),
            false => (self.cells.width(), "; quote a cell that holds the delimiter"),
        };
        if found == 1 {
            return format!(
                "the row has 1 cell, and the header has {wanted}: {}",
                shown(self.cells.get(0))
            );
        }
        format!("the row has {found} cells, and the header has {wanted}{advice}")
    }
}

fn with_extent(reason: String, first: u64, last: u64) -> String {
    if last > first { format!("{reason} (its quotes run on to line {last})") } else { reason }
}
