//! From the journal or a load into the arena, where readers see it.

use localcached_store::{CollectionEdit, PutError, Region, Store, Time};

use super::journal_batch::{Announcement, Unpublished};
use super::observe;
use super::shared::State;
use crate::tier::{Batch, Collection, NameRef, Record, RegionChange};

/// Makes the batch's unpublished changes readable, and then tells subscribers and sinks.
pub fn batch(state: &mut State, batch: &Batch, unpublished: &mut Unpublished, now: Time) {
    for change in &batch.regions[batch.regions.len() - std::mem::take(&mut unpublished.regions)..] {
        // Without its name in the arena, readers ask the daemon.
        let _ = region(state, change, now);
    }
    let entry_at = |place| batch.entries.get_index(place).expect("a batch only grows");
    for (place, amended) in unpublished.entries.drain(..) {
        let (name, changed) = entry_at(place);
        record(&mut state.store, name.as_ref(), changed, amended.as_deref(), now);
    }
    observe::announce_removals(state);
    for announcement in unpublished.announcements.drain(..) {
        match announcement {
            Announcement::Change(kind, region, place) => {
                state.hub.publish(kind, &region, &entry_at(place).0.key)
            }
            Announcement::Gap(region) => emptied(state, &region),
            Announcement::Notification(region, key, event) => {
                state.hub.notify(state.observers.classes, &region, &key, event)
            }
            Announcement::Invalidation(region, key, writer) => {
                state.hub.invalidate(&region, &key, writer)
            }
            Announcement::Record(record) => state.sinks.send(*record),
            Announcement::Message { interest, channel, payload } => {
                state.hub.send(interest, &channel, &payload)
            }
        }
    }
}

/// Tells subscribers and trackers that a region has lost all its entries.
pub fn emptied(state: &mut State, region: &str) {
    state.hub.publish_gap(Some(region));
    state.hub.invalidate_all(|name| name == region);
}

/// Brings the arena in line with a change to a region. Its floor is set even if this fails.
pub fn region(state: &mut State, change: &RegionChange, now: Time) -> Result<(), PutError> {
    observe::announce_removals(state);
    let number = change.number;
    match (&change.before, &change.after) {
        (None, Some(new)) if number != Region::DEFAULT => {
            let opened = state.store.open_region(new.name.as_bytes(), number, new.floor, now);
            return opened.inspect_err(|_| state.store.purge(number, new.floor));
        }
        (Some(old), Some(new)) if old.floor == new.floor => {}
        (_, Some(new)) => state.store.purge(number, new.floor),
        (Some(old), None) => {
            let floor = state.next_version();
            state.store.close_region(old.name.as_bytes(), number, floor, now);
        }
        (None, None) => {}
    }
    Ok(())
}

/// Makes the arena hold the record, or else nothing for the key: the tier has it either way. `amended`
/// gives the places of the only elements that differ from the collection in the arena.
pub fn record(
    store: &mut Store,
    name: NameRef<'_>,
    record: &Record,
    amended: Option<&[usize]>,
    now: Time,
) {
    if store.floor(name.space.number) != name.space.floor {
        return;
    }
    let key = store.key(name.space.number, name.key);
    let is_stored = match record {
        _ if record.deadline().is_some_and(|deadline| deadline <= now) => false,
        Record::Absent => false,
        Record::Bytes(entry) => store.put(&key, entry.with_value(&*entry.value), now).is_ok(),
        Record::Collection(entry) if entry.value.ordered(entry.format).is_some() => {
            let ordered = entry.value.ordered(entry.format).cloned();
            ordered.is_some_and(|it| store.put_ordered(&key, entry.with_value(it), now).is_ok())
        }
        Record::Collection(entry) => {
            let Collection { is_whole, elements, .. } = &entry.value;
            let at =
                |place| elements.get_index(place).map(|(name, value)| (&**name, value.as_deref()));
            let fields: Vec<_> = match amended {
                Some(places) => places.iter().copied().filter_map(at).collect(),
                None => (0..elements.len()).filter_map(at).collect(),
            };
            let fresh = *is_whole && amended.is_none();
            let edit = CollectionEdit {
                format: entry.format,
                fresh,
                elements: &fields,
                deadline: entry.deadline,
                version: entry.version,
            };
            (fresh || store.peek(&key, now).is_some_and(|old| old.format == entry.format))
                && store.edit(&key, &edit, now).is_ok()
        }
    };
    if !is_stored {
        store.remove(&key, now);
    }
}
