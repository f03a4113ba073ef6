//! The thread that turns a file into batches, so that parsing holds up no request.

use std::io::{self, Read};
use std::ops::Range;

use localcached_json::{Mapping, Path};
use localcached_protocol::names;
use localcached_records::{Error, Format, Kind, Reader, Record, Settings, Step};
use tokio::sync::{Semaphore, mpsc};

use super::BadRecord;
use crate::cache::Refusal;

/// A batch is stored in one turn. It ends at so many records or bytes, whichever comes first.
const BATCH_RECORDS: usize = 512;
const BATCH_BYTES: usize = 96 << 10;
/// How far parsing may be ahead of storing.
const QUEUED_BATCHES: usize = 8;
/// What storing an element is taken to cost besides its bytes.
const ELEMENT_OVERHEAD_BYTES: usize = 64;

/// Imports at once, since each has a thread and buffers.
static THREADS: Semaphore = Semaphore::const_new(16);

const _: () =
    assert!(localcached_records::bounds::MAX_DEPTH == localcached_json::bounds::MAX_DEPTH);

pub(super) struct Parser {
    pub(super) settings: Settings,
    pub(super) region: String,
    pub(super) key_prefix: String,
    /// The region's, as it was when the import began.
    pub(super) mapping: Mapping,
    pub(super) max_value_bytes: usize,
}

pub(super) enum Parsed {
    /// With the findings so far, since the cache may stop the import at any batch.
    ImportBatch(ImportBatch, Findings),
    /// Why the rest of the file cannot be read, if there is a rest.
    End(Option<Error>),
}

/// How the file is being read, and what the user should be told of it.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) format: &'static str,
    pub(super) encoding: &'static str,
    pub(super) notes: Vec<String>,
}

pub(super) struct ImportBatch {
    bytes: Vec<u8>,
    element_bytes: usize,
    pub(super) entries: Vec<BatchEntry>,
    pub(super) bad: Vec<BadRecord>,
}

/// A record whose key and value are in its batch.
pub(super) struct BatchEntry {
    pub(super) line: u64,
    pub(super) kind: Kind,
    key: Range<usize>,
    value: Range<usize>,
    pub(super) elements: Vec<(Vec<u8>, Vec<u8>)>,
    pub(super) continues: bool,
    pub(super) expires_at_ms: Option<i64>,
}

impl Parser {
    /// The thread ends at its next read or batch once the receiver is gone. It is not one of the
    /// runtime's, which would keep the daemon from stopping while a source stalls.
    pub(super) fn start(
        self,
        source: impl Read + Send + 'static,
    ) -> Result<mpsc::Receiver<Parsed>, Refusal> {
        let permit = THREADS
            .try_acquire()
            .map_err(|_| Refusal::Limit("too many imports are running; try again later"))?;
        let (sender, receiver) = mpsc::channel(QUEUED_BATCHES);
        let parse = move || {
            let error = self.parse(WhileWanted(source, &sender), &sender);
            drop(permit);
            let _ = sender.blocking_send(Parsed::End(error));
        };
        let started = std::thread::Builder::new().name("import".into()).spawn(parse);
        started.map_err(|error| Refusal::Internal(format!("cannot start an import: {error}")))?;
        Ok(receiver)
    }

    fn parse(&self, source: impl Read, sender: &mpsc::Sender<Parsed>) -> Option<Error> {
        let mut reader = match Reader::open(source, &self.settings) {
            Ok(reader) => reader,
            Err(error) => return Some(error),
        };
        let mut record = Record::default();
        loop {
            let mut batch = ImportBatch::new();
            let has_more = self.fill(&mut batch, &mut reader, &mut record);
            let parsed = Parsed::ImportBatch(batch, self.findings(&reader));
            if sender.blocking_send(parsed).is_err() || has_more != Ok(true) {
                return has_more.err();
            }
        }
    }

    fn findings(&self, reader: &Reader<impl Read>) -> Findings {
        let format = match reader.format() {
            Format::Csv => "csv",
            Format::Tsv => "tsv",
            Format::Json => "json",
            Format::JsonLines => "jsonl",
            Format::Export => "export",
        };
        let origins = reader.exported_regions().iter();
        let origins = origins.filter_map(|name| names::region(name.as_bytes()).ok());
        let moves = origins.filter(|&origin| origin != self.region).map(|origin| {
            format!(
                "an export of the region {origin} goes into the region {}; to restore it to its own, give --region {origin}, or name that region in the URL or the inbox folder",
                self.region
            )
        });
        let notes = moves.chain(reader.notes()).collect();
        Findings { format, encoding: reader.encoding(), notes }
    }

    fn fill(
        &self,
        batch: &mut ImportBatch,
        reader: &mut Reader<impl Read>,
        record: &mut Record,
    ) -> Result<bool, Error> {
        while batch.entries.len() + batch.bad.len() < BATCH_RECORDS && batch.size() < BATCH_BYTES {
            let outcome = match reader.read(record)? {
                Step::Record => self.rename(record).map(|()| batch.push(&self.key_prefix, record)),
                Step::Bad(reason) => Err(reason),
                Step::End => return Ok(false),
            };
            batch.bad.extend(outcome.err().map(|reason| BadRecord { line: record.line, reason }));
        }
        Ok(true)
    }

    fn rename(&self, record: &mut Record) -> Result<(), String> {
        if record.kind == Kind::Document && !self.mapping.is_empty() {
            let renamed = localcached_json::set(
                None,
                &Path::root(),
                &record.value,
                &self.mapping,
                self.max_value_bytes,
            );
            record.value = renamed.map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}

impl ImportBatch {
    fn new() -> Self {
        // With room for the record that fills it.
        let bytes = Vec::with_capacity(BATCH_BYTES + BATCH_BYTES / 8);
        Self {
            bytes,
            element_bytes: 0,
            entries: Vec::with_capacity(BATCH_RECORDS),
            bad: Vec::new(),
        }
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len() + self.element_bytes
    }

    #[inline]
    pub(super) fn key(&self, entry: &BatchEntry) -> &[u8] {
        &self.bytes[entry.key.clone()]
    }

    #[inline]
    pub(super) fn value(&self, entry: &BatchEntry) -> &[u8] {
        &self.bytes[entry.value.clone()]
    }

    fn push(&mut self, key_prefix: &str, record: &mut Record) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key_prefix.as_bytes());
        self.bytes.extend_from_slice(&record.key);
        let middle = self.bytes.len();
        self.bytes.extend_from_slice(&record.value);
        let elements = std::mem::take(&mut record.elements);
        self.element_bytes += elements
            .iter()
            .map(|(name, value)| name.len() + value.len() + ELEMENT_OVERHEAD_BYTES)
            .sum::<usize>();
        let Record { line, kind, continues, expires_at_ms, .. } = *record;
        let (key, value) = (start..middle, middle..self.bytes.len());
        self.entries.push(BatchEntry {
            line,
            kind,
            key,
            value,
            elements,
            continues,
            expires_at_ms,
        });
    }
}

/// Blank lines make no batch, so a failed send alone would not end the thread.
struct WhileWanted<'a, R>(R, &'a mpsc::Sender<Parsed>);

impl<R: Read> Read for WhileWanted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.is_closed() {
            return Err(io::Error::other("the import was given up"));
        }
        self.0.read(buffer)
    }
}
