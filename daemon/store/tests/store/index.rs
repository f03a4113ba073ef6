//! The table as it grows, shrinks and ages.

use localcached_shm_layout::bucket::{self, Tags};
use localcached_shm_layout::header::{TableWord, word};
use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::sync::load;
use localcached_store::Region;

use crate::support::{Cache, Client, MIB, name, pattern};

#[test]
fn the_table_grows_and_shrinks_back() {
    let mut cache = Cache::new(64 * MIB);
    let client = cache.attach();
    let first = cache.store.report().index.slots;
    cache.fill(0..100_000, 8);
    assert!(cache.store.report().index.slots > 100_000);
    assert!((0..100_000).all(|number| client.value(number) == Lookup::Hit(pattern(number, 8))));
    assert!((10..100_000).all(|number| cache.remove(number)));
    cache.rest();
    assert_eq!(cache.store.report().index.slots, first);
    assert!((0..10).all(|number| client.value(number) == Lookup::Hit(pattern(number, 8))));
    cache.assert_kernel_agrees();
}

#[test]
fn changes_made_during_a_resize_outlast_the_switch() {
    let mut cache = Cache::new(64 * MIB);
    let client = cache.attach();
    let mut len = 0;
    while len < 5000 || !cache.store.report().index.resizing {
        cache.fill([len], 8);
        len += 1;
    }
    let resizes = cache.store.report().index.resizes;
    cache.fill(len..len + 40, 8);
    cache.fill((0..len).step_by(2), 16);
    assert!((1..len).step_by(2).all(|number| cache.remove(number)));
    assert_eq!(cache.store.report().index.resizes, resizes);
    cache.rest();
    assert!(cache.store.report().index.resizes > resizes);
    for number in 0..len {
        let kept = Lookup::Hit(pattern(number, 16));
        assert_eq!(client.value(number), if number % 2 == 0 { kept } else { Lookup::Miss });
    }
}

#[test]
fn a_scan_visits_each_staying_key_once_across_resizes() {
    let mut cache = Cache::new(64 * MIB);
    cache.fill(0..200, 8);
    let (mut cursor, mut visited, mut sizes) = (0, Vec::new(), Vec::new());
    for step in 0.. {
        cursor = cache
            .store
            .scan(Region::DEFAULT, cursor, cache.now, |key, _| visited.push(key.to_vec()));
        if cursor == 0 {
            break;
        }
        match step % 40 {
            5 => cache.fill(1000..3000, 8),
            25 => assert!((1000..3000).all(|number| cache.remove(number))),
            _ => cache.rest(),
        }
        sizes.push(cache.store.report().index.slots);
    }
    assert!(!sizes.is_sorted() && !sizes.iter().rev().is_sorted());
    for number in 0..200 {
        let name = name(number);
        assert_eq!(visited.iter().filter(|key| **key == name).count(), 1, "key {number}");
    }
}

/// The mean number of buckets that a hit visits, and that a miss does.
fn probe_lengths(cache: &Cache, client: &Client) -> (f64, f64) {
    let index = cache.store.report().index;
    let hits: u64 = index.probe_lengths.iter().zip(1..).map(|(count, len)| count * len).sum();
    let words = client.arena.words();
    let table = TableWord(load(&words[word::TABLE]));
    let base = load(&words[word::INDEX_BASES + table.side()]) as usize;
    let overflowed = |index: &usize| {
        let bucket = bucket::at(words, base, index % table.buckets()).unwrap();
        Tags(load(&bucket[bucket::TAGS])).overflowed()
    };
    let miss = |home| 1 + (home..home + table.buckets()).take_while(overflowed).count();
    let misses: usize = (0..table.buckets()).map(miss).sum();
    (hits as f64 / index.entries as f64, misses as f64 / table.buckets() as f64)
}

#[test]
fn probes_stay_short_through_a_hundredfold_churn_of_keys() {
    // Just under the load at which the table would grow.
    const LIVE: usize = 10_400;
    let mut cache = Cache::new(16 * MIB);
    let client = cache.attach();
    cache.fill(0..LIVE, 8);
    cache.rest();
    let before = cache.store.report().index;
    assert!(before.entries * 100 > before.slots * 65, "{before:?}");
    let mut lengths = Vec::new();
    for round in 1..=100 {
        for number in round * LIVE..(round + 1) * LIVE {
            assert!(cache.remove(number - LIVE));
            cache.fill([number], 8);
        }
        lengths.push(probe_lengths(&cache, &client));
    }
    assert_eq!(cache.store.report().index.resizes, before.resizes, "a resize would hide ageing");
    let mean_miss = |rounds: &[(f64, f64)]| rounds.iter().map(|round| round.1).sum::<f64>() / 10.0;
    assert!(mean_miss(&lengths[90..]) < 1.1 * mean_miss(&lengths[..10]), "{lengths:?}");
    // Entries that overflowed never move back, so churn levels off near 1.35 and 2.75 buckets.
    assert!(lengths.iter().all(|&(hit, miss)| hit < 1.5 && miss < 3.5), "{lengths:?}");
}

#[test]
fn a_key_that_comes_and_goes_does_not_keep_resizing_a_small_table() {
    let mut cache = Cache::new(256 << 20);
    let resizes_after_settling = |cache: &mut Cache| {
        while cache.store.maintain(cache.now) == localcached_store::Urgency::Now {}
        cache.store.report().index.resizes
    };
    for number in 0..1500 {
        cache.put(number, b"").unwrap();
        let before = resizes_after_settling(&mut cache);
        assert!(cache.remove(number));
        resizes_after_settling(&mut cache);
        cache.put(number, b"").unwrap();
        assert_eq!(resizes_after_settling(&mut cache), before, "at {number} keys");
    }
}
