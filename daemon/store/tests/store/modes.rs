//! The eviction modes that keep entries, and what a full store still takes in them.

use std::time::Duration;

use localcached_store::{CollectionEdit, Config, Eviction, Format, PutError, Region, Time};

use crate::support::{Cache, KIB, MIB, config, name, pattern};

const KEEPING: [Eviction; 2] = [Eviction::Volatile, Eviction::None];

fn cache_in(mode: Eviction, config: Config) -> Cache {
    let mut cache = Cache::with(config);
    cache.store.set_eviction(mode);
    cache
}

fn later(cache: &Cache) -> Option<Time> {
    Some(cache.now.after(Duration::from_secs(3600)))
}

fn put_expiring(cache: &mut Cache, number: usize, len: usize) -> Result<(), PutError> {
    cache.put_in(Region::DEFAULT, number, &pattern(number, len), later(cache))
}

/// Writes keys from `first` on until one is refused, and gives that one.
fn fill_up(cache: &mut Cache, first: usize, len: usize) -> usize {
    (first..1_000_000).find(|&number| cache.put(number, &pattern(number, len)).is_err()).unwrap()
}

fn present(cache: &Cache, numbers: impl Iterator<Item = usize>) -> usize {
    numbers.filter(|&number| cache.peek(number).is_some()).count()
}

/// Sets or removes the elements of key 0 that are named by these numbers.
fn edit(
    cache: &mut Cache,
    format: Format,
    numbers: impl Iterator<Item = u64>,
    value: Option<&[u8]>,
) -> Result<(), PutError> {
    let names = Vec::from_iter(numbers.map(u64::to_be_bytes));
    let elements = &Vec::from_iter(names.iter().map(|name| (&name[..], value)));
    let version = cache.next_version();
    let edit = CollectionEdit { format, fresh: false, elements, deadline: None, version };
    cache.store.edit(&cache.key(&name(0)), &edit, cache.now)
}

#[test]
fn a_full_store_refuses_growth_and_takes_overwrites_that_are_no_larger() {
    for (mode, len) in KEEPING.into_iter().flat_map(|it| [8, 900, 50 * KIB].map(|len| (it, len))) {
        let mut cache = cache_in(mode, config(MIB));
        let count = fill_up(&mut cache, 0, len);
        cache.rest();
        assert!((MIB * 3 / 4..=MIB).contains(&cache.store.used_bytes()), "values of {len}");
        assert_eq!(cache.put(0, &pattern(0, 400 * KIB)), Err(PutError::NoRoom));
        assert_eq!(cache.peek(0), Some(&pattern(0, len)[..]));
        for number in 0..count {
            cache.fill([number], len);
            assert!(cache.store.used_bytes() <= MIB);
        }
        cache.fill(0..count, len / 2);
        assert_eq!((cache.store.key_count(), cache.store.counts().evicted()), (count, 0));
    }
}

#[test]
fn deleting_expiring_and_purging_each_make_room_at_once() {
    let mut cache = cache_in(Eviction::None, config(4 * MIB));
    let other = Region::from_bits(1);
    cache.open("other", other).unwrap();
    cache.fill(0..20_000, 40);
    cache.put_in(other, 0, &[0; 100 * KIB], None).unwrap();
    put_expiring(&mut cache, 20_000, 100 * KIB).unwrap();
    let next = fill_up(&mut cache, 20_001, 100 * KIB);

    assert!(cache.remove(next - 1));
    assert_eq!(fill_up(&mut cache, next, 100 * KIB), next + 1);
    cache.pass(Duration::from_secs(3600));
    assert_eq!(fill_up(&mut cache, next + 1, 100 * KIB), next + 2);
    let floor = cache.next_version();
    cache.store.purge(other, floor);
    assert_eq!(fill_up(&mut cache, next + 2, 100 * KIB), next + 3);
}

#[test]
fn a_collection_in_a_full_store_can_be_rewritten_and_drained() {
    let score = 1f64.to_be_bytes();
    let types: [(_, &[u8]); 4] = [
        (Format::Hash, &[7; 50]),
        (Format::Set, &[]),
        (Format::List, &[7; 50]),
        (Format::SortedSet, &score),
    ];
    for (format, value) in types {
        for limit in [MIB, 100 * KIB] {
            let mut cache = cache_in(Eviction::None, config(MIB));
            edit(&mut cache, format, 0..3000, Some(value)).unwrap();
            let count = fill_up(&mut cache, 1, 900);
            cache.store.set_limit(limit);
            assert_eq!(edit(&mut cache, format, 3000..3400, Some(value)), Err(PutError::NoRoom));
            edit(&mut cache, format, 7..8, Some(value)).unwrap();
            // This one touches every page.
            edit(&mut cache, format, (0..3000).step_by(3), None).unwrap();
            for number in (0..3000).filter(|number| number % 3 > 0) {
                assert!(cache.peek(0).is_some());
                edit(&mut cache, format, number..number + 1, None).unwrap();
                assert!(cache.store.used_bytes() <= MIB, "{format:?}");
            }
            assert_eq!((cache.peek(0), cache.store.key_count()), (None, count - 1));
        }
    }
}

#[test]
fn whether_an_entry_may_go_follows_its_deadline() {
    let mut cache = cache_in(Eviction::Volatile, config(MIB));
    cache.fill(0..3, 900);
    (3..6).for_each(|number| put_expiring(&mut cache, number, 900).unwrap());
    for (number, deadline) in [(1, later(&cache)), (4, None)] {
        assert!(cache.store.set_deadline(&cache.key(&name(number)), deadline, cache.now));
    }
    put_expiring(&mut cache, 2, 900).unwrap();
    cache.fill([5], 900);
    fill_up(&mut cache, 6, 900);
    assert_eq!(Vec::from_iter((0..6).filter(|&number| cache.peek(number).is_some())), [0, 4, 5]);
}

#[test]
fn nothing_is_evicted_for_a_write_that_would_not_fit_anyway() {
    let mut cache = cache_in(Eviction::Volatile, config(4 * MIB));
    (1..300).for_each(|number| put_expiring(&mut cache, number, 900).unwrap());
    cache.fill(300..3900, 900);
    assert_eq!(cache.put(0, &[0; 700 * KIB]), Err(PutError::NoRoom));
    for format in [Format::Hash, Format::List] {
        assert_eq!(edit(&mut cache, format, 0..5000, Some(&[0; 120])), Err(PutError::NoRoom));
    }
    assert_eq!(cache.store.counts().evicted(), 0);
    cache.put(0, &[0; 400 * KIB]).unwrap();
    assert!(cache.store.counts().evicted() > 0);
}

#[test]
fn the_key_limit_evicts_only_what_the_mode_allows() {
    for mode in KEEPING {
        let mut cache = cache_in(mode, Config { max_keys: Some(10), ..config(MIB) });
        (0..4).for_each(|number| put_expiring(&mut cache, number, 8).unwrap());
        assert_eq!(fill_up(&mut cache, 4, 8), if mode == Eviction::None { 10 } else { 14 });
        cache.fill([5], 900);
    }
}

#[test]
fn a_change_of_mode_holds_at_once_and_both_ways() {
    let mut cache = Cache::new(4 * MIB);
    // Far more than one search passes over, before the first that may go.
    cache.fill(0..30_000, 8);
    (30_000..30_500).for_each(|number| put_expiring(&mut cache, number, 900).unwrap());
    cache.store.set_eviction(Eviction::Volatile);
    let end = fill_up(&mut cache, 30_500, 900);
    assert_eq!((present(&cache, 0..30_000), present(&cache, 30_000..30_500)), (30_000, 0));

    cache.store.set_eviction(Eviction::All);
    cache.store.set_limit(0);
    cache.rest();
    assert!(cache.store.used_bytes() <= 64 * KIB && present(&cache, 0..end) < 500);
}

#[test]
fn over_a_lowered_limit_kept_entries_stay_and_nothing_grows() {
    for mode in KEEPING {
        let mut cache = cache_in(mode, config(8 * MIB));
        cache.fill(0..2000, 900);
        (2000..4000).for_each(|number| put_expiring(&mut cache, number, 900).unwrap());
        cache.store.set_limit(MIB);
        cache.rest();
        let (used, keys) = (cache.store.used_bytes(), cache.store.key_count());
        assert_eq!(keys, if mode == Eviction::None { 4000 } else { 2000 });
        for number in 0..2000 {
            cache.fill([number], 900);
            assert_eq!(cache.put(5000 + number, &[0; 900]), Err(PutError::NoRoom));
        }
        assert!(cache.store.used_bytes() <= used);
        cache.store.set_limit(8 * MIB);
        cache.fill(5000..6000, 900);
    }
}

#[test]
fn a_tiered_store_evicts_its_copies_in_every_mode() {
    let mut cache = cache_in(Eviction::None, Config { tiered: true, ..config(MIB) });
    cache.fill(0..3000, 900);
    assert_eq!(cache.store.eviction(), Eviction::None);
}

#[test]
fn the_limit_is_the_lesser_of_the_operators_and_the_hosts() {
    let mut cache = Cache::new(4 * MIB);
    cache.fill(0..3000, 900);
    cache.store.set_budget(2 * MIB);
    cache.store.set_limit(3 * MIB);
    cache.rest();
    let (memory, counts) = (cache.store.report().memory, cache.store.counts());
    assert!(memory.max_bytes == 2 * MIB && memory.used_bytes <= 2 * MIB);
    assert!(counts.evicted_for_memory > 0 && counts.evicted_for_pressure == 0);
    cache.store.set_budget(usize::MAX);
    assert_eq!((cache.store.report().memory.max_bytes, cache.store.limit()), (4 * MIB, 3 * MIB));
}

#[test]
fn each_of_rediss_policies_has_a_mode() {
    let mode = |name: &str| Eviction::from_redis_policy(name.as_bytes());
    for kind in ["lru", "LFU", "random"] {
        assert_eq!(mode(&format!("allkeys-{kind}")), Some(Eviction::All));
        assert_eq!(mode(&format!("volatile-{kind}")), Some(Eviction::Volatile));
    }
    assert_eq!([mode("volatile-ttl"), mode("allkeys-ttl")], [Some(Eviction::Volatile), None]);
    for each in [Eviction::All, Eviction::Volatile, Eviction::None] {
        assert_eq!(mode(each.redis_policy()), Some(each));
    }
}
