//! The index: the table that readers probe, and its replacement while it is resized.
//!
//! Readers only ever see one table. A resize copies it to the other side a few buckets at a time,
//! applying each write to both, switches with one store, and then punches the old one.

mod table;

use std::ops::Range;

use localcached_shm_layout::Offset;
use localcached_shm_layout::bucket::{self, Slot};
use localcached_shm_layout::header::{TableWord, word};
use localcached_shm_layout::item::Item;
use localcached_shm_layout::key::{Hash, Key, Position};
use localcached_shm_layout::sync::{AtomicU64, Ordering, Safeguard};

use self::table::Table;
pub(crate) use self::table::{PROBE_LENGTHS, Place};
use crate::blocks::Filled;
use crate::geometry::Geometry;
use crate::report::IndexReport;
use crate::segment::Segment;

/// The table grows by half once it holds this many entries a bucket, of six slots.
const GROW_AT_PER_BUCKET: usize = 4;
/// A table that is no larger than this, nor than a thousandth of the budget, grows at half that.
/// The few reads that overflow their bucket take much of a small cache's time.
const SPARSE_UP_TO_BUCKETS: usize = 1024;
/// That thousandth, as a share of the largest table, which is half the budget.
const SPARSE_SHARE: usize = 512;
/// It shrinks, to two fifths of its size or less, once it holds fewer than this many.
const SHRINK_AT_PER_BUCKET: usize = 1;
/// A step punches this many buckets for each that it would copy, since punching is cheaper.
const PUNCHED_PER_COPIED: usize = 8;

/// An entry in the live table. Valid until the index next changes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    place: Place,
    pub(crate) hash: Hash,
    pub(crate) offset: Offset,
}

#[derive(Debug)]
enum Phase {
    Steady,
    /// The live table's first `copied` buckets are also in `next`.
    Copying {
        next: Table,
        copied: usize,
    },
    /// These bytes of the previous table are still resident.
    Punching(Range<usize>),
}

#[derive(Debug)]
pub(crate) struct Index {
    geometry: Geometry,
    live: Table,
    phase: Phase,
    len: usize,
    /// The source of every bucket's sequence, so that none ever repeats.
    sequence: u64,
    resizes: u64,
    pub(crate) filled: Filled,
}

impl Index {
    pub(crate) fn new(words: &[AtomicU64], geometry: Geometry) -> Self {
        for side in 0..2 {
            let base = geometry.index_side(side).start / 8;
            words[word::INDEX_BASES + side].store(base as u64, Ordering::Relaxed);
        }
        let live = table_for(&geometry, TableWord::first(geometry.page_bytes / bucket::BYTES));
        words[word::TABLE].store(live.word.0, Ordering::Release);
        Self {
            geometry,
            live,
            phase: Phase::Steady,
            len: 0,
            sequence: 0,
            resizes: 0,
            filled: Filled::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The most entries that the largest table takes.
    pub(crate) fn max_len(&self) -> usize {
        self.max_buckets() * GROW_AT_PER_BUCKET
    }

    pub(crate) fn prefetch(&self, words: &[AtomicU64], hash: Hash) {
        self.live.prefetch(words, hash);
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

    #[inline]
    fn find_by(
        &self,
        words: &[AtomicU64],
        hash: Hash,
        is_wanted: impl Fn(Offset) -> bool,
    ) -> Option<Found> {
        let (place, offset) = self.live.find(words, hash.position(), hash.tag(), is_wanted)?;
        Some(Found { place, hash, offset })
    }

    /// The key must be absent, and [`Index::step`] must run between insertions.
    pub(crate) fn insert(&mut self, words: &[AtomicU64], hash: Hash, offset: Offset) {
        let slot = Slot::new(hash.position(), offset);
        let place = self.live.insert(words, hash.tag(), slot);
        if let Phase::Copying { next, copied } = &mut self.phase
            && place.bucket < *copied
        {
            next.insert(words, hash.tag(), slot);
        }
        self.len += 1;
    }

    pub(crate) fn swing(&mut self, words: &[AtomicU64], found: Found, to: Offset) {
        let slot = Slot::new(found.hash.position(), to);
        self.change(words, found, |table, place, sequence| {
            table.swing(words, place, slot, sequence)
        });
    }

    pub(crate) fn remove(&mut self, words: &[AtomicU64], found: Found) {
        let position = found.hash.position();
        self.change(words, found, |table, place, sequence| {
            table.remove(words, place, position, sequence)
        });
        self.len -= 1;
    }

    /// Makes reads of this entry that are under way start again.
    pub(crate) fn bump(&mut self, words: &[AtomicU64], found: Found) {
        self.change(words, found, |table, place, sequence| table.bump(words, place, sequence));
    }

    /// Applies a change to every copy of an entry.
    #[inline]
    fn change(
        &mut self,
        words: &[AtomicU64],
        found: Found,
        apply: impl Fn(&mut Table, Place, u64),
    ) {
        self.sequence += 1;
        apply(&mut self.live, found.place, self.sequence);
        if let Phase::Copying { next, copied } = &mut self.phase
            && found.place.bucket < *copied
        {
            let (place, _) = next
                .find(words, found.hash.position(), found.hash.tag(), |other| other == found.offset)
                .expect("entries of copied buckets are in both tables");
            apply(next, place, self.sequence);
        }
    }

    /// Visits the entries from `from` to the end of its bucket's range, and returns where the next
    /// range starts.
    pub(crate) fn scan(
        &self,
        words: &[AtomicU64],
        from: Position,
        visit: impl FnMut(Offset),
    ) -> Option<Position> {
        let home = from.home(self.live.buckets());
        let slots = self.live.entries_from(words, home).filter(|slot| slot.position() >= from);
        slots.filter_map(Slot::offset).for_each(visit);
        Position::first_in(home + 1, self.live.buckets())
    }

    /// Does up to `buckets` buckets' worth of resizing. Returns false if there is none to do.
    #[inline]
    pub(crate) fn step(&mut self, segment: &Segment, buckets: usize) -> bool {
        match &mut self.phase {
            Phase::Steady => {
                let Some(size) = self.better_size() else { return false };
                let next = table_for(&self.geometry, self.live.word.successor(size));
                self.phase = Phase::Copying { next, copied: 0 };
            }
            Phase::Copying { next, copied } => {
                let end = (*copied + buckets).min(self.live.buckets());
                for index in *copied..end {
                    for (tag, slot) in self.live.entries_in(segment.words(), index) {
                        next.insert(segment.words(), tag, slot);
                    }
                }
                *copied = end;
                if end == self.live.buckets() {
                    self.switch(segment.words());
                }
            }
            Phase::Punching(left) => {
                let bytes = buckets * PUNCHED_PER_COPIED * bucket::BYTES;
                let end =
                    left.end.min(left.start + bytes.next_multiple_of(self.geometry.page_bytes));
                segment.punch(left.start..end);
                left.start = end;
                if Range::is_empty(left) {
                    self.phase = Phase::Steady;
                }
            }
        }
        true
    }

    /// A step, if the table is far larger than its entries need.
    pub(crate) fn step_if_oversized(&mut self, segment: &Segment, buckets: usize) -> bool {
        let oversized = self.len < self.live.buckets() * SHRINK_AT_PER_BUCKET;
        (oversized || matches!(self.phase, Phase::Punching(_))) && self.step(segment, buckets)
    }

    fn switch(&mut self, words: &[AtomicU64]) {
        let punching = Phase::Punching(self.live_bytes());
        if let Phase::Copying { next, .. } = std::mem::replace(&mut self.phase, punching) {
            self.live = next;
        }
        // Release, paired with `Safeguard::SeeSlots`.
        words[word::TABLE].store(self.live.word.0, Ordering::Release);
        Safeguard::BeforePunch.fence();
        self.resizes += 1;
        self.filled.note(self.live_bytes());
    }

    /// Where the live table lies.
    pub(crate) fn live_bytes(&self) -> Range<usize> {
        let start = self.geometry.index_side(self.live.word.side()).start;
        start..start + self.live.buckets() * bucket::BYTES
    }

    #[inline]
    fn better_size(&self) -> Option<usize> {
        let buckets = self.live.buckets();
        let per_page = self.geometry.page_bytes / bucket::BYTES;
        // A table of one page doubles, and from half the load it would be due to shrink at once.
        let is_sparse = buckets > per_page
            && buckets <= SPARSE_UP_TO_BUCKETS.min(self.max_buckets() / SPARSE_SHARE);
        let grow_at = if is_sparse { GROW_AT_PER_BUCKET / 2 } else { GROW_AT_PER_BUCKET };
        let wanted = if self.len >= buckets * grow_at {
            buckets + buckets.div_ceil(2)
        } else if self.len < buckets * SHRINK_AT_PER_BUCKET {
            // Insertions made during the copy must fit too, and their number follows the old size.
            (self.len * 2 / 5).max(buckets / 8)
        } else {
            return None;
        };
        let size = wanted.max(1).next_multiple_of(per_page).min(self.max_buckets());
        (size != buckets).then_some(size)
    }

    fn max_buckets(&self) -> usize {
        self.geometry.index_side(0).len() / bucket::BYTES
    }

    /// The memory that the index takes. A table is filled from its start, page by page.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        let other = match &self.phase {
            Phase::Steady => 0,
            Phase::Copying { next, copied } => {
                let filled = next.buckets() * copied / self.live.buckets() * bucket::BYTES;
                (filled + 2 * self.geometry.page_bytes).min(next.buckets() * bucket::BYTES)
            }
            Phase::Punching(left) => left.len(),
        };
        self.live.buckets() * bucket::BYTES + other
    }

    /// Punches the pages that late readers brought back by touching a table after its end.
    pub(crate) fn punch_unused(&self, segment: &Segment) {
        segment.punch(self.live_bytes().end..self.geometry.index_side(self.live.word.side()).end);
        if matches!(self.phase, Phase::Steady) {
            segment.punch(self.geometry.index_side(1 - self.live.word.side()));
        }
    }

    pub(crate) fn report(&self) -> IndexReport {
        IndexReport {
            slots: self.live.buckets() * bucket::SLOTS,
            entries: self.len,
            probe_lengths: self.live.probe_lengths,
            resizes: self.resizes,
            resizing: !matches!(self.phase, Phase::Steady),
        }
    }
}

fn table_for(geometry: &Geometry, word: TableWord) -> Table {
    Table::new(word, geometry.index_side(word.side()).start / 8)
}
