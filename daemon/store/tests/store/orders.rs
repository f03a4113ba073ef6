//! Probes stay short in whatever order keys come and go.

use std::time::Duration;

use localcached_shm_layout::bucket::{self, Tags};
use localcached_shm_layout::header::{TableWord, word};
use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::sync::load;
use localcached_store::{Eviction, Region};
use proptest::prelude::*;

use crate::support::{Cache, MIB, Random, name, pattern, seeded};

const KEYS: usize = 30_000;
/// Readers ask the daemon after this many buckets.
const LONGEST_PROBE: usize = 256;

#[derive(Clone, Copy, Debug)]
enum Order {
    Shuffled,
    Scan,
    ScanReversed,
    /// The order of the table itself, in which a hash lists its fields.
    Position,
    PositionReversed,
}

fn any_order() -> impl Strategy<Value = Order> {
    use Order::*;
    prop::sample::select(vec![Shuffled, Scan, ScanReversed, Position, PositionReversed])
}

/// The numbers of the first `count` keys of a scan, or of a few more.
fn scanned(cache: &Cache, count: usize) -> Vec<usize> {
    let (mut cursor, mut numbers) = (0, Vec::new());
    loop {
        cursor = cache.store.scan(Region::DEFAULT, cursor, cache.now, |key, _| {
            numbers.push(str::from_utf8(key).unwrap().rsplit(':').next().unwrap().parse().unwrap());
        });
        if cursor == 0 || numbers.len() >= count {
            return numbers;
        }
    }
}

fn by_position(cache: &Cache, count: usize) -> Vec<usize> {
    let mut numbers = Vec::from_iter(0..count);
    numbers.sort_by_cached_key(|&number| cache.key(&name(number)).hash.0);
    numbers
}

/// The most buckets that a probe of the live table can visit, and the mean for a miss.
fn probes(cache: &Cache) -> (usize, f64) {
    let mapping = cache.store.mapping();
    let words = mapping.words();
    let table = TableWord(load(&words[word::TABLE]));
    let base = load(&words[word::INDEX_BASES + table.side()]) as usize;
    let (mut run, mut longest, mut sum) = (0, 0, 0);
    // Twice around, since a run may wrap.
    for index in (0..2 * table.buckets()).rev() {
        let bucket = bucket::at(words, base, index % table.buckets()).unwrap();
        run = if Tags(load(&bucket[bucket::TAGS])).overflowed() { run + 1 } else { 1 };
        (longest, sum) = (longest.max(run), sum + run);
    }
    (longest, sum as f64 / (2 * table.buckets()) as f64)
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn probes_are_bounded_for_any_order_of_inserts_and_deletes(
        phases in prop::collection::vec((any_order(), 1..=100usize, any::<bool>()), 2..6),
        seed: u64,
    ) {
        let mut cache = Cache::new(64 * MIB);
        let (client, mut random) = (cache.attach(), Random(seed));
        cache.fill(0..KEYS, 8);
        let (in_scan, in_table) = (scanned(&cache, KEYS), by_position(&cache, KEYS));
        let mut present = vec![true; KEYS];
        // Deletes and inserts take turns. Each goes through a share of the keys.
        for (phase, &(order, percent, rests)) in phases.iter().enumerate() {
            let mut numbers = match order {
                Order::Position | Order::PositionReversed => in_table.clone(),
                _ => in_scan.clone(),
            };
            match order {
                Order::Shuffled => numbers.sort_by_cached_key(|_| random.next()),
                Order::ScanReversed | Order::PositionReversed => numbers.reverse(),
                Order::Scan | Order::Position => {}
            }
            let inserts = phase % 2 == 1;
            // Half of the deletes go to the end, so that inserts often start from nothing.
            let percent = if inserts { percent } else { (2 * percent).min(100) };
            for (done, &number) in numbers[..KEYS * percent / 100].iter().enumerate() {
                if inserts {
                    cache.fill([number], 8);
                } else {
                    prop_assert_eq!(cache.remove(number), present[number]);
                }
                present[number] = inserts;
                if done % 50 == 0 {
                    cache.store.maintain(cache.now);
                }
                if done % 250 == 0 {
                    let (longest, _) = probes(&cache);
                    prop_assert!(longest < LONGEST_PROBE, "{longest} buckets in phase {phase}");
                }
            }
            if rests {
                cache.rest();
                let (longest, mean) = probes(&cache);
                prop_assert!(longest < LONGEST_PROBE && mean < 6.0, "{longest} and {mean}");
            }
        }
        for number in (0..KEYS).step_by(7) {
            let expected = if present[number] { Lookup::Hit(pattern(number, 8)) } else { Lookup::Miss };
            prop_assert_eq!(client.value(number), expected);
        }
        prop_assert_eq!(cache.store.counts().evicted(), 0);
        cache.rest();
        cache.assert_kernel_agrees();
    }
}

#[test]
fn a_backlog_that_is_always_taken_from_the_start_of_a_scan_stays_spread_out() {
    const BACKLOG: usize = 5000;
    let mut cache = Cache::new(64 * MIB);
    cache.fill(0..BACKLOG, 8);
    let (slots, mut next) = (cache.store.report().index.slots, BACKLOG);
    while next < 40 * BACKLOG {
        for number in scanned(&cache, 100) {
            assert!(cache.remove(number));
            cache.fill([next], 8);
            next += 1;
        }
    }
    cache.rest();
    assert!(cache.store.report().index.slots <= slots * 3 / 2);
    assert!(probes(&cache).0 < 64, "{:?}", probes(&cache));
}

#[test]
fn crowding_evicts_only_what_the_mode_allows() {
    for mode in [Eviction::Volatile, Eviction::None] {
        let mut cache = Cache::new(MIB);
        cache.store.set_eviction(mode);
        let (client, later) = (cache.attach(), cache.now.after(Duration::from_secs(60)));
        let (mut kept, mut refused) = (Vec::new(), 0);
        for number in by_position(&cache, 200_000).into_iter().take(5000) {
            let deadline = (number % 2 == 0).then_some(later);
            match cache.put_in(Region::DEFAULT, number, b"value", deadline) {
                Ok(()) => kept.extend(deadline.is_none().then_some(number)),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 0 && cache.store.used_bytes() < MIB * 3 / 4);
        assert_eq!(cache.store.counts().evicted_for_keys > 0, mode == Eviction::Volatile);
        assert!(kept.iter().all(|&number| client.value(number) == Lookup::Hit(b"value".into())));
    }
}

#[test]
fn keys_that_no_table_within_the_budget_could_spread_are_evicted() {
    let mut cache = Cache::new(MIB);
    let client = cache.attach();
    for number in by_position(&cache, 200_000).into_iter().take(20_000) {
        cache.fill([number], 8);
        assert_eq!(client.value(number), Lookup::Hit(pattern(number, 8)));
        assert!(cache.store.used_bytes() <= MIB);
    }
    assert!(cache.store.key_count() > 1000);
}
