//! Passes what happens to keys on to keyspace notifications and to trackers.

use std::sync::Arc;

use localcached_store::{RemovalCause, Time};

use super::journal::Durability;
use super::journal_batch::Announcement;
use super::shared::State;
use crate::cache::events::EventClasses;
use crate::tier::{Batch, NameRef};

/// What an announcement takes in the journal besides its key.
const HELD_OVERHEAD_BYTES: usize = 96;

/// Must follow the start of either kind of observing. Upkeep calls it too, and so notices their end.
pub fn refresh(state: &mut State) {
    state.observers.any = state.observers.classes.announces_any() || state.hub.tracker_count() > 0;
    state.observers.has_tier = state.backing.is_some();
    state.store.log_removals(state.observers.any);
}

/// Publishes a keyspace notification, once the changes before it are readable.
pub fn notify(
    state: &mut State,
    region: &str,
    key: &[u8],
    class: EventClasses,
    name: &'static str,
) {
    let classes = state.observers.classes;
    if classes.announces(class)
        && !hold(state, key, || Announcement::Notification(region.into(), key.into(), name))
    {
        state.hub.notify(classes, region, key, name);
    }
}

/// Tells trackers of the running request's change to a key, once that is readable.
pub fn invalidate(state: &mut State, region: &str, key: &[u8]) {
    let writer = state.observers.requester;
    // With a disk, a connection that begins to track later reads the change from the journal.
    if state.hub.tracker_count() > 0
        && !hold(state, key, || Announcement::Invalidation(region.into(), key.into(), writer))
    {
        state.hub.invalidate(region, key, writer);
    }
}

/// Announces the keys that the running command has missed so far.
pub fn announce_misses(state: &mut State, region: &str) {
    for key in state.observers.missed.take() {
        notify(state, region, &key, EventClasses::MISS, "keymiss");
    }
}

/// Announces the keys that have expired or been evicted. It must come before a region's number is reused.
#[inline]
pub fn announce_removals(state: &mut State) {
    let Some(removals) = state.store.take_removals() else { return };
    let (classes, has_tier) = (state.observers.classes, state.observers.has_tier);
    for (number, key, cause) in removals.iter() {
        // With a disk, the region may have been emptied by a change that the arena has yet to get.
        let region = state.regions.get(number).map(|it| &it.record);
        let Some(region) = region.filter(|it| it.floor == state.store.floor(number)) else {
            continue;
        };
        let (region, name) =
            (Arc::clone(&region.name), NameRef { space: state.regions.space(number), key });
        let is_outdated = state.backing.as_ref().is_some_and(|backing| {
            backing.journal.durability == Durability::Sync && backing.journal.has(name)
        });
        let (class, name, is_gone) = match cause {
            RemovalCause::Expired => (EventClasses::EXPIRED, "expired", !is_outdated),
            RemovalCause::Evicted => (EventClasses::EVICTED, "evicted", !has_tier),
        };
        if is_gone && classes.announces(class) {
            state.hub.notify(classes, &region, key, name);
        }
        // A tier may still have the key, but nothing here would notice its deadline any more.
        state.hub.invalidate(&region, key, None);
    }
    if removals.dropped() > 0 {
        state.hub.dropped += removals.dropped();
        state.hub.invalidate_all(|_| true);
    }
}

/// Comes before a committed batch leaves the journal. True if [`announce_expired_in`] must follow its publication.
///
/// The entries that it replaces go now if they have expired, while they still count as outdated and give no `expired`.
pub fn prepare_to_publish(state: &mut State, now: Time) -> bool {
    let Some(journal) = state.backing.as_ref().map(|backing| &backing.journal) else {
        return false;
    };
    let is_observed = state.observers.any && journal.durability == Durability::Sync;
    let Some(sealed) = journal.sealed.as_ref().filter(|_| is_observed) else { return false };
    for name in sealed.batch.entries.keys() {
        let key = state.store.key(name.space.number, &name.key);
        if state.store.peek(&key, now).is_none() {
            state.store.remove(&key, now);
        }
    }
    announce_removals(state);
    true
}

/// Announces the entries whose deadlines passed during their commit. They never reach the arena, where
/// expiry would find them.
pub fn announce_expired_in(state: &mut State, batch: &Batch, now: Time) {
    let classes = state.observers.classes;
    for (name, record) in &batch.entries {
        if record.deadline().is_none_or(|deadline| deadline > now)
            || state.backing.as_ref().is_some_and(|backing| backing.journal.has(name.as_ref()))
        {
            continue;
        }
        let region = state.regions.get(name.space.number).map(|it| &it.record);
        let Some(region) = region.filter(|it| it.floor == name.space.floor) else { continue };
        if classes.announces(EventClasses::EXPIRED) {
            state.hub.notify(classes, &region.name, &name.key, "expired");
        }
        state.hub.invalidate(&region.name, &name.key, None);
    }
}

/// What upkeep does for observers after each of its steps.
pub fn maintain(state: &mut State, now: Time) {
    if state.observers.any {
        announce_removals(state);
        let is_stale = state.is_stale(now);
        if !std::mem::replace(&mut state.observers.was_stale, is_stale) && is_stale {
            state.hub.invalidate_all(|_| true);
        }
        refresh(state);
    }
}

/// Leaves an announcement with the journal, if changes before it are waiting there.
fn hold(state: &mut State, key: &[u8], announcement: impl FnOnce() -> Announcement) -> bool {
    let journal = state.backing.as_mut().map(|backing| &mut backing.journal);
    let Some(journal) = journal.filter(|it| !it.open.unpublished.is_empty()) else { return false };
    journal.count_held(key.len() + HELD_OVERHEAD_BYTES);
    journal.open.unpublished.announcements.push(announcement());
    true
}
