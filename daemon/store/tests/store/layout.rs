//! The words of layout version 1, spelled out. Clients that are already built read exactly these, so
//! a change that fails here needs a new layout version.

use std::os::fd::AsFd;

use localcached_shm_layout::mapping::{Access, Mapping};
use localcached_shm_layout::sync::{Ordering, load};
use localcached_store::{CollectionEdit, Config, Entry, Format, Region, Store, Time, Version};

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

/// The version, the format and the value of an item that lies in its home bucket.
fn item_in(store: &Store, arena: &Mapping, region: u64, key: &[u8]) -> (u64, u64, Vec<u8>) {
    let word = |index: u64| load(&arena.words()[index as usize]);
    let spread = region.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let position = (store.key(Region::DEFAULT, key).hash.0 ^ spread) >> 36;
    let bucket = word(3 + (word(10) >> 28 & 1)) + 8 * ((position * (word(10) & 0xfff_ffff)) >> 28);
    let slot = (2..8).map(|at| word(bucket + at)).find(|slot| slot >> 36 == position).unwrap();
    let item = 2 * (slot & 0xf_ffff_ffff);
    let shape = word(item + 2);
    assert_eq!([shape >> 30 & 0xffff, shape >> 46 & 0x3fff], [key.len() as u64, region]);
    let value = (item + 3 + key.len().div_ceil(8) as u64..).flat_map(|at| word(at).to_le_bytes());
    (word(item), shape >> 60, value.take(shape as usize & 0x3fff_ffff).collect())
}

fn set_fields(store: &mut Store, fields: &[(&[u8], Option<&[u8]>)]) {
    let edit = CollectionEdit {
        format: Format::Hash,
        fresh: true,
        elements: fields,
        deadline: None,
        version: Version(42),
    };
    store.edit(&store.key(Region::DEFAULT, KEY), &edit, Time::from_micros(1)).unwrap();
}

#[test]
fn a_small_hash_has_its_counts_and_fields_in_its_own_item() {
    let (mut store, arena) = store_and_arena();
    set_fields(&mut store, &[(b"id", Some(b"7")), (b"", Some(b""))]);
    let root = b"\x02\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x02\0\x01\0\0\0id7\0\0\0\0\0\0";
    assert_eq!(item_in(&store, &arena, 0, KEY), (42, 3, root.to_vec()));
}

#[test]
fn a_large_hash_has_a_branch_that_names_pages_in_the_last_region() {
    let (mut store, arena) = store_and_arena();
    set_fields(&mut store, &[(KEY, Some(&[9; 3000]))]);
    let (_, _, root) = item_in(&store, &arena, 0, KEY);
    let (one, position) = (1u64.to_le_bytes(), HASH.to_le_bytes());
    assert_eq!(root[..8], one);
    assert_eq!(root[16..], [&[1][..], &position, &one, &one].concat());
    let leaf = [&[0, 11, 0, 0xb8, 0x0b, 0, 0][..], KEY, &[9; 3000]].concat();
    assert_eq!(item_in(&store, &arena, 16_383, &one), (42, 0, leaf));
}

#[test]
fn a_region_has_its_floor_in_the_header_and_its_number_in_the_directory() {
    let (mut store, arena) = store_and_arena();
    store.open_region(b"eu", Region::from_bits(5), Version(42), Time::from_micros(1)).unwrap();
    assert_eq!(load(&arena.words()[16 + 5]), 42);
    assert_eq!(item_in(&store, &arena, 16_382, b"eu"), (42, 0, 5u64.to_le_bytes().to_vec()));
}
