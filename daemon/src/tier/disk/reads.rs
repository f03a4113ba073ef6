//! Loads and scans, and what all of the tier's threads share.

use std::io::Result;
use std::sync::{Arc, Mutex};

use localcached_shm_layout::Version;
use localcached_store::{Entry, SCAN_CURSORS, element_bytes};

use super::clock::Clock;
use super::coding::damaged;
use super::engine::{Engine, Snapshot};
use super::filter::KeyFilter;
use super::metadata::KeyCountsByFloor;
use super::rows::{self, Body, ENTRY, FIELD, HashedKey, Hasher, Head, POSITION_SHIFT};
use crate::lock::lock;
use crate::report::DiskReport;
use crate::tier::{
    Collection, Dump, ElementPage, Limit, Listed, Loaded, Page, Record, Size, Step, Wanted,
};

/// What the writer, the loaders and the scanners all use. Only the writer writes to the engine.
pub struct Shared {
    pub engine: Arc<dyn Engine>,
    pub hasher: Hasher,
    pub clock: Clock,
    pub filter: KeyFilter,
    /// As of the last write. Never held across I/O.
    pub key_counts: Mutex<KeyCountsByFloor>,
    /// The folder's. It is raised before any write that needs it.
    pub format: Mutex<u32>,
    /// The report's totals since the start. Never held across I/O.
    pub stats: Mutex<DiskReport>,
}

impl Shared {
    pub fn hashed_key(&self, floor: Version, key: &[u8]) -> HashedKey {
        HashedKey { floor: floor.0, hash: self.hasher.hash(key) }
    }

    /// A value comes whatever its size, since it has been read with its row.
    pub fn load(&self, floor: Version, key: &[u8], limit: Limit) -> Result<Loaded> {
        let row = self.entry_row(floor, key);
        let Some(value) = self.engine.get(&row)? else { return Ok(Loaded::Whole(Record::Absent)) };
        let head = self.found(key, &row, &value)?;
        match head.body {
            Body::Bytes(_, bytes) => {
                Ok(Loaded::Whole(Record::Bytes(self.entry(&head, bytes.into()))))
            }
            Body::Collection { bytes, .. } if bytes as usize > limit.collection_bytes => {
                Ok(Loaded::TooLarge(Size { is_collection: true, bytes: bytes as usize }))
            }
            Body::Collection { .. } => {
                let whole = self.at_head(&row, |snapshot, value| {
                    self.record(snapshot, floor, &Head::decode(&row, value)?, &Wanted::All)
                });
                Ok(Loaded::Whole(whole?.unwrap_or(Record::Absent)))
            }
        }
    }

    pub fn load_part(
        &self,
        floor: Version,
        key: &[u8],
        wanted: &Wanted<Box<[u8]>>,
    ) -> Result<Record> {
        let row = self.entry_row(floor, key);
        let part = self.at_head(&row, |snapshot, value| {
            self.record(snapshot, floor, &self.found(key, &row, value)?, wanted)
        });
        Ok(part?.unwrap_or(Record::Absent))
    }

    /// A cursor is the end of an element's row, after the collection's id.
    pub fn scan_elements(&self, floor: Version, key: &[u8], cursor: &[u8]) -> Result<ElementPage> {
        let (row, mut page, mut bytes) = (self.entry_row(floor, key), ElementPage::default(), 0);
        self.at_head(&row, |snapshot, value| {
            let Body::Collection { format, id, .. } = self.found(key, &row, value)?.body else {
                return Ok(());
            };
            let start = rows::prefix(FIELD, &[floor.0, id]);
            snapshot.range(&[&start, cursor].concat(), &rows::end_of(&start), &mut |row, value| {
                if bytes >= Step::MAX_BYTES {
                    page.next = row[start.len()..].to_vec();
                    return Ok(false);
                }
                let (name, value) = rows::split_element(format, row, value)?;
                bytes += element_bytes(format, name.len(), value.len());
                page.elements.push((name.into(), value.into()));
                Ok(true)
            })
        })?;
        Ok(page)
    }

    pub fn scan(&self, floor: Version, step: Step) -> Result<Page> {
        let mut entries = Vec::new();
        let next = self.step(&*self.engine.snapshot()?, floor, step, |head| {
            let value = match head.body {
                Body::Bytes(_, bytes) if step.with_values => bytes,
                _ => &[],
            };
            let format = head.format();
            entries.push(Listed {
                key: head.key.to_vec(),
                format,
                value: value.to_vec(),
                is_cut: false,
            });
            Ok(value.len())
        })?;
        Ok(Page { next, entries })
    }

    pub fn dump(&self, snapshot: &dyn Snapshot, floor: Version, cursor: u64) -> Result<Dump> {
        let mut records = Vec::new();
        let next = self.step(snapshot, floor, Step::keys_from(cursor), |head| {
            let record = self.record(snapshot, floor, head, &Wanted::All)?;
            let bytes = record.bytes();
            records.push((head.key.into(), record));
            Ok(bytes)
        })?;
        Ok(Dump { next, records })
    }

    /// Shows `take` each live entry, and is told how many bytes of its value were kept. Returns the
    /// next cursor.
    fn step(
        &self,
        snapshot: &dyn Snapshot,
        floor: Version,
        step: Step,
        mut take: impl FnMut(&Head<'_>) -> Result<usize>,
    ) -> Result<u64> {
        if step.cursor >= SCAN_CURSORS {
            return Ok(0);
        }
        let from = rows::prefix(ENTRY, &[floor.0, step.cursor << POSITION_SHIFT]);
        let to = rows::end_of(&rows::prefix(ENTRY, &[floor.0]));
        let (now, count) = (self.clock.now(), step.count.clamp(1, Step::MAX_COUNT));
        let (mut seen, mut bytes, mut last, mut next) = (0, 0, 0, 0);
        snapshot.range(&from, &to, &mut |row, value| {
            let position = HashedKey::of_row(row)?.hash >> POSITION_SHIFT;
            // A cursor cannot point between the keys of one position.
            if (seen >= count || bytes >= Step::MAX_BYTES) && position != last {
                next = position;
                return Ok(false);
            }
            (seen, last) = (seen + 1, position);
            let head = Head::decode(row, value)?;
            if !head.has_expired(now) {
                bytes += head.key.len() + take(&head)?;
            }
            Ok(true)
        })?;
        Ok(next)
    }

    /// Counts a load.
    fn entry_row(&self, floor: Version, key: &[u8]) -> Vec<u8> {
        lock(&self.stats).loads += 1;
        let mut row = Vec::new();
        self.hashed_key(floor, key).entry_row(key, &mut row);
        row
    }

    fn found<'a>(&self, key: &[u8], row: &'a [u8], value: &'a [u8]) -> Result<Head<'a>> {
        lock(&self.stats).loads_found += 1;
        Some(Head::decode(row, value)?)
            .filter(|head| head.key == key)
            .ok_or_else(|| damaged("a row holds another key"))
    }

    /// Reads an entry's row from a snapshot, so that its elements can be read from the same moment.
    fn at_head<T>(
        &self,
        row: &[u8],
        read: impl FnOnce(&dyn Snapshot, &[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let snapshot = self.engine.snapshot()?;
        get(&*snapshot, row)?.map(|value| read(&*snapshot, &value)).transpose()
    }

    fn record(
        &self,
        snapshot: &dyn Snapshot,
        floor: Version,
        head: &Head<'_>,
        wanted: &Wanted<Box<[u8]>>,
    ) -> Result<Record> {
        let (format, id, len, bytes) = match head.body {
            Body::Bytes(_, bytes) => return Ok(Record::Bytes(self.entry(head, bytes.into()))),
            Body::Collection { format, id, len, bytes } => {
                (format, id, len as usize, bytes as usize)
            }
        };
        let (mut found, mut row) = (Collection { len, bytes, ..Collection::default() }, Vec::new());
        match wanted {
            Wanted::Nothing => {}
            Wanted::Named(names) => {
                for name in names {
                    rows::field_row(floor.0, id, name, &mut row);
                    let value = get(snapshot, &row)?.map(|value| {
                        rows::split_element(format, &row, &value).map(|it| it.1.into())
                    });
                    found.elements.insert(name.clone(), value.transpose()?);
                }
            }
            Wanted::All => {
                (found.is_whole, found.bytes, row) = (true, 0, rows::prefix(FIELD, &[floor.0, id]));
                snapshot.range(&row, &rows::end_of(&row), &mut |row, value| {
                    let (name, value) = rows::split_element(format, row, value)?;
                    found.bytes += element_bytes(format, name.len(), value.len());
                    found.elements.insert(name.into(), Some(value.into()));
                    Ok(true)
                })?;
                if found.elements.len() != len {
                    return Err(damaged("a collection has the wrong number of elements"));
                }
            }
        }
        Ok(Record::Collection(Box::new(self.entry(head, found))))
    }

    fn entry<V>(&self, head: &Head<'_>, value: V) -> Entry<V> {
        let deadline = self.clock.deadline(head.deadline);
        Entry { value, format: head.format(), deadline, version: head.version }
    }
}

fn get(snapshot: &dyn Snapshot, row: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut found = None;
    snapshot.range(row, &[row, &[0]].concat(), &mut |_, value| {
        found = Some(value.to_vec());
        Ok(false)
    })?;
    Ok(found)
}
