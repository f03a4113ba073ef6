//! Random operations, checked against a plain map.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::read::Lent;
use localcached_store::{Config, Entry, Eviction, Format, PutError, Region, Time, Urgency};
use proptest::prelude::*;

use crate::support::{Cache, Client, KIB, MIB, config, name, pattern, seeded};

/// A region's number and a key's.
type Id = (u64, usize);

const REGIONS: u64 = 3;

#[derive(Clone, Copy, Debug)]
enum Deadline {
    Never,
    /// Passed on the client's clock as well as the store's.
    LongAgo,
    InMillis(u64),
}

#[derive(Clone, Debug)]
enum Operation {
    Put(Id, usize, Deadline),
    /// Runs of neighbouring keys, long enough to resize the table.
    PutRun(Id, usize, usize, Deadline),
    RemoveRun(Id, usize),
    SetDeadline(Id, Deadline),
    Purge(u64),
    Scan(usize),
    Maintain(usize),
    Rest,
    SetLimit(usize),
    SetEviction(Eviction),
    PassMillis(u64),
    /// Maintenance with the clock standing still.
    Expire,
    Pin(usize),
    Unpin(usize),
}

fn operations(max_value: usize, max_limit: usize) -> impl Strategy<Value = Vec<Operation>> {
    let id = || (0..REGIONS, prop_oneof![3 => 0..6usize, 1 => 0..600usize]);
    let len = prop_oneof![4 => 0..100usize, 3 => 0..3000usize, 2 => 0..max_value];
    let deadline = || {
        prop_oneof![
            5 => Just(Deadline::Never),
            1 => Just(Deadline::LongAgo),
            3 => (0..3000u64).prop_map(Deadline::InMillis),
        ]
    };
    let operation = prop_oneof![
        20 => (id(), len, deadline()).prop_map(|(id, len, due)| Operation::Put(id, len, due)),
        4 => (id(), 1..400usize, 0..120usize, deadline())
            .prop_map(|(id, n, len, due)| Operation::PutRun(id, n, len, due)),
        6 => (id(), prop_oneof![Just(1), 1..900usize]).prop_map(|(id, n)| Operation::RemoveRun(id, n)),
        5 => (id(), deadline()).prop_map(|(id, due)| Operation::SetDeadline(id, due)),
        1 => (0..REGIONS).prop_map(Operation::Purge),
        8 => (1..40usize).prop_map(Operation::Scan),
        6 => (1..4usize).prop_map(Operation::Maintain),
        1 => Just(Operation::Rest),
        2 => Just(Operation::Expire),
        2 => prop_oneof![Just(usize::MAX), 0..max_limit].prop_map(Operation::SetLimit),
        3 => (0..1500u64).prop_map(Operation::PassMillis),
        2 => any::<usize>().prop_map(Operation::Pin),
        3 => any::<usize>().prop_map(Operation::Unpin),
    ];
    prop::collection::vec(operation, 1..150)
}

/// The same, in a mode that keeps entries at first and may change a few times.
fn operations_in_modes(
    max_value: usize,
    max_limit: usize,
) -> impl Strategy<Value = Vec<Operation>> {
    let mode = |modes| prop::sample::select(modes).prop_map(Operation::SetEviction);
    let keeping = mode(vec![Eviction::Volatile, Eviction::None]);
    let any_mode = mode(vec![Eviction::All, Eviction::Volatile, Eviction::None]);
    let changes = prop::collection::vec((any::<prop::sample::Index>(), any_mode), 0..5);
    (keeping, changes, operations(max_value, max_limit)).prop_map(|(first, changes, mut all)| {
        changes.into_iter().for_each(|(at, change)| all.insert(at.index(all.len()), change));
        all.insert(0, first);
        all
    })
}

/// A scan that goes on between the other operations.
#[derive(Default)]
struct Scan {
    region: u64,
    cursor: u64,
    /// The keys that have been there since it began.
    staying: BTreeSet<usize>,
    visited: BTreeSet<Vec<u8>>,
}

struct Trial<'a> {
    cache: Cache,
    config: Config,
    client: &'a Client,
    map: BTreeMap<Id, Entry<Vec<u8>>>,
    /// Entries that left the map because the store no longer had them.
    lost: u64,
    scan: Scan,
    pins: Vec<(Lent<'a>, Vec<u8>)>,
    /// Pinned dead values may stand over the budget, until a rest after their release.
    pins_may_hold_memory: bool,
    /// So may a smaller value that could evict nothing, until room is found.
    may_be_overdrawn: bool,
}

/// Runs the operations, and returns the number of evictions and refusals.
fn run(config: Config, operations: &[Operation]) -> u64 {
    let mut cache = Cache::with(config);
    let client = &cache.attach();
    let (map, scan, pins) = Default::default();
    let mut trial = Trial {
        cache,
        config,
        client,
        map,
        lost: 0,
        scan,
        pins,
        pins_may_hold_memory: false,
        may_be_overdrawn: false,
    };
    let mut refusals = 0;
    for operation in operations.iter().chain([&Operation::Rest]) {
        refusals += trial.apply(operation);
        trial.check();
    }
    trial.map.keys().for_each(|&id| trial.check_key(id));
    trial.lost + refusals
}

impl Trial<'_> {
    fn apply(&mut self, operation: &Operation) -> u64 {
        match *operation {
            Operation::Put(id, len, deadline) => return self.put(id, len, deadline),
            Operation::PutRun((region, first), count, len, deadline) => {
                let put = |number| self.put((region, number), len, deadline);
                return (first..first + count).map(put).sum();
            }
            Operation::RemoveRun((region, first), count) => {
                (first..first + count).for_each(|number| self.remove((region, number)));
            }
            Operation::SetDeadline(id, deadline) => self.set_deadline(id, deadline),
            Operation::Purge(region) => {
                let floor = self.cache.next_version();
                self.cache.store.purge(Region::from_bits(region), floor);
                self.map.retain(|id, _| id.0 != region);
                (0..6).for_each(|number| self.check_key((region, number)));
            }
            Operation::Scan(steps) => (0..steps).for_each(|_| self.scan_on()),
            Operation::Maintain(steps) => {
                (0..steps).for_each(|_| _ = self.cache.store.maintain(self.cache.now));
            }
            Operation::Rest => self.rest(),
            Operation::Expire => self.expire(),
            Operation::SetLimit(bytes) => self.cache.store.set_limit(bytes),
            Operation::SetEviction(mode) => self.cache.store.set_eviction(mode),
            Operation::PassMillis(millis) => self.pass(Duration::from_millis(millis)),
            Operation::Pin(choice) => self.pin(choice),
            Operation::Unpin(_) if self.pins.is_empty() => {}
            Operation::Unpin(choice) => _ = self.pins.swap_remove(choice % self.pins.len()),
        }
        0
    }

    fn put(&mut self, id: Id, len: usize, deadline: Deadline) -> u64 {
        let (name, version) = (name(id.1), self.cache.next_version());
        let entry = Entry {
            value: pattern(version.0 as usize, len),
            format: Format::from_code((version.0 % 3) as u8).unwrap(),
            deadline: self.time_of(deadline),
            version,
        };
        let store = &mut self.cache.store;
        let (before, evicted) = (store.used_bytes(), store.counts().evicted());
        let key = store.key(Region::from_bits(id.0), &name);
        let outcome = store.put(&key, entry.with_value(&entry.value[..]), self.cache.now);
        let keeps_some = store.eviction() != Eviction::All;
        let held = self
            .map
            .get(&id)
            .map(|held| store.memory_of(name.len(), &held.with_value(&held.value[..])));
        let is_no_larger =
            Some(store.memory_of(name.len(), &entry.with_value(&entry.value[..]))) <= held;
        if keeps_some && is_no_larger {
            assert!(outcome.is_ok() || self.pins_may_hold_memory, "refused what is no larger");
            self.may_be_overdrawn |= store.used_bytes() > self.config.max_memory;
        } else if !self.pins_may_hold_memory {
            assert!(store.used_bytes() <= before.max(store.limit()), "grew past the limit");
        }
        match outcome {
            Ok(()) => _ = self.map.insert(id, entry),
            // Three pages of overhead, a page of rounding, and the item's header and key.
            Err(PutError::TooLarge) => assert!(len + 17 * KIB > self.config.max_memory),
            Err(PutError::NoRoom) => {
                assert!(
                    keeps_some
                        || self.pins_may_hold_memory
                        || store.limit() < self.config.max_memory
                );
            }
        }
        let has_evicted = store.counts().evicted() > evicted;
        self.forget_if_expired(id);
        self.check_key(id);
        if has_evicted {
            self.forget_evicted();
        }
        u64::from(outcome.is_err())
    }

    fn remove(&mut self, id: Id) {
        let (store, name) = (&mut self.cache.store, name(id.1));
        let removed = store.remove(&store.key(Region::from_bits(id.0), &name), self.cache.now);
        assert_eq!(removed, self.map.remove(&id).is_some());
        assert_eq!(self.client.read(Region::from_bits(id.0), id.1), Lookup::Miss);
    }

    fn set_deadline(&mut self, id: Id, deadline: Deadline) {
        let deadline = self.time_of(deadline);
        let (store, name) = (&mut self.cache.store, name(id.1));
        let key = store.key(Region::from_bits(id.0), &name);
        let changed = store.set_deadline(&key, deadline, self.cache.now);
        assert_eq!(changed, self.map.get_mut(&id).map(|entry| entry.deadline = deadline).is_some());
        self.forget_if_expired(id);
        self.check_key(id);
    }

    fn scan_on(&mut self) {
        let Self { scan, map, cache, .. } = self;
        if scan.cursor == 0 {
            let region = (scan.region + 1) % REGIONS;
            let staying = map.keys().filter(|id| id.0 == region).map(|id| id.1).collect();
            *scan = Scan { region, staying, ..Scan::default() };
        }
        let region = Region::from_bits(scan.region);
        scan.cursor = cache.store.scan(region, scan.cursor, cache.now, |key, _| {
            let number = str::from_utf8(key).unwrap().rsplit(':').next().unwrap().parse().unwrap();
            assert!(map.contains_key(&(scan.region, number)), "visited a dead key");
            assert!(scan.visited.insert(key.to_vec()), "visited a key twice");
        });
        if scan.cursor == 0 {
            assert!(scan.staying.iter().all(|&number| scan.visited.contains(&name(number))));
        }
    }

    /// No entry is left over at its deadline, and those that have one are counted.
    fn expire(&mut self) {
        self.cache.maintain_until_idle();
        self.forget_evicted();
        assert_eq!(self.cache.store.key_count(), self.map.len());
        let counts = (0..REGIONS).map(|it| self.cache.store.region_counts(Region::from_bits(it)));
        let expiring = self.map.values().filter(|entry| entry.deadline.is_some()).count();
        assert_eq!(counts.map(|counts| counts.expiring).sum::<usize>(), expiring);
    }

    fn rest(&mut self) {
        // Whatever is evicted before the clock moves must be counted before it can expire.
        while self.cache.store.used_bytes() > self.cache.store.limit()
            && self.cache.store.maintain(self.cache.now) == Urgency::Now
        {}
        self.forget_evicted();
        self.cache.pass(Duration::from_secs(3));
        self.cache.rest();
        self.pass(Duration::ZERO);
        self.forget_evicted();
        self.pins_may_hold_memory = !self.pins.is_empty();
        let store = &self.cache.store;
        assert_eq!(store.key_count(), self.map.len());
        assert_eq!(store.report().index.entries, self.map.len());
        let may_go = self.map.values().any(|entry| may_evict(store.eviction(), entry));
        let is_kept = store.eviction() != Eviction::All && !may_go;
        assert!(self.pins_may_hold_memory || is_kept || store.used_bytes() <= store.limit());
        self.may_be_overdrawn &= store.used_bytes() > self.config.max_memory;
        self.cache.assert_kernel_agrees();
    }

    fn pass(&mut self, span: Duration) {
        self.cache.pass(span);
        let now = self.cache.now;
        self.map.retain(|_, entry| entry.deadline.is_none_or(|deadline| now < deadline));
    }

    fn pin(&mut self, choice: usize) {
        // Low numbers are the ones most often written again.
        let mut busy: Vec<_> = self.map.iter().filter(|(id, _)| id.1 < 6).collect();
        if busy.is_empty() {
            return;
        }
        let (id, entry) = busy.swap_remove(choice % busy.len());
        let name = name(id.1);
        let key = self.client.key(Region::from_bits(id.0), &name);
        match self.client.arena().lend(&key, self.client.lane()) {
            Some(Lookup::Hit((lent, _))) => self.pins.push((lent, entry.value.clone())),
            Some(other) => panic!("a live key was not lent: {other:?}"),
            None => assert!(self.pins_may_hold_memory, "told to copy, with nothing pinned"),
        }
        self.pins_may_hold_memory = true;
    }

    fn time_of(&self, deadline: Deadline) -> Option<Time> {
        match deadline {
            Deadline::Never => None,
            Deadline::LongAgo => Some(Time::from_micros(1)),
            Deadline::InMillis(millis) => Some(self.cache.now.after(Duration::from_millis(millis))),
        }
    }

    fn forget_if_expired(&mut self, id: Id) {
        let deadline = self.map.get(&id).and_then(|entry| entry.deadline);
        if deadline.is_some_and(|deadline| deadline <= self.cache.now) {
            self.map.remove(&id);
        }
    }

    /// Every entry is its latest value, or else the store has counted its eviction.
    fn forget_evicted(&mut self) {
        let (store, before) = (&self.cache.store, self.map.len());
        self.map.retain(|id, expected| {
            let name = name(id.1);
            let found = store.peek(&store.key(Region::from_bits(id.0), &name), self.cache.now);
            assert!(found.is_none_or(|found| found == expected.with_value(&expected.value[..])));
            assert!(found.is_some() || may_evict(store.eviction(), expected), "lost {id:?}");
            found.is_some()
        });
        self.lost += (before - self.map.len()) as u64;
        assert_eq!(self.lost, store.counts().evicted());
        self.scan.staying.retain(|&number| self.map.contains_key(&(self.scan.region, number)));
    }

    fn check(&mut self) {
        self.forget_evicted();
        assert!(self.pins.iter().all(|(lent, bytes)| lent.bytes() == bytes), "lent bytes changed");
        let store = &self.cache.store;
        assert!(store.key_count() <= self.config.max_keys.unwrap_or(usize::MAX));
        let may_be_over = self.pins_may_hold_memory || self.may_be_overdrawn;
        let budget = self.config.max_memory * if may_be_over { 2 } else { 1 };
        assert!(store.used_bytes() <= budget, "{} bytes in use", store.used_bytes());
        self.cache.assert_kernel_agrees();
    }

    fn check_key(&self, id: Id) {
        let (store, region, name) = (&self.cache.store, Region::from_bits(id.0), name(id.1));
        let expected = self.map.get(&id);
        let found = store.get(&store.key(region, &name), self.cache.now);
        assert!(found == expected.map(|entry| entry.with_value(&entry.value[..])), "{id:?}");
        match (self.client.read(region, id.1), expected) {
            (Lookup::Hit(read), Some(expected)) => assert!(read == *expected, "{id:?}"),
            // The client's clock is behind the store's.
            (Lookup::Hit(read), None) => assert!(read.deadline.is_some_and(|deadline| {
                Time::from_micros(1) < deadline && deadline <= self.cache.now
            })),
            (Lookup::Miss, None) => {}
            (other, _) => panic!("{id:?} read as {:?}", other.map(drop)),
        }
    }
}

fn may_evict(mode: Eviction, entry: &Entry<Vec<u8>>) -> bool {
    mode == Eviction::All || mode == Eviction::Volatile && entry.deadline.is_some()
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn a_roomy_store_equals_a_map(mut operations in operations(100 * KIB, 1)) {
        operations.retain(|operation| !matches!(operation, Operation::SetLimit(_)));
        prop_assert_eq!(run(config(64 * MIB), &operations), 0);
    }

    #[test]
    fn the_smallest_store_loses_only_what_it_counts_as_evicted(
        operations in operations(70 * KIB, 1),
    ) {
        run(config(64 * KIB), &operations);
    }

    #[test]
    fn a_store_under_pressure_loses_only_what_it_counts_as_evicted(
        max_memory in 64 * KIB..600 * KIB,
        operations in operations(300 * KIB, 600 * KIB),
    ) {
        run(config(max_memory), &operations);
    }

    #[test]
    fn a_store_evicts_only_what_its_mode_allows(
        max_memory in 64 * KIB..600 * KIB,
        max_keys in prop::option::weighted(0.3, 1..300usize),
        operations in operations_in_modes(100 * KIB, 600 * KIB),
    ) {
        run(Config { max_keys, ..config(max_memory) }, &operations);
    }

    #[test]
    fn a_store_with_few_keys_loses_only_what_it_counts_as_evicted(
        max_memory in prop_oneof![Just(64 * KIB), Just(4 * MIB)],
        max_keys in prop_oneof![1..4usize, 1..300usize],
        operations in operations(70 * KIB, 4 * MIB),
    ) {
        run(Config { max_keys: Some(max_keys), ..config(max_memory) }, &operations);
    }
}
