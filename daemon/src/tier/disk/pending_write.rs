//! Turns a batch into changes to rows. The key counts, the deadline index and the range tombstones
//! change in the same write, so they always agree with the entries.

use std::io::Result;

use foldhash::HashSet;
use localcached_store::{Entry, Time};

use super::engine::Changes;
use super::filter::Generations;
use super::rows::{self, Body, ENTRY, FIELD, HashedKey, Head, RANGE_TOMBSTONE, REGION};
use super::writer::Writer;
use crate::tier::{Batch, Collection, KeyCounts, Record, RegionChange};

/// About what an entry's row takes besides its key and value.
const ROW_OVERHEAD_BYTES: usize = 48;

/// The changes of one atomic write, while they are being collected.
#[derive(Default)]
pub(super) struct PendingWrite {
    pub(super) changes: Changes,
    /// The floors whose counts have changed.
    pub(super) recounted: HashSet<u64>,
}

/// What must be known of a replaced or removed entry to delete its deadline's row and its elements.
#[derive(Clone, Copy)]
pub(super) struct Previous {
    deadline: u64,
    collection_id: Option<u64>,
    /// Zero if it is unknown.
    bytes: usize,
}

impl Writer {
    pub(super) fn prepare(&mut self, batch: &Batch) -> Result<PendingWrite> {
        let mut bytes = 0;
        let mut entries = Vec::with_capacity(batch.entries.len());
        for (name, record) in &batch.entries {
            bytes += ROW_OVERHEAD_BYTES + name.key.len();
            if let Record::Bytes(entry) = record {
                bytes += entry.value.len();
            }
            entries.push((self.shared.hashed_key(name.space.floor, &name.key), &*name.key, record));
        }
        // In the rows' order, neighbours share the engine's blocks and the processor's cache.
        entries.sort_unstable_by_key(|&(hashed_key, ..)| hashed_key);

        let mut pending =
            PendingWrite { changes: Changes::with_capacity(bytes), ..PendingWrite::default() };
        batch.regions.iter().for_each(|change| self.change_region(&mut pending, change));
        let (filter, mut row) = (self.shared.filter.generations(), Vec::new());
        for of_one_space in entries.chunk_by(|one, other| one.0.floor == other.0.floor) {
            if self.key_counts.contains_key(&of_one_space[0].0.floor) {
                for &(hashed_key, key, record) in of_one_space {
                    hashed_key.entry_row(key, &mut row);
                    self.change_entry(&mut pending, &filter, (hashed_key, key, &row), record)?;
                }
            }
        }
        self.metadata.last_version = self.metadata.last_version.max(batch.last_version);
        self.progress.note_commit(entries.len());
        Ok(pending)
    }

    fn change_region(&mut self, pending: &mut PendingWrite, change: &RegionChange) {
        if let Some(floor) = change.emptied().map(|region| region.floor.0) {
            pending.changes.remove(&rows::prefix(REGION, &[floor]));
            pending.recounted.insert(floor);
            if self.key_counts.remove(&floor).is_some_and(|key_counts| key_counts.keys > 0) {
                self.delete_range(pending, &rows::prefix(ENTRY, &[floor]));
                self.delete_range(pending, &rows::prefix(FIELD, &[floor]));
            }
        }
        if let Some(region) = &change.after {
            let floor = region.floor.0;
            pending
                .changes
                .put(&rows::prefix(REGION, &[floor]), |out| rows::encode_region(region, out));
            pending.recounted.insert(floor);
            self.key_counts.entry(floor).or_default();
        }
    }

    fn change_entry(
        &mut self,
        pending: &mut PendingWrite,
        filter: &Generations,
        (hashed_key, key, row): (HashedKey, &[u8], &[u8]),
        record: &Record,
    ) -> Result<()> {
        let fingerprint = self.recent.fingerprint(hashed_key, key);
        let previous = match self.recent.take(fingerprint) {
            // A removal reads the row all the same, to learn how much space it frees.
            Some(deadline) if !matches!(record, Record::Absent) => {
                Some(Previous { deadline, collection_id: None, bytes: 0 })
            }
            _ if !filter.may_hold(hashed_key) => None,
            _ => self.previous(row)?,
        };
        let head = match record {
            Record::Absent => None,
            Record::Bytes(entry) => {
                let head = self.head(key, entry, Body::Bytes(entry.format, &entry.value));
                self.recent.note(fingerprint, head.deadline);
                Some(head)
            }
            Record::Collection(entry) => {
                let (format, len, bytes) =
                    (entry.format, entry.value.len as u64, entry.value.bytes as u64);
                let id = self.put_elements(pending, hashed_key.floor, &entry.value, previous);
                id.map(|id| self.head(key, entry, Body::Collection { format, id, len, bytes }))
            }
        };
        if previous.is_none() && head.is_some() {
            filter.add(hashed_key);
        }
        self.replace(pending, hashed_key.floor, row, previous, head);
        Ok(())
    }

    fn head<'a, V>(&self, key: &'a [u8], entry: &Entry<V>, body: Body<'a>) -> Head<'a> {
        let deadline = entry.deadline.map_or(0, |time: Time| self.shared.clock.stored(time));
        Head { key, version: entry.version, deadline, body }
    }

    /// Returns the collection's id. An amendment to one that is not there has none, and leaves the key
    /// absent, since a part must not pass for the whole.
    fn put_elements(
        &mut self,
        pending: &mut PendingWrite,
        floor: u64,
        collection: &Collection,
        previous: Option<Previous>,
    ) -> Option<u64> {
        let id = if collection.is_whole {
            self.metadata.last_collection_id += 1;
            self.metadata.last_collection_id
        } else {
            previous?.collection_id?
        };
        let mut row = Vec::new();
        for (field, value) in &collection.elements {
            rows::field_row(floor, id, field, &mut row);
            match value {
                Some(value) => pending.changes.put(&row, |out| {
                    rows::put_name(out, field);
                    out.extend_from_slice(value);
                }),
                None if collection.is_whole => {}
                None => pending.changes.remove(&row),
            }
        }
        Some(id)
    }

    fn previous(&self, row: &[u8]) -> Result<Option<Previous>> {
        let Some(value) = self.shared.engine.get(row)? else { return Ok(None) };
        Ok(Some(Previous::of(&Head::decode(row, &value)?, row.len() + value.len())))
    }

    /// Changes an entry's row, and with it the deadline index, the counts and an old collection's elements.
    pub(super) fn replace(
        &mut self,
        pending: &mut PendingWrite,
        floor: u64,
        row: &[u8],
        previous: Option<Previous>,
        head: Option<Head<'_>>,
    ) {
        match (head, previous) {
            (Some(head), _) => pending.changes.put(row, |out| head.encode(out)),
            (None, Some(previous)) => {
                pending.changes.remove(row);
                self.metadata.dead_bytes += previous.bytes as u64;
            }
            (None, None) => return,
        }
        let next = head.map(|head| Previous::of(&head, 0));
        let [old_id, new_id] = [previous, next].map(|it| it.and_then(|it| it.collection_id));
        if let Some(id) = old_id.filter(|_| old_id != new_id) {
            self.delete_range(pending, &rows::prefix(FIELD, &[floor, id]));
        }
        let [old, new] = [previous, next].map(|it| it.map_or(0, |it| it.deadline));
        if old != new && old != 0 {
            pending.changes.remove(&rows::deadline_row(old, row));
        }
        if old != new && new != 0 {
            pending.changes.put(&rows::deadline_row(new, row), |_| ());
            self.progress.note_deadline(new);
        }
        let keys = i64::from(next.is_some()) - i64::from(previous.is_some());
        let expiring = i64::from(new != 0) - i64::from(old != 0);
        if (keys, expiring) != (0, 0)
            && let Some(key_counts) = self.key_counts.get_mut(&floor)
        {
            *key_counts = KeyCounts {
                keys: key_counts.keys.saturating_add_signed(keys),
                expiring: key_counts.expiring.saturating_add_signed(expiring),
            };
            pending.recounted.insert(floor);
        }
    }

    /// Writes a range tombstone. Garbage collection later removes all rows that start with
    /// `prefix`.
    fn delete_range(&mut self, pending: &mut PendingWrite, prefix: &[u8]) {
        let tombstone = rows::prefix(RANGE_TOMBSTONE, &[self.metadata.tombstones_written]);
        pending.changes.put(&tombstone, |out| out.extend_from_slice(prefix));
        self.metadata.tombstones_written += 1;
    }
}

impl Previous {
    pub(super) fn of(head: &Head<'_>, bytes: usize) -> Self {
        let collection_id = match head.body {
            Body::Collection { id, .. } => Some(id),
            Body::Bytes(..) => None,
        };
        Self { deadline: head.deadline, collection_id, bytes }
    }
}
