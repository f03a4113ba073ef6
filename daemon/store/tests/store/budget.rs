//! Making room: what is refused, what is evicted, and that the search for room always ends.

use std::time::Duration;

use localcached_shm_layout::lookup::Lookup;
use localcached_store::{Config, PutError};

use crate::support::{Cache, KIB, MIB, config, name, pattern};

/// The longest value that the store says could fit.
fn longest_value(cache: &Cache) -> usize {
    (0..cache.store.limit()).rfind(|&len| cache.store.check_size(16, len).is_ok()).unwrap()
}

#[test]
fn a_value_over_half_the_budget_can_be_overwritten() {
    let mut cache = Cache::new(MIB);
    let client = cache.attach();
    for round in 0..10 {
        let value = pattern(round, 700 * KIB);
        assert_eq!(cache.put(0, &value), Ok(()));
        assert!(client.value(0) == Lookup::Hit(value));
        assert!(cache.store.used_bytes() <= MIB);
        cache.assert_kernel_agrees();
    }
    assert_eq!(cache.store.counts().evicted(), 0);
}

#[test]
fn the_longest_value_can_replace_one_that_lies_in_the_middle_of_the_arena() {
    let mut cache = Cache::new(MIB);
    for len in [500 * KIB, 900 * KIB, longest_value(&cache)] {
        cache.fill([0], len);
    }
    assert!(cache.store.used_bytes() <= MIB);
}

#[test]
fn the_longest_value_can_replace_a_short_one_in_a_full_cache() {
    for max_memory in [64 * KIB, 8 * MIB] {
        let mut cache = Cache::new(max_memory);
        cache.fill((0..max_memory / 100).rev(), 100);
        cache.fill([0], longest_value(&cache));
        assert!(cache.store.used_bytes() <= max_memory);
    }
}

#[test]
fn capacity_does_not_depend_on_the_sizes_that_came_before() {
    const BUDGET: usize = 8 * MIB;
    let fill = |cache: &mut Cache, phase: usize, len: usize| {
        cache.fill(phase << 20..(phase << 20) + 2 * BUDGET / (len + 50), len);
        assert!(cache.store.used_bytes() <= BUDGET);
        cache.assert_kernel_agrees();
        (phase << 20..(phase << 20) + BUDGET / 50).filter(|&key| cache.peek(key).is_some()).count()
    };
    let mut cache = Cache::new(BUDGET);
    for (phase, len) in [100, 500_000, 100, 500_000].into_iter().enumerate() {
        let (kept, fresh) = (fill(&mut cache, phase, len), fill(&mut Cache::new(BUDGET), 0, len));
        assert!(kept * 100 >= fresh * 85, "{kept} values of {len} bytes, {fresh} when fresh");
    }
}

#[test]
fn a_refused_put_leaves_the_old_value_and_its_neighbours() {
    let mut cache = Cache::new(MIB);
    let client = cache.attach();
    cache.fill(0..100, 100);
    assert_eq!(cache.put(0, &vec![0; MIB]), Err(PutError::TooLarge));

    cache.store.set_limit(128 * KIB);
    assert_eq!(cache.put(0, &vec![0; 200 * KIB]), Err(PutError::NoRoom));
    cache.store.set_limit(MIB);

    cache.fill([100], 600 * KIB);
    let _pinned = client.pin(100);
    cache.remove(100);
    assert_eq!(cache.put(0, &vec![0; 600 * KIB]), Err(PutError::NoRoom));
    assert!((0..100).all(|number| client.value(number) == Lookup::Hit(pattern(number, 100))));
}

#[test]
fn new_deadlines_stay_within_the_budget() {
    let mut cache = Cache::new(MIB);
    cache.fill(0..20_000, 20);
    let deadline = Some(cache.now.after(Duration::from_secs(60)));
    for number in 0..20_000 {
        let changed = cache.store.set_deadline(&cache.key(&name(number)), deadline, cache.now);
        assert_eq!(changed, cache.peek(number).is_some());
        assert!(cache.store.used_bytes() <= MIB);
    }
}

#[test]
fn a_table_that_grows_during_maintenance_stays_within_the_budget() {
    let mut cache = Cache::new(64 * KIB);
    cache.fill(0..256, 136);
    assert_eq!((cache.store.counts().evicted(), cache.store.report().index.resizes), (0, 0));
    for _ in 0..10 {
        cache.store.maintain(cache.now);
        assert!(cache.store.used_bytes() <= 64 * KIB);
    }
    assert!(cache.store.report().index.resizes > 0);
}

#[test]
fn overwrites_do_not_carry_the_store_past_a_lowered_limit() {
    let mut cache = Cache::new(16 * MIB);
    cache.store.set_limit(MIB);
    for number in 0..200 {
        cache.fill([number, number], 100 * KIB);
        assert!(cache.store.used_bytes() <= MIB, "{} bytes", cache.store.used_bytes());
    }
}

#[test]
fn a_lowered_limit_gives_the_kernel_what_is_needed_and_little_more() {
    let mut cache = Cache::new(16 * MIB);
    cache.fill(0..50_000, 200);
    cache.store.set_limit(4 * MIB);
    cache.rest();
    assert!((7 * MIB / 2..=4 * MIB).contains(&cache.store.used_bytes()));
    assert_eq!(cache.store.counts().evicted_for_pressure, 50_000 - cache.store.key_count() as u64);
    cache.assert_kernel_agrees();
}

#[test]
fn a_write_finds_room_when_every_entry_is_hot() {
    for max_keys in [None, Some(10_000)] {
        let mut cache = Cache::with(Config { max_keys, ..config(2 * MIB) });
        for round in 0..4 {
            for number in round * 10_000..(round + 1) * 10_000 {
                cache.fill([number; 4], 50);
            }
        }
        assert!(cache.store.counts().evicted() > 10_000);
    }
}

#[test]
fn a_write_gives_up_when_pins_hold_all_the_memory() {
    let mut cache = Cache::new(64 * KIB);
    let client = cache.attach();
    let mut pins = Vec::new();
    for number in 0..13 {
        cache.fill([number], 4000);
        pins.push(client.pin(number));
    }
    assert_eq!(cache.put(13, &[0; 8000]), Err(PutError::NoRoom));
    cache.rest();
    assert!(pins.iter().enumerate().all(|(number, lent)| lent.bytes() == pattern(number, 4000)));
    drop(pins);
    assert_eq!(cache.put(13, &[0; 8000]), Ok(()));
}

#[test]
fn maintenance_goes_idle_when_pins_keep_it_over_the_limit() {
    let mut cache = Cache::new(4 * MIB);
    let client = cache.attach();
    cache.fill(0..6000, 200);
    let pins: Vec<_> = (0..60).map(|slab| client.pin(slab * 100)).collect();
    cache.store.set_limit(0);
    cache.rest();
    assert!(cache.store.used_bytes() > cache.store.limit());
    drop(pins);
    cache.rest();
    assert!(cache.store.used_bytes() <= cache.store.limit());
}

#[test]
fn a_write_gives_up_when_pins_leave_no_run_of_pages_long_enough() {
    let mut cache = Cache::new(256 * KIB);
    let client = cache.attach();
    let mut pins = Vec::new();
    for round in 0..4 {
        // The second value lies after the first, and the pinned page takes its place. That leaves
        // a gap too short for the next round.
        cache.fill([100, 100], (140 + 4 * round) * KIB);
        cache.rest();
        cache.remove(100);
        cache.store.maintain(cache.now);
        cache.fill([round], 4000);
        pins.push(client.pin(round));
        cache.rest();
    }
    assert_eq!(cache.put(100, &vec![0; 200 * KIB]), Err(PutError::NoRoom));
    assert!(cache.store.used_bytes() < 32 * KIB, "the budget was not what stood in the way");
    drop(pins);
    cache.fill([100], longest_value(&cache));
}
