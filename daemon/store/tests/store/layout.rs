//! The words of layout version 1, spelled out. Clients that are already built read exactly these, so
//! a change that fails here needs a new layout version.

use std::os::fd::AsFd;

use localcached_shm_layout::mapping::{Access, Mapping};
use localcached_shm_layout::sync::{Ordering, load};
use localcached_store::{Config, Entry, Format, Region, Store, Time, Version};

const KEY: &[u8] = b"svc:table:1";
/// rapidhash v3 of the key, with the seed 7.
const HASH: u64 = 0x49ed_c61a_a26b_f5af;

/// A store with one entry, and the arena as a client has it.
fn store_and_arena() -> (Store, Mapping) {
    let config = Config { max_memory: 1 << 20, max_keys: None, seed: 7, tiered: false };
    let mut store = Store::new(config).unwrap();
    store.purge(Region::DEFAULT, Version(40));
    let deadline = Some(Time::from_micros(0x1234));
    let entry = Entry { value: &b"[1]"[..], format: Format::Json, deadline, version: Version(41) };
    store.put(&store.key(Region::DEFAULT, KEY), entry, Time::from_micros(1)).unwrap();
    let arena = Mapping::new(store.read_only_handle().as_fd(), Access::Read).unwrap();
    (store, arena)
}

/// The entry's offset, found as a client finds it.
fn offset_in(arena: &Mapping) -> u64 {
    let word = |index: u64| load(&arena.words()[index as usize]);
    let (side, buckets) = (word(10) >> 28 & 1, word(10) & 0xfff_ffff);
    let bucket = word(3 + side) + 8 * (((HASH >> 36) * buckets) >> 28);
    assert_eq!([word(bucket + 1), word(bucket + 2) >> 36], [HASH & 0xff, HASH >> 36]);
    word(bucket + 2) & 0xf_ffff_ffff
}

#[test]
fn the_header_the_bucket_and_the_item_have_their_words() {
    let (store, arena) = store_and_arena();
    assert_eq!(store.key(Region::DEFAULT, KEY).hash.0, HASH);
    let words =
        |from: usize, count: usize| Vec::from_iter(arena.words()[from..][..count].iter().map(load));
    assert_eq!(words(0, 3), [u64::from_le_bytes(*b"lcached\0"), 1, 7]);
    assert_eq!([words(9, 1), words(16, 1)], [[0], [40]]);

    let text =
        [b"svc:tabl", b"e:1\0\0\0\0\0", b"[1]\0\0\0\0\0"].map(|word| u64::from_le_bytes(*word));
    let item = [[41, 0x1234, 3 | 11 << 30 | 1 << 60], text].concat();
    assert_eq!(words(2 * offset_in(&arena) as usize, 6), item);
}

#[test]
fn a_reader_page_has_its_counts_pins_and_records_in_their_places() {
    let (mut store, arena) = store_and_arena();
    let page = Mapping::new(store.attach_reader().unwrap().1.as_fd(), Access::ReadWrite).unwrap();
    assert_eq!(page.words().len(), 16 + 1024 * 80 + 1024 * 4096);
    let (offset, second_lane, its_records) = (offset_in(&arena), 16 + 80, 16 + 1024 * 80 + 4096);
    let lane =
        [(0, 5), (1, 6), (2, 1), (16 + 63, offset)].map(|(at, word)| (second_lane + at, word));
    for (at, word) in lane.into_iter().chain([(0, 2), (its_records, 41 << 36 | offset)]) {
        page.words()[at].store(word, Ordering::Relaxed);
    }
    store.maintain(Time::from_micros(1));

    let reader = store.report().readers[0];
    assert_eq!((reader.threads, reader.hits, reader.misses, reader.pins), (2, 5, 6, 1));
    assert_eq!(load(&arena.words()[2 * offset as usize + 1]), 1 << 54 | 0x1234, "its heat");
}
