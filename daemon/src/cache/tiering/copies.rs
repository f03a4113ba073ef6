//! Keeps the arena's copies in step with what the upstream tells.

use std::sync::Arc;

use localcached_shm_layout::clock;
use localcached_store::{MAX_KEY_BYTES, Region, Time};

use crate::cache::state::{Cache, State, Value, changes};
use crate::model::Refusal;
use crate::tier::upstream::Observer;
use crate::tier::{Name, NameRef, Record, RegionChange, RegionRecord};

/// Runs for as long as the cache does.
pub async fn follow_upstream(cache: Cache) {
    let upstream = cache.lock().coherence().map(|it| Arc::clone(&it.upstream));
    if let Some(upstream) = upstream {
        let _ = upstream.watch(Box::new(Follower(cache))).await;
    }
}

struct Follower(Cache);

impl Observer for Follower {
    fn changed(&self, keys: &mut dyn Iterator<Item = (&str, &[u8])>) {
        let (mut state, now) = (self.0.lock(), clock::now());
        for (region, key) in keys.filter(|(_, key)| key.len() <= MAX_KEY_BYTES) {
            drop_copy(&mut state, region, key, now);
            if let Some(effect) = state.coherence_mut().own_writes.noticed(region, key) {
                state.hub.publish(effect.into(), region, key);
            }
        }
    }

    fn forget_all(&self) {
        let mut state = self.0.lock();
        drop_copies(&mut state, |_| true);
        state.hub.publish_gap(None);
        self.0.0.upkeep_wanted.notify_one();
    }

    fn extend_freshness(&self, until: Time) {
        let mut state = self.0.lock();
        state.store.set_fresh_until(until);
        state.backing_mut().loads.note_probe();
        state.coherence_mut().own_writes.age();
        state.coherence_mut().freshness.extend(until, clock::now());
    }
}

/// The region that holds the copies of the upstream's region of this name.
pub fn region_for_copies(state: &mut State, name: &str, now: Time) -> Result<Region, Refusal> {
    if let Some(number) = state.regions.find(name) {
        return Ok(number);
    }
    changes::create_region(state, name, Ok, now).or_else(|refusal| {
        // Nothing but copies is lost, and nobody can drop such a region.
        let others: Vec<_> = state.regions.numbers().filter(|&it| it != Region::DEFAULT).collect();
        let number = fastrand::choice(others).ok_or(refusal)?;
        let before = Some(Arc::clone(&state.regions[number].record));
        changes::apply_to_region(state, RegionChange { number, before, after: None }, now)?;
        changes::create_region(state, name, Ok, now)
    })
}

/// Gives a loaded record this daemon's version for it. That is remembered if the record `is_telling` of the
/// key's contents, and its absence is if it `may_keep`.
pub fn adopt(
    state: &mut State,
    name: &Name,
    record: &mut Record,
    (is_telling, may_keep): (bool, bool),
    now: Time,
) {
    let new = state.next_version();
    let is_listed = state.store.floor(name.space.number) == name.space.floor;
    let copy = Value::in_arena(&state.store, name.space.number, &name.key, false, now)
        .filter(|_| is_listed);
    let copy = copy.and_then(|entry| Some(entry.with_value(entry.value?.bytes()?)));
    let identity = state.coherence().and_then(|it| it.known.identify(name, record, copy, new));
    let known = &mut state.coherence_mut().known;
    match identity {
        Some(identity) if is_telling => known.remember(name.clone(), identity),
        None if may_keep && *record == Record::Absent => known.note_absent(name.clone(), now),
        _ => {}
    }
}

/// Forgets what is known of a key, and keeps what is being loaded for it from being stored.
pub fn drop_copy(state: &mut State, region: &str, key: &[u8], now: Time) {
    state.leases.void(region, key);
    state.hub.invalidate(region, key, None);
    state.backing_mut().large.restart_count(region, key);
    let Some(number) = state.regions.find(region) else { return };
    let name = NameRef { space: state.regions.space(number), key };
    state.store.remove(&state.store.key(number, key), now);
    state.backing_mut().loads.detach(name);
    state.coherence_mut().known.note_change(name);
}

/// [`drop_copy`] for whole regions. All that is known of a key goes by its region's floor.
pub fn drop_copies(state: &mut State, is_meant: impl Fn(&str) -> bool) {
    state.leases.void_all(&is_meant, b"");
    state.hub.invalidate_all(&is_meant);
    let meant =
        state.regions.numbers().filter(|&number| is_meant(&state.regions[number].record.name));
    for number in meant.collect::<Vec<_>>() {
        let floor = state.next_version();
        let record = RegionRecord { floor, ..(*state.regions[number].record).clone() };
        state.regions.set(number, Some(record.into()));
        state.store.purge(number, floor);
    }
}
