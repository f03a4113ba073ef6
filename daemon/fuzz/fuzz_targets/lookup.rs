//! Takes the input as damage to a small, valid arena: each ten bytes choose a word and the bits
//! to flip in it. The input can reach any contents, yet starts where the deep paths are. Every
//! read must end, stay inside the arena and leave no pin behind.
//!
//! In `daemon/`: `cargo fuzz run -s none lookup -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_shm_layout::bucket::{self, Slot, Tags};
use localcached_shm_layout::directory::NamedRegion;
use localcached_shm_layout::hash::{Child, Fields, Node, Root};
use localcached_shm_layout::header::{self, TableWord, word};
use localcached_shm_layout::item::{self, Item, Marks};
use localcached_shm_layout::key::{Hasher, Key};
use localcached_shm_layout::lookup::{Arena, Lookup};
use localcached_shm_layout::reader_page::{self, ReaderPage};
use localcached_shm_layout::shortcut::{ANYWHERE, AT_HOME, Shortcut};
use localcached_shm_layout::sync::{AtomicU64, Ordering::Relaxed};
use localcached_shm_layout::{Format, Offset, Region, Version};

/// Keys, and the lengths of their values.
const ENTRIES: [(&[u8], usize); 4] =
    [(b"", 0), (b"a:b:c", 5), (b"8 bytes.", 64), (b"service:table:primary-key", 600)];
/// A hash that is one leaf, and one with a branch and two leaves under its root.
const HASHES: [&[u8]; 2] = [b"small", b"large"];
const FIELDS: [&[u8]; 2] = [b"", b"field"];
/// The name of region 1.
const REGION: &str = "region";
const BUCKETS: usize = 8;
/// The header up to the floor of region 1, and the table and the items after the header.
const HEAD_WORDS: usize = word::FLOORS + 2;
const BODY_WORDS: usize = 290;
/// Zeros after those, without which no item is read `AT_HOME`.
const TAIL_WORDS: usize = 8300;

thread_local! {
    static ARENA: Vec<AtomicU64> = valid_arena();
    static PAGE: Vec<AtomicU64> = zeros(reader_page::WORDS);
}

fuzz_target!(|input: &[u8]| {
    ARENA.with(|words| {
        flip(words, input);
        PAGE.with(|page| read_all(words, ReaderPage::new(page).unwrap()));
        // Flipping again restores the arena for the next input.
        flip(words, input);
    });
});

fn flip(words: &[AtomicU64], input: &[u8]) {
    for [low, high, bits @ ..] in input.as_chunks::<10>().0 {
        let at = usize::from(u16::from_le_bytes([*low, *high])) % (HEAD_WORDS + BODY_WORDS);
        let index = at.checked_sub(HEAD_WORDS).map_or(at, |body| header::WORDS + body);
        words[index].fetch_xor(u64::from_le_bytes(*bits), Relaxed);
    }
}

fn read_all(words: &[AtomicU64], page: ReaderPage<'_>) {
    let arena = Arena::new(words).unwrap();
    page.allow_pinning();
    page.open_lane(0);
    // SAFETY: the lane is open and this thread's own, and nothing writes to the arena meanwhile.
    let lane = unsafe { page.lane(0) };
    let shortcut = Shortcut::new(arena, Hasher::new(0), lane);
    for name in ENTRIES.map(|(name, _)| name).into_iter().chain(HASHES).chain([&b"absent"[..]]) {
        let (key, mut value) = (key(name), Vec::new());
        shortcut.prefetch_bucket(&key);
        shortcut.prefetch_item(&key);
        arena.facts(&key, Some(lane));
        for lane in [None, Some(lane)] {
            let copied = arena.copy(&key, lane, &mut value);
            assert!(matches!(copied, Lookup::Hit(_)) || value.is_empty());
        }
        if let Some(Lookup::Hit((lent, _))) = arena.lend(&key, lane) {
            let (bytes, all) = (lent.bytes().as_ptr_range(), words.as_ptr_range());
            assert!(all.start <= bytes.start.cast() && bytes.end.cast() <= all.end);
            assert_eq!(lent.bytes(), value);
        }
        for lend in [Shortcut::lend::<AT_HOME>, Shortcut::lend::<ANYWHERE>] {
            assert!(
                lend(&shortcut, &key, None).flatten().is_none_or(|(lent, _)| lent.bytes() == value)
            );
        }
        let mut quick = Vec::with_capacity(value.len());
        assert!(shortcut.copy(&key, None, &mut quick).is_none() || quick == value);

        let (hasher, region) = (&Hasher::new(0), NamedRegion::new(REGION));
        region.read(arena, hasher, None, |region| arena.facts(&hasher.key(region, name), None));
        shortcut.lend::<ANYWHERE>(&hasher.key(region.last_number(), name), Some(&region));
        for lane in [None, Some(lane)] {
            arena.copy_hash(hasher, &key, lane);
            arena.copy_fields(hasher, &key, &FIELDS, lane);
        }
        for field in FIELDS {
            if let Some(Lookup::Hit(Ok((lent, _)))) = arena.lend_field(hasher, &key, field, lane) {
                let (bytes, all) =
                    (lent.item.bytes()[lent.range].as_ptr_range(), words.as_ptr_range());
                assert!(all.start <= bytes.start.cast() && bytes.end.cast() <= all.end);
            }
        }
    }
    assert_eq!(page.pins().count(), 0);
}

fn valid_arena() -> Vec<AtomicU64> {
    let (words, table) =
        (zeros(header::WORDS + BODY_WORDS + TAIL_WORDS), TableWord::first(BUCKETS));
    words[word::LIVENESS].store(1, Relaxed);
    words[word::TABLE].store(table.0, Relaxed);
    words[word::INDEX_BASES + table.side()].store(header::WORDS as u64, Relaxed);
    let mut free_byte = header::WORDS * 8 + BUCKETS * bucket::BYTES;
    let hasher = Hasher::new(0);
    let mut add = |region, name: &[u8], value: &[u8], format| {
        let key = hasher.key(region, name);
        let offset = Offset::from_byte(free_byte).unwrap();
        free_byte += item::size(name.len(), value.len()).next_multiple_of(Offset::UNIT_BYTES);
        let item = Item::at(&words, offset).unwrap();
        item.write(&key, value, format, Version(1), Marks::new(None, 0));
        let home = bucket::at(&words, header::WORDS, key.hash.position().home(BUCKETS)).unwrap();
        let slot = Tags(home[bucket::TAGS].load(Relaxed)).matching(0).next().unwrap();
        home[bucket::FIRST_SLOT + slot].store(Slot::new(key.hash.position(), offset).0, Relaxed);
        home[bucket::TAGS].fetch_or(Tags(0).with_tag(slot, key.hash.tag()).0, Relaxed);
    };
    for (name, len) in ENTRIES {
        add(Region::DEFAULT, name, &vec![7; len], Format::Raw);
    }
    words[word::FLOORS + 1].store(1, Relaxed);
    add(Region::DIRECTORY, REGION.as_bytes(), &1u64.to_le_bytes(), Format::Raw);
    add(Region::from_bits(1), b"", b"in the region", Format::Raw);

    let mut fields = FIELDS.map(|field| (hasher.field_position(field), field));
    fields.sort();
    let (mut root, mut branch, top_id) = (Vec::new(), Vec::new(), 2u64.to_le_bytes());
    root.extend(Root::header(2, 0));
    let (mut small, mut large) = (root.clone(), root);
    Node::encode_header(&mut small, 0);
    Node::encode_header(&mut branch, 1);
    Node::encode_header(&mut large, 2);
    for (id, (first, field)) in (0..).map(u64::to_le_bytes).zip(fields) {
        let mut leaf = Vec::new();
        Node::encode_header(&mut leaf, 0);
        Fields::encode(&mut leaf, field, b"value");
        Fields::encode(&mut small, field, b"value");
        add(Region::PAGES, &id, &leaf, Format::Raw);
        Child { first, id, fields: 1 }.encode(&mut branch);
    }
    add(Region::PAGES, &top_id, &branch, Format::Raw);
    Child { first: fields[0].0, id: top_id, fields: 2 }.encode(&mut large);
    add(Region::DEFAULT, HASHES[0], &small, Format::Hash);
    add(Region::DEFAULT, HASHES[1], &large, Format::Hash);

    let arena = Arena::new(&words).unwrap();
    let facts = |region, name| arena.facts(&hasher.key(region, name), None);
    assert!(ENTRIES.iter().all(|(name, _)| matches!(facts(Region::DEFAULT, name), Lookup::Hit(_))));
    let in_region =
        NamedRegion::new(REGION).read(arena, &hasher, None, |region| facts(region, b""));
    assert!(matches!(in_region, Lookup::Hit(_)));
    for name in HASHES {
        assert!(matches!(arena.copy_hash(&hasher, &key(name), None), Lookup::Hit(Ok(_))));
    }
    words
}

fn key(name: &[u8]) -> Key<'_> {
    Hasher::new(0).key(Region::DEFAULT, name)
}

fn zeros(len: usize) -> Vec<AtomicU64> {
    (0..len).map(|_| AtomicU64::new(0)).collect()
}
