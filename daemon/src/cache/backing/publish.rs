//! From a decided change into the journal, and from there into the arena.

use localcached_store::{Entry, Format, HashEdit, Region, Time};

use super::stage::{Announcement, Unpublished};
use super::{Durability, Receipt};
use crate::cache::state::{Change, State};
use crate::cache::{EventKind, Refusal, Value};
use crate::tier::{Batch, HashRecord, NameRef, Record};

impl State {
    pub(in crate::cache) fn journal_change(
        &mut self,
        region: Region,
        key: &[u8],
        change: Change<'_>,
        event: Option<EventKind>,
        now: Time,
    ) -> Result<(), Refusal> {
        let name = NameRef { space: self.regions.space(region), key };
        let place = match change {
            Change::Put(entry) => {
                let record = Record::Bytes(entry.with_value(entry.value.into()));
                self.backing().journal.record(name, record, now)
            }
            Change::Remove => self.backing().journal.record(name, Record::Absent, now),
            Change::EditHash { edit, len, bytes } => {
                self.backing().journal.record_edit(name, edit, (len, bytes), now)
            }
            Change::Deadline(deadline) => {
                let entry =
                    self.find(region, key, false, now).expect("the key is known to be there");
                match entry.value {
                    Value::Bytes(bytes) => {
                        let record =
                            Record::Bytes(Entry { deadline, ..entry.with_value(bytes.into()) });
                        self.backing().journal.record(name, record, now)
                    }
                    Value::Hash(fields) => {
                        let size = (fields.len(), fields.bytes());
                        let edit = HashEdit {
                            fresh: false,
                            fields: &[],
                            deadline,
                            version: entry.version,
                        };
                        self.backing().journal.record_edit(name, &edit, size, now)
                    }
                }
            }
        }?;
        if let Some(kind) = event {
            let change =
                Announcement::Change(kind, self.regions[region].record.name.clone(), place);
            self.backing().journal.open.unpublished.announcements.push(change);
        }
        Ok(())
    }

    /// In async mode this is when a request's changes become readable. Until then the arena is left
    /// alone, so that no key which the request has prepared is evicted under it.
    pub(in crate::cache) fn conclude_request(&mut self, now: Time) -> Option<Receipt> {
        let mut backing = self.backing.take()?;
        let journal = &mut backing.journal;
        if journal.durability == Durability::Async {
            self.publish(&journal.open.batch, &mut journal.open.unpublished, now);
        }
        self.backing.insert(backing).journal.take_receipt()
    }

    pub(super) fn publish(&mut self, batch: &Batch, unpublished: &mut Unpublished, now: Time) {
        for change in
            &batch.regions[batch.regions.len() - std::mem::take(&mut unpublished.regions)..]
        {
            // Without its name in the arena, readers ask the daemon.
            let _ = self.publish_region(change, now);
        }
        let entry_at = |place| batch.entries.get_index(place).expect("a batch only grows");
        for (place, amended) in unpublished.entries.drain(..) {
            let (name, record) = entry_at(place);
            self.put_in_arena(name.as_ref(), record, amended.as_deref(), now);
        }
        for announcement in unpublished.announcements.drain(..) {
            match announcement {
                Announcement::Change(kind, region, place) => {
                    self.hub.publish(kind, &region, &entry_at(place).0.key)
                }
                Announcement::Gap(region) => self.hub.publish_gap(Some(&region)),
                Announcement::Record(record) => self.sinks.send(*record),
                Announcement::Message { channel, payload } => self.hub.send(&channel, &payload),
            }
        }
    }

    /// Makes the arena hold the record, or else nothing for the key: the tier has it either way.
    /// `amended` gives the places of the only fields that differ from the hash in the arena.
    pub(super) fn put_in_arena(
        &mut self,
        name: NameRef<'_>,
        record: &Record,
        amended: Option<&[usize]>,
        now: Time,
    ) {
        if self.store.floor(name.space.number) != name.space.floor {
            return;
        }
        let key = self.store.key(name.space.number, name.key);
        let is_stored = match record {
            _ if record.deadline().is_some_and(|deadline| deadline <= now) => false,
            Record::Absent => false,
            Record::Bytes(entry) => {
                self.store.put(&key, entry.with_value(&*entry.value), now).is_ok()
            }
            Record::Hash(entry) => {
                let HashRecord { is_whole, fields, .. } = &entry.value;
                let at = |place| {
                    fields.get_index(place).map(|(field, value)| (&**field, value.as_deref()))
                };
                let fields: Vec<_> = match amended {
                    Some(places) => places.iter().copied().filter_map(at).collect(),
                    None => (0..fields.len()).filter_map(at).collect(),
                };
                let fresh = *is_whole && amended.is_none();
                let edit = HashEdit {
                    fresh,
                    fields: &fields,
                    deadline: entry.deadline,
                    version: entry.version,
                };
                (fresh || self.store.peek(&key, now).is_some_and(|old| old.format == Format::Hash))
                    && self.store.edit_hash(&key, edit, now).is_ok()
            }
        };
        if !is_stored {
            self.store.remove(&key, now);
        }
    }
}
