//! Takes the input as damage to a small, valid arena: each nine bytes choose a word and the bits
//! to flip in it. The input can reach any contents, yet starts where the deep paths are. Every
//! read must end, stay inside the arena and leave no pin behind.
//!
//! In `daemon/`: `cargo fuzz run -s none lookup -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_shm_layout::bucket::{self, Slot, Tags};
use localcached_shm_layout::header::{self, TableWord, word};
use localcached_shm_layout::item::{self, Item, Marks};
use localcached_shm_layout::key::{Hasher, Key};
use localcached_shm_layout::lookup::{Arena, Lookup};
use localcached_shm_layout::reader_page::{self, ReaderPage};
use localcached_shm_layout::sync::{AtomicU64, Ordering::Relaxed};
use localcached_shm_layout::{Format, Offset, Region, Version};

/// Keys, and the lengths of their values.
const ENTRIES: [(&[u8], usize); 4] =
    [(b"", 0), (b"a:b:c", 5), (b"8 bytes.", 64), (b"svc:table:pk", 600)];
const BUCKETS: usize = 4;
/// The header up to the default region's floor, and all that follows the header: 256 words.
const HEAD_WORDS: usize = word::FLOORS + 1;
const BODY_WORDS: usize = 256 - HEAD_WORDS;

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
    for [at, bits @ ..] in input.as_chunks::<9>().0 {
        let at = usize::from(*at);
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
    for name in ENTRIES.map(|(name, _)| name).into_iter().chain([&b"absent"[..]]) {
        let (key, mut value) = (key(name), Vec::new());
        arena.prefetch_bucket(&key);
        arena.prefetch_item(&key);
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
        assert!(arena.lend_quickly(&key, lane).is_none_or(|(lent, _)| lent.bytes() == value));
        let mut quick = Vec::with_capacity(value.len());
        assert!(arena.copy_quickly(&key, lane, &mut quick).is_none() || quick == value);
    }
    assert_eq!(page.pins().count(), 0);
}

fn valid_arena() -> Vec<AtomicU64> {
    let (words, table) = (zeros(header::WORDS + BODY_WORDS), TableWord::first(BUCKETS));
    words[word::LIVENESS].store(1, Relaxed);
    words[word::TABLE].store(table.0, Relaxed);
    words[word::INDEX_BASES + table.side()].store(header::WORDS as u64, Relaxed);
    let mut free_byte = header::WORDS * 8 + BUCKETS * bucket::BYTES;
    for (slot, (name, len)) in ENTRIES.into_iter().enumerate() {
        let (key, value) = (key(name), vec![7; len]);
        let offset = Offset::from_byte(free_byte).unwrap();
        free_byte += item::size(name.len(), len).next_multiple_of(Offset::UNIT_BYTES);
        let item = Item::at(&words, offset).unwrap();
        item.write(&key, &value, Format::Raw, Version(1), Marks::new(None, 0));
        let home = bucket::at(&words, header::WORDS, key.hash.position().home(BUCKETS)).unwrap();
        home[bucket::FIRST_SLOT + slot].store(Slot::new(key.hash.position(), offset).0, Relaxed);
        home[bucket::TAGS].fetch_or(Tags(0).with_tag(slot, key.hash.tag()).0, Relaxed);
        assert!(matches!(Arena::new(&words).unwrap().facts(&key, None), Lookup::Hit(_)));
    }
    words
}

fn key(name: &[u8]) -> Key<'_> {
    Hasher::new(0).key(Region::DEFAULT, name)
}

fn zeros(len: usize) -> Vec<AtomicU64> {
    (0..len).map(|_| AtomicU64::new(0)).collect()
}
