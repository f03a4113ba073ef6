//! Writes the lines of an export.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{FORMATS, Score};
use crate::Kind;
use crate::bounds::ELEMENTS_LINE_BYTES;

/// Appends whole lines to `out`, from which the caller takes them.
#[derive(Debug)]
pub struct Writer {
    /// What has been written and not yet taken.
    pub out: Vec<u8>,
    lines: u64,
}

/// Takes elements of one collection. Its last line is ended when it is dropped.
#[derive(Debug)]
pub struct ElementLines<'a> {
    writer: &'a mut Writer,
    key: &'a [u8],
    kind: Kind,
    expires_at_ms: Option<i64>,
    continues: bool,
    /// Where the elements of the open line start.
    open_at: Option<usize>,
}

impl Writer {
    /// Writes the heading. An earlier release refuses an export whose version it does not know, and
    /// otherwise only the lines that it cannot read.
    pub fn begin(region: &str, version: u64) -> Self {
        let mut writer = Self { out: Vec::new(), lines: 0 };
        writer.text(format_args!("{{\"localcached_export\":{version},\"region\":"));
        writer.bytes(region.as_bytes());
        writer.text(format_args!("}}\n"));
        writer
    }

    /// Writes an entry whose kind is `Raw`, `Json` or `MessagePack`.
    pub fn value(&mut self, key: &[u8], kind: Kind, value: &[u8], expires_at_ms: Option<i64>) {
        self.open(key, kind, expires_at_ms);
        self.out.extend_from_slice(b",\"value\":");
        self.bytes(value);
        self.out.extend_from_slice(b"}\n");
    }

    /// Begins a collection, or goes on with the one that was written last.
    pub fn collection<'a>(
        &'a mut self,
        key: &'a [u8],
        kind: Kind,
        expires_at_ms: Option<i64>,
        continues: bool,
    ) -> ElementLines<'a> {
        ElementLines { writer: self, key, kind, expires_at_ms, continues, open_at: None }
    }

    /// Writes the last line, without which the export counts as cut short.
    pub fn end(&mut self) {
        let lines = self.lines;
        self.text(format_args!("{{\"end_of_export\":{{\"lines\":{lines}}}}}\n"));
    }

    fn open(&mut self, key: &[u8], kind: Kind, expires_at_ms: Option<i64>) {
        self.lines += 1;
        self.out.extend_from_slice(b"{\"key\":");
        self.bytes(key);
        let (_, format) =
            FORMATS.iter().find(|(it, _)| *it == kind).expect("an entry has a format");
        self.text(format_args!(",\"format\":\"{format}\""));
        if let Some(time) = expires_at_ms {
            self.text(format_args!(",\"expires_at_ms\":{time}"));
        }
    }

    /// As a string where that is short, and harmless on a terminal.
    fn bytes(&mut self, bytes: &[u8]) {
        let is_plain = |text: &&str| {
            text.chars().all(|it| !it.is_control() || matches!(it, '\n' | '\r' | '\t'))
        };
        match str::from_utf8(bytes).ok().filter(is_plain) {
            Some(text) => {
                serde_json::to_writer(&mut self.out, text).expect("a vector takes any string")
            }
            None => self.text(format_args!("{{\"base64\":\"{}\"}}", STANDARD.encode(bytes))),
        }
    }

    fn text(&mut self, text: std::fmt::Arguments<'_>) {
        self.out.write_fmt(text).expect("a vector takes any text");
    }
}

impl ElementLines<'_> {
    /// Writes one element, in the form that [`Kind`] gives. What is no score is written as null.
    pub fn element(&mut self, name: &[u8], value: &[u8]) {
        if self.open_at.is_some_and(|at| self.writer.out.len() - at >= ELEMENTS_LINE_BYTES) {
            self.close();
        }
        let writer = &mut *self.writer;
        if self.open_at.is_none() {
            writer.open(self.key, self.kind, self.expires_at_ms);
            if std::mem::replace(&mut self.continues, true) {
                writer.out.extend_from_slice(b",\"continues\":true");
            }
            let member = if self.kind == Kind::Hash { "fields" } else { "elements" };
            writer.text(format_args!(",\"{member}\":["));
            self.open_at = Some(writer.out.len());
        } else {
            writer.out.push(b',');
        }
        match self.kind {
            Kind::List => writer.bytes(value),
            Kind::Set => writer.bytes(name),
            kind => {
                writer.out.push(b'[');
                writer.bytes(name);
                writer.out.push(b',');
                match kind {
                    Kind::SortedSet => serde_json::to_writer(&mut writer.out, &Score::of(value))
                        .expect("a vector takes any number"),
                    _ => writer.bytes(value),
                }
                writer.out.push(b']');
            }
        }
    }

    /// Whether the writer holds as much as a full line, and should be emptied first.
    pub fn is_full(&self) -> bool {
        self.writer.out.len() >= ELEMENTS_LINE_BYTES
    }

    /// Whether any line of the collection has been written, now or earlier.
    pub fn has_begun(&self) -> bool {
        self.continues
    }

    fn close(&mut self) {
        if self.open_at.take().is_some() {
            self.writer.out.extend_from_slice(b"]}\n");
        }
    }
}

impl Drop for ElementLines<'_> {
    fn drop(&mut self) {
        self.close();
    }
}
