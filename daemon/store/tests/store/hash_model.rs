//! Random edits of hashes, beside everything else that a store does, checked against plain maps.

use std::collections::BTreeMap;
use std::time::Duration;

use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::read_fields::LentField;
use localcached_store::{CollectionEdit, Eviction, Format, PutError, Region, RegionCounts, Time};

use crate::support::{Cache, Client, Fields, KIB, MIB, Random, name, pattern};

const HASHES: usize = 6;
/// Plain values take the keys up to here, so they replace hashes too.
const KEYS: usize = 200;
const MAX_HELD_FIELDS: usize = 8;

struct Model<'c> {
    cache: Cache,
    client: &'c Client,
    random: Random,
    hashes: BTreeMap<usize, (Fields, Option<Time>)>,
    held: Vec<(LentField<'c>, Vec<u8>)>,
    /// Field names are drawn from so many.
    breadth: usize,
    edits: usize,
}

impl Model<'_> {
    fn step(&mut self) {
        let number = self.random.below(HASHES);
        let evicted = self.cache.store.counts().evicted();
        match self.random.below(200) {
            0..130 => self.edit(number),
            130..160 => {
                let (number, len) = (HASHES + self.random.below(KEYS), self.random.below(3000));
                assert_ne!(self.cache.put(number, &pattern(number, len)), Err(PutError::TooLarge));
            }
            160 if self.cache.put(number, b"plain").is_ok() => _ = self.hashes.remove(&number),
            161 => {
                self.cache.remove(number);
                self.hashes.remove(&number);
            }
            162 if self.random.below(4) == 0 => {
                let floor = self.cache.next_version();
                self.cache.store.purge(Region::DEFAULT, floor);
                self.hashes.clear();
            }
            163..166 => self.cache.pass(Duration::from_secs(1)),
            166..168 => {
                let most = self.cache.store.max_memory();
                self.cache.store.set_limit(most / 2 + self.random.below(2 * most));
            }
            168..176 => self.hold_a_field(number),
            _ => _ = self.cache.store.maintain(self.cache.now),
        }
        let cache = &self.cache;
        let may_have_lost = cache.store.counts().evicted() > evicted;
        let mode = cache.store.eviction();
        self.hashes.retain(|&number, (_, deadline)| {
            let may_go = mode == Eviction::All || mode == Eviction::Volatile && deadline.is_some();
            deadline.is_none_or(|deadline| cache.now < deadline)
                && !(may_have_lost && may_go && cache.hash(number).is_none())
        });
        let memory = cache.store.report().memory;
        // An overdraft can leave a slab that is nearly empty in each class.
        let slack = if mode == Eviction::All { 0 } else { memory.max_bytes / 4 };
        assert!(memory.used_bytes <= memory.max_bytes + slack || memory.pinned_dead_bytes > 0);
        self.check(number);
    }

    fn edit(&mut self, number: usize) {
        let random = &mut self.random;
        let count = [1, 1, 1, 2, 5, 40, self.breadth / 4, self.breadth][random.below(8)];
        let removals_in_ten = [0, 0, 2, 5, 9, 10][random.below(6)];
        let mut change = |_| {
            let field = random.below(self.breadth);
            let field = if field == 0 { Vec::new() } else { field.to_string().into_bytes() };
            let longest = if random.below(150) == 0 { 5000 } else { 30 };
            let value = pattern(random.below(1000), random.below(longest));
            (field, (random.below(10) >= removals_in_ten).then_some(value))
        };
        let changes: Vec<_> = (0..count).map(&mut change).collect();
        let fields = Vec::from_iter(changes.iter().map(|(f, v)| (&f[..], v.as_deref())));
        let (fresh, now) = (random.below(40) == 0, self.cache.now);
        let deadline = (random.below(4) == 0).then(|| now.after(Duration::from_secs(1)));
        let edit = CollectionEdit {
            format: Format::Hash,
            fresh,
            elements: &fields,
            deadline,
            version: self.cache.next_version(),
        };
        let name = name(number);
        let pages = self.cache.store.page_count();
        if self.cache.store.edit(&self.cache.key(&name), &edit, now).is_err() {
            let sets_any = fields.iter().any(|(_, value)| value.is_some());
            assert!(sets_any || self.cache.store.eviction() == Eviction::All, "refused a removal");
            assert!(self.cache.store.page_count() <= pages);
            assert_eq!(self.cache.hash(number).is_some(), self.hashes.contains_key(&number));
            return;
        }
        self.edits += 1;
        let old = self.hashes.remove(&number).filter(|_| !fresh);
        let mut map = old.map_or_else(Fields::new, |(map, _)| map);
        for (field, value) in changes {
            match value {
                Some(value) => map.insert(field, value),
                None => map.remove(&field),
            };
        }
        assert_eq!(self.cache.hash(number).is_none(), map.is_empty());
        if !map.is_empty() {
            self.hashes.insert(number, (map, deadline));
        }
    }

    fn hold_a_field(&mut self, number: usize) {
        if self.held.len() == MAX_HELD_FIELDS {
            let (lent, bytes) = self.held.swap_remove(self.random.below(MAX_HELD_FIELDS));
            assert_eq!(lent.item.bytes()[lent.range], bytes);
        }
        let Some(hash) = self.cache.hash(number) else { return };
        let (field, value) = hash.random(self.random.next());
        if let Some(Lookup::Hit(Ok((lent, _)))) = self.client.lend_field(number, field) {
            self.held.push((lent, value.to_vec()));
        }
    }

    fn check(&mut self, number: usize) {
        let Some((map, _)) = self.hashes.get(&number) else {
            return assert!(self.cache.hash(number).is_none());
        };
        let hash = self.cache.hash(number).expect("a hash was lost");
        assert_eq!(hash.len(), map.len());
        let field = self.random.below(self.breadth).to_string().into_bytes();
        assert_eq!(hash.get(&field), map.get(&field).map(Vec::as_slice));
        assert_eq!(self.client.field(number, &field), Ok(map.get(&field).cloned()));
        let (field, value) = hash.random(self.random.next());
        assert_eq!(map[field], value);
        if self.random.below(8) == 0 {
            assert_eq!(hash.iter().count(), map.len());
            assert!(hash.iter().all(|(field, value)| map[field] == value));
            assert!(self.client.fields(number).as_ref() == Some(map));
        }
    }

    fn assert_nothing_is_left_without_keys(mut self) {
        self.held
            .drain(..)
            .for_each(|(lent, bytes)| assert_eq!(lent.item.bytes()[lent.range], bytes));
        (0..HASHES + KEYS).for_each(|number| _ = self.cache.remove(number));
        self.cache.rest();
        self.cache.rest();
        let store = &self.cache.store;
        assert_eq!((store.page_count(), store.key_count()), (0, 0));
        assert_eq!((store.report().index.entries, store.report().memory.slab_bytes), (0, 0));
        let RegionCounts { keys, expiring, bytes, evicted, .. } =
            store.region_counts(Region::DEFAULT);
        assert_eq!((keys, expiring, bytes, evicted), (0, 0, 0, store.counts().evicted()));
        self.cache.assert_kernel_agrees();
    }
}

/// Returns how many entries were evicted, and how many items were moved.
fn run(mode: Eviction, max_memory: usize, breadth: usize, steps: usize) -> (u64, u64) {
    let mut totals = (0, 0);
    for seed in 1..=4 {
        println!("seed {seed}");
        let mut cache = Cache::new(max_memory);
        cache.store.set_eviction(mode);
        let client = &cache.attach();
        let (hashes, held, random) = (BTreeMap::new(), Vec::new(), Random(seed));
        let mut model = Model { cache, client, random, hashes, held, breadth, edits: 0 };
        (0..steps).for_each(|_| model.step());
        assert!(model.edits > steps / 4, "only {} edits were taken", model.edits);
        let counts = model.cache.store.counts();
        totals = (totals.0 + counts.evicted(), totals.1 + counts.moved);
        model.assert_nothing_is_left_without_keys();
    }
    totals
}

#[test]
fn hashes_around_the_size_of_one_leaf_match_maps_in_the_smallest_cache() {
    let (evicted, _) = run(Eviction::All, 64 * KIB, 160, 4000);
    assert!(evicted > 100);
}

#[test]
fn hashes_match_maps_under_eviction_and_compaction() {
    let (evicted, moved) = run(Eviction::All, 512 * KIB, 3000, 2500);
    assert!(evicted > 100 && moved > 100, "{evicted} evicted, {moved} moved");
}

#[test]
fn hashes_match_maps_where_entries_are_kept() {
    assert!(run(Eviction::Volatile, 512 * KIB, 3000, 1500).0 > 0);
    assert_eq!(run(Eviction::None, 512 * KIB, 3000, 1500).0, 0);
}

#[test]
fn hashes_of_several_levels_match_maps() {
    run(Eviction::All, 32 * MIB, 40_000, 150);
}
