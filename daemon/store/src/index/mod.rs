//! The index: the table that readers probe, and its replacement while it is resized.
//!
//! `table` changes the slots of one table. `resize` copies it to a table of another size, when the
//! number of entries or their `density` calls for that. `cursor` gives scans their order.

mod cursor;
mod density;
mod resize;
mod table;

use std::io;
use std::ops::Range;

use localcached_shm_layout::Offset;
use localcached_shm_layout::bucket::{self, Slot};
use localcached_shm_layout::header::{TableWord, word};
use localcached_shm_layout::item::Item;
use localcached_shm_layout::key::{Hash, Key, Position};
use localcached_shm_layout::sync::{AtomicU64, Ordering};

use self::cursor::Cursor;
use self::density::GROUP_BUCKETS;
use self::resize::Phase;
use self::table::{SlotAddress, Table};
use crate::blocks::FilledBlocks;
use crate::geometry::Geometry;
use crate::segment::Segment;

/// The state of the index.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct IndexReport {
    /// Slots in the table.
    pub slots: usize,
    /// Slots in use.
    pub entries: usize,
    /// Their share of the slots.
    pub load: f64,
    /// How many entries are found in the first bucket probed, the second, and so on. The last
    /// number includes all longer probes.
    pub probe_lengths: Vec<u64>,
    /// Resizes finished.
    pub resizes: u64,
    /// Whether one is under way.
    pub resizing: bool,
}

/// An entry in the live table. Valid until the index next changes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    address: SlotAddress,
    pub(crate) hash: Hash,
    pub(crate) offset: Offset,
}

/// Maps the hash of each linked item's key to its chunk. During a resize, an entry in a bucket that
/// has been copied is in both tables, and every change is made to both.
#[derive(Debug)]
pub(crate) struct Index {
    geometry: Geometry,
    live: Table,
    phase: Phase,
    len: usize,
    /// The source of every bucket's sequence, so that none ever repeats.
    sequence: u64,
    removals: u64,
    resizes: u64,
    /// Set when the kernel had no memory for a new table.
    was_denied_memory: bool,
    pub(crate) filled: FilledBlocks,
}

impl Index {
    pub(crate) fn new(segment: &Segment, geometry: Geometry) -> io::Result<Self> {
        let words = segment.words();
        for side in 0..2 {
            let base = geometry.index_side(side).start / 8;
            words[word::INDEX_BASES + side].store(base as u64, Ordering::Relaxed);
        }
        let live = table_for(&geometry, TableWord::first(geometry.page_bytes / bucket::BYTES));
        segment.require(live.bytes())?;
        words[word::TABLE].store(live.word.0, Ordering::Release);
        Ok(Self {
            geometry,
            live,
            phase: Phase::Steady,
            len: 0,
            sequence: 0,
            removals: 0,
            resizes: 0,
            was_denied_memory: false,
            filled: FilledBlocks::new(geometry.huge_page_bytes),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn prefetch(&self, words: &[AtomicU64], hash: Hash) {
        self.prefetch_bucket(words, hash.position().home(self.live.buckets()));
    }

    pub(crate) fn prefetch_bucket(&self, words: &[AtomicU64], bucket: usize) {
        self.live.prefetch(words, bucket);
    }

    #[inline]
    pub(crate) fn find(&self, words: &[AtomicU64], key: &Key<'_>) -> Option<Found> {
        self.find_by(words, key.hash, |offset| {
            Item::at(words, offset).is_some_and(|item| item.has_key(item.shape(), key))
        })
    }

    /// The item of the first entry with this hash, whose key has not been compared.
    pub(crate) fn likely_offset(&self, words: &[AtomicU64], hash: Hash) -> Option<Offset> {
        self.find_by(words, hash, |_| true).map(|found| found.offset)
    }

    /// The entry of an item that is known to be in the index.
    pub(crate) fn locate(&self, words: &[AtomicU64], hash: Hash, offset: Offset) -> Found {
        self.find_by(words, hash, |other| other == offset).expect("every live item has a slot")
    }

    #[inline(always)]
    fn find_by(
        &self,
        words: &[AtomicU64],
        hash: Hash,
        is_wanted: impl Fn(Offset) -> bool,
    ) -> Option<Found> {
        let (address, offset) = self.live.find(words, hash.position(), hash.tag(), is_wanted)?;
        Some(Found { address, hash, offset })
    }

    /// The key must be absent, and [`Index::step_before_insert`] must have run.
    pub(crate) fn insert(&mut self, words: &[AtomicU64], hash: Hash, offset: Offset) {
        let slot = Slot::new(hash.position(), offset);
        let address = self.live.insert(words, hash.tag(), slot);
        if let Phase::Copying { next, copied, .. } = &mut self.phase
            && address.bucket < *copied
        {
            next.insert(words, hash.tag(), slot);
        }
        self.len += 1;
    }

    #[inline]
    pub(crate) fn swing(&mut self, words: &[AtomicU64], found: Found, to: Offset) {
        let slot = Slot::new(found.hash.position(), to);
        self.change(words, found, |table, address, sequence| {
            table.swing(words, address, slot, sequence)
        });
    }

    pub(crate) fn remove(&mut self, words: &[AtomicU64], found: Found) {
        let position = found.hash.position();
        self.change(words, found, |table, address, sequence| {
            table.remove(words, address, position, sequence)
        });
        self.len -= 1;
        self.removals += 1;
    }

    /// Makes reads of this entry that are under way start again.
    pub(crate) fn bump(&mut self, words: &[AtomicU64], found: Found) {
        self.change(words, found, |table, address, sequence| table.bump(words, address, sequence));
    }

    /// Applies a change to every copy of an entry.
    #[inline]
    fn change(
        &mut self,
        words: &[AtomicU64],
        found: Found,
        apply: impl Fn(&mut Table, SlotAddress, u64),
    ) {
        self.sequence += 1;
        apply(&mut self.live, found.address, self.sequence);
        if let Phase::Copying { next, copied, .. } = &mut self.phase
            && found.address.bucket < *copied
        {
            let (address, _) = next
                .find(words, found.hash.position(), found.hash.tag(), |other| other == found.offset)
                .expect("entries of copied buckets are in both tables");
            apply(next, address, self.sequence);
        }
    }

    /// Visits the entries from the cursor to the end of its bucket's range or its stripe, and returns
    /// the next cursor. Zero stands for the start and the end.
    pub(crate) fn scan(&self, words: &[AtomicU64], cursor: u64, visit: impl FnMut(Offset)) -> u64 {
        let Some(cursor) = self.cursor(cursor) else { return 0 };
        let home = cursor.position.home(self.live.buckets());
        let slots = self.live.entries_from(words, home);
        slots
            .filter(|slot| cursor.has_ahead(slot.position()))
            .filter_map(Slot::offset)
            .for_each(visit);
        self.after(cursor).map_or(0, Cursor::to_number)
    }

    /// The buckets at which the steps of a scan from this cursor start.
    pub(crate) fn homes_of_scan(&self, cursor: u64) -> impl Iterator<Item = usize> {
        let cursors = std::iter::successors(self.cursor(cursor), |&cursor| self.after(cursor));
        cursors.map(|cursor| cursor.position.home(self.live.buckets()))
    }

    pub(crate) fn items_in(
        &self,
        words: &[AtomicU64],
        bucket: usize,
    ) -> impl Iterator<Item = Offset> {
        self.live.entries_in(words, bucket).filter_map(|(_, slot)| slot.offset())
    }

    fn cursor(&self, number: u64) -> Option<Cursor> {
        match number {
            0 => Some(Cursor::first(self.live.buckets(), self.removals)),
            _ => Cursor::from_number(number, self.max_buckets()),
        }
    }

    fn after(&self, cursor: Cursor) -> Option<Cursor> {
        let buckets = self.live.buckets();
        cursor.advance(Position::first_in(cursor.position.home(buckets) + 1, buckets))
    }

    /// Whether an item must go before a key with this hash is inserted: its part of the table is
    /// crowded, and the table cannot grow.
    #[inline]
    pub(crate) fn is_crowded_at(&self, hash: Hash) -> bool {
        let density = &self.live.density;
        density.is_crowded()
            && !self.can_spread()
            && density.is_crowded_at(hash.position().home(self.live.buckets()))
    }

    /// An item in that part of the table that `may_go`.
    pub(crate) fn neighbour(
        &self,
        words: &[AtomicU64],
        hash: Hash,
        may_go: impl Fn(Offset) -> bool,
    ) -> Option<Offset> {
        let buckets = self.live.buckets();
        let home = hash.position().home(buckets);
        let first = home - home % GROUP_BUCKETS;
        let group = (home..buckets.min(first + GROUP_BUCKETS)).chain(first..home);
        let slots = group.flat_map(|home| self.live.entries_from(words, home));
        slots.filter_map(Slot::offset).find(|&offset| may_go(offset))
    }

    /// Where the live table lies.
    pub(crate) fn live_bytes(&self) -> Range<usize> {
        self.live.bytes()
    }

    pub(crate) fn report(&self) -> IndexReport {
        IndexReport {
            slots: self.live.buckets() * bucket::SLOTS,
            entries: self.len,
            load: self.len as f64 / (self.live.buckets() * bucket::SLOTS) as f64,
            probe_lengths: self.live.probe_lengths.into(),
            resizes: self.resizes,
            resizing: !matches!(self.phase, Phase::Steady),
        }
    }
}

fn table_for(geometry: &Geometry, word: TableWord) -> Table {
    Table::new(word, geometry.index_side(word.side()).start / 8)
}
