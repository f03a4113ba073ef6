//! Where a decided change takes effect, and is passed on to leases, watches, subscribers and sinks.

use std::sync::Arc;
use std::time::SystemTime;

use localcached_store::{CollectionEdit, Entry, Ordered, Region, Time};

use super::backing::Staged;
use super::elements::Value;
use super::journal_batch::Announcement;
use super::publish;
use super::shared::State;
use crate::cache::events::EventKind;
use crate::model::{Effect, Expiry, NOT_LOADED, Refusal, Result};
use crate::sink::{self, Payload};
use crate::tier::{NameRef, Record, RegionChange, RegionRecord};

/// What has been decided for one key.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// With the expiry that gave it its deadline.
    Put(Entry<&'a [u8]>, Expiry),
    /// With the collection's number of elements afterwards, which is not zero, and about its size.
    Edit(&'a CollectionEdit<'a>, (usize, usize)),
    /// For a key that is known to be there.
    Deadline(Option<Time>),
    Remove,
}

#[derive(Clone, Copy)]
pub struct KeyChange<'a> {
    pub region: Region,
    pub key: &'a [u8],
    pub change: Change<'a>,
    pub quiet: bool,
    pub now: Time,
}

impl KeyChange<'_> {
    /// Makes it readable and then tells subscribers. With a disk both are left to the journal, and with an
    /// upstream it is only staged there, for the request's commit.
    #[inline]
    pub fn apply(self, state: &mut State) -> Result<()> {
        let Self { region, key, change, quiet, now } = self;
        if state.coherence().is_some() {
            return self.stage(state);
        }
        let event = match change {
            Change::Put(..) | Change::Edit(..) if !quiet => Some(EventKind::TableChanged),
            Change::Remove if !quiet => Some(EventKind::Invalidate),
            _ => None,
        };
        let is_for_sinks = event.is_some() && !state.sinks.is_empty();
        let record = if is_for_sinks { self.sink_record(state)? } else { None };
        if state.backing.is_some() {
            let (place, name) = (self.journal(state)?, &state.regions[region].record.name);
            let told = event.map(|kind| Announcement::Change(kind, Arc::clone(name), place));
            state.backing_mut().journal.open.unpublished.announcements.extend(told);
        } else {
            let hashed = state.store.key(region, key);
            match change {
                Change::Put(entry, _) => state.store.put(&hashed, entry, now)?,
                Change::Edit(edit, _) => state.store.edit(&hashed, edit, now)?,
                Change::Deadline(deadline) => _ = state.store.set_deadline(&hashed, deadline, now),
                Change::Remove => _ = state.store.remove(&hashed, now),
            }
            event.inspect(|&kind| state.hub.publish(kind, &state.regions[region].record.name, key));
        }
        record.into_iter().for_each(|record| tell_sinks(state, record));
        let region = &mut state.regions[region];
        region.count(matches!(change, Change::Remove));
        state.leases.void(&region.record.name, key);
        state.watches.touch(&region.record.name, key);
        if let Change::Edit(edit, _) = change {
            state.blocked.signal(&region.record.name, key, edit.format);
        }
        Ok(())
    }

    fn stage(self, state: &mut State) -> Result<()> {
        if state.backing_mut().request.staged.is_none() {
            return state.require_no_upstream();
        }
        let place = self.journal(state)?;
        let staged = state.backing_mut().request.staged.get_or_insert_default();
        let is_write = matches!(self.change, Change::Put(..) | Change::Edit(..));
        let effect = if is_write { Effect::Written } else { Effect::Removed };
        let first = Staged { effect, quiet: true, keeps_deadline: true };
        staged.resize(staged.len().max(place + 1), first);
        staged[place].effect = effect;
        staged[place].quiet &= self.quiet;
        staged[place].keeps_deadline &= matches!(self.change, Change::Put(_, Expiry::Keep));
        Ok(())
    }

    /// Returns the key's place in the journal's open batch.
    fn journal(self, state: &mut State) -> Result<usize> {
        let Self { region, key, now, .. } = self;
        let name = NameRef { space: state.regions.space(region), key };
        let record = match self.change {
            Change::Put(entry, _) => Record::Bytes(entry.with_value(entry.value.into())),
            Change::Remove => Record::Absent,
            Change::Edit(edit, size) => {
                let before = self.ordered_before(state, edit)?;
                let is_loaded = before.is_some()
                    && state.store.peek(&state.store.key(region, key), now).is_none();
                let journal = &mut state.backing_mut().journal;
                // Nothing else bounds the views of collections that the arena does not hold.
                let held_bytes = if is_loaded && !journal.has(name) { size.1 } else { 0 };
                let place = journal.record_edit(name, edit, size, before, now)?;
                journal.count_held(held_bytes);
                return Ok(place);
            }
            Change::Deadline(deadline) => {
                let old = state.find(region, key, false, now)?.expect("it is known to be there");
                let Entry { format, version, .. } = old;
                match old.value.ok_or(NOT_LOADED)? {
                    Value::Bytes(it) => {
                        Record::Bytes(Entry { deadline, ..old.with_value(it.into()) })
                    }
                    Value::Collection(it) => {
                        let edit = CollectionEdit {
                            format,
                            fresh: false,
                            elements: &[],
                            deadline,
                            version,
                        };
                        let change = Change::Edit(&edit, (it.len(), it.bytes()));
                        return KeyChange { change, ..self }.journal(state);
                    }
                }
            }
        };
        state.backing_mut().journal.record(name, record, now)
    }

    /// The list or sorted set whose elements the edit changes.
    fn ordered_before(self, state: &State, edit: &CollectionEdit<'_>) -> Result<Option<Ordered>> {
        if !edit.format.is_ordered() || edit.elements.is_empty() {
            return Ok(None);
        }
        if edit.fresh {
            return Ok(Some(Ordered::new(edit.format)));
        }
        match state.find(self.region, self.key, false, self.now)?.and_then(|old| old.value) {
            Some(Value::Collection(old)) => Ok(Some(old.ordered()?.clone())),
            _ => Err(NOT_LOADED),
        }
    }

    /// Its record, if a sink wants it. Call this before it is made.
    #[cold]
    fn sink_record(self, state: &State) -> Result<Option<sink::Record>> {
        let region = Arc::clone(&state.regions[self.region].record.name);
        if !state.sinks.cover(&region) {
            return Ok(None);
        }
        let payload = match self.change {
            Change::Put(entry, _) => Payload::Value(entry.format, entry.value.into()),
            Change::Edit(edit @ &CollectionEdit { format, .. }, _) => {
                let elements = edit.elements.iter().map(|it| (it.0.into(), it.1.map(Box::from)));
                Payload::Elements { format, elements: elements.collect(), is_whole: edit.fresh }
            }
            Change::Remove | Change::Deadline(_) => Payload::None,
        };
        let action = match (&payload, state.find(self.region, self.key, false, self.now)?) {
            (Payload::None, _) => sink::ChangeKind::Deleted,
            (_, Some(_)) => sink::ChangeKind::Updated,
            (_, None) => sink::ChangeKind::Inserted,
        };
        let (key, time) = (Some(self.key.into()), SystemTime::now());
        Ok(Some(sink::Record { region, key, action, payload, time }))
    }
}

/// [`KeyChange::apply`] for a region.
pub fn apply_to_region(state: &mut State, change: RegionChange, now: Time) -> Result<()> {
    let (number, after) = (change.number, change.after.clone());
    let emptied = change.emptied().map(|region| region.name.clone());
    if state.durable().is_some() {
        state.backing_mut().journal.record_region(change, emptied.clone(), now)?;
    } else {
        publish::region(state, &change, now)?;
        emptied.as_ref().inspect(|name| publish::emptied(state, name));
    }
    if let Some(region) = emptied {
        state.leases.void_all(|name| name == &*region, b"");
        if state.sinks.cover(&region) {
            let (action, payload, time) =
                (sink::ChangeKind::Deleted, Payload::None, SystemTime::now());
            tell_sinks(state, sink::Record { region, key: None, action, payload, time });
        }
    }
    state.regions.set(number, after);
    Ok(())
}

/// Makes a region, with the settings that `configure` gives it.
pub fn create_region(
    state: &mut State,
    name: &str,
    configure: impl FnOnce(RegionRecord) -> Result<RegionRecord>,
    now: Time,
) -> Result<Region> {
    let full = Refusal::Limit("there are too many regions; drop some");
    let number = state.regions.free_number().ok_or(full)?;
    let after = Some(configure(RegionRecord::new(name, state.next_version()))?.into());
    apply_to_region(state, RegionChange { number, before: None, after }, now).map(|()| number)
}

/// With a disk, sinks hear of a change when subscribers do.
#[cold]
fn tell_sinks(state: &mut State, record: sink::Record) {
    match &mut state.backing {
        Some(backing) => {
            backing.journal.open.unpublished.announcements.push(Announcement::Record(record.into()))
        }
        None => state.sinks.send(record),
    }
}
