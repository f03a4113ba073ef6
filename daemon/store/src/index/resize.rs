//! When and how the table changes size.
//!
//! Readers only ever see one table. A resize copies it to the other side a few buckets at a time,
//! applying each write to both, switches with one store, and then punches the old one.

use std::ops::Range;

use localcached_shm_layout::bucket;
use localcached_shm_layout::header::word;
use localcached_shm_layout::sync::{AtomicU64, Ordering, Safeguard};

use super::table::Table;
use super::{Index, table_for};
use crate::segment::Segment;

/// The table grows by half once it holds this many entries a bucket, of six slots.
const GROW_AT_PER_BUCKET: usize = 4;
/// A table that is no larger than this, nor than a thousandth of the budget, grows at half that.
/// The few reads that overflow their bucket take much of a small cache's time.
const SPARSE_UP_TO_BUCKETS: usize = 1024;
/// That thousandth, as a share of the largest table, which is half the budget.
const SPARSE_SHARE: usize = 512;
/// It shrinks to two fifths of its size once it holds fewer than this many.
const SHRINK_AT_PER_BUCKET: usize = 1;
/// Crowding alone grows a table to this share of the largest, which a cache full of the smallest
/// entries would about need.
const CROWDED_SHARE: usize = 2;
/// Buckets of a resize that each insertion does, so that it ends long before the table fills.
const BUCKETS_PER_INSERT: usize = 16;
/// Once a group is full, a resize ends within this many insertions, since all may land in one bucket,
const HURRIED_INSERTS: usize = 32;
/// and each of them does at least this many buckets.
const HURRIED_BUCKETS_PER_INSERT: usize = 1024;
/// A step punches this many buckets for each that it would copy, since punching is cheaper.
const PUNCHED_PER_COPIED: usize = 8;

#[derive(Debug)]
pub(super) enum Phase {
    Steady,
    /// The live table's first `copied` buckets are also in `next`, whose first `populated` bytes and
    /// last page have memory.
    Copying {
        next: Table,
        copied: usize,
        populated: usize,
    },
    /// These bytes of a table that is no longer needed are still resident.
    Punching(Range<usize>),
}

impl Index {
    /// The most entries that the index can come to take.
    pub(crate) fn max_len(&self) -> usize {
        if self.was_denied_memory {
            self.live.buckets() * (bucket::SLOTS - 1)
        } else {
            self.max_buckets() * GROW_AT_PER_BUCKET
        }
    }

    /// Whether a larger table is on its way to a crowded one.
    pub(super) fn can_spread(&self) -> bool {
        !self.was_denied_memory && self.live.buckets() < self.max_buckets() / CROWDED_SHARE
    }

    /// Lets a resize that the kernel had no memory for be tried again.
    pub(crate) fn retry_resize(&mut self) {
        self.was_denied_memory = false;
    }

    /// The share of a resize that must be done before each insertion.
    #[inline]
    pub(crate) fn step_before_insert(&mut self, segment: &Segment) {
        let buckets = if self.live.density.has_full_group() {
            HURRIED_BUCKETS_PER_INSERT.max(self.live.buckets() / HURRIED_INSERTS)
        } else {
            BUCKETS_PER_INSERT
        };
        self.step(segment, buckets);
    }

    /// A step, if the table is far larger than its entries need.
    pub(crate) fn step_if_oversized(&mut self, segment: &Segment, buckets: usize) -> bool {
        (self.is_oversized() || matches!(self.phase, Phase::Punching(_)))
            && self.step(segment, buckets)
    }

    /// Does up to `buckets` buckets' worth of resizing. Returns false if there is none to do.
    #[inline]
    pub(crate) fn step(&mut self, segment: &Segment, buckets: usize) -> bool {
        match &mut self.phase {
            Phase::Steady => {
                let Some(size) = self.better_size(self.len) else { return false };
                let next = table_for(&self.geometry, self.live.word.successor(size));
                self.phase = Phase::Copying { next, copied: 0, populated: 0 };
            }
            Phase::Copying { .. } => self.copy(segment, buckets),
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

    /// Copies more of the live table, or gives the copy up.
    fn copy(&mut self, segment: &Segment, buckets: usize) {
        let Phase::Copying { next, copied, populated } = &mut self.phase else { return };
        let (live, bytes, page_bytes) = (&self.live, next.bytes(), self.geometry.page_bytes);
        let end = (*copied + buckets).min(live.buckets());
        let reached = bytes_reached(live, next, end, page_bytes);
        // Entries that wrapped around the table's end are among the first to be copied.
        let has_last_page = *populated > 0
            || reached == bytes.len()
            || segment.populate(bytes.end - page_bytes..bytes.end);
        self.was_denied_memory =
            !(has_last_page && segment.populate(bytes.start + *populated..bytes.start + reached));
        let would_crowd = next.buckets() < live.buckets() && !live.density.allows_shrinking();
        if self.was_denied_memory || would_crowd {
            // No reader has seen it, so it needs no switch. Only its populated part is slow to punch.
            segment.punch(bytes.start + *populated..bytes.end);
            self.phase = Phase::Punching(bytes.start..bytes.start + *populated);
            return;
        }
        for index in *copied..end {
            for (tag, slot) in live.entries_in(segment.words(), index) {
                next.insert(segment.words(), tag, slot);
            }
        }
        (*copied, *populated) = (end, reached);
        if end == live.buckets() {
            self.switch(segment.words());
        }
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

    #[inline]
    fn is_oversized(&self) -> bool {
        self.len < self.live.buckets() * SHRINK_AT_PER_BUCKET
            && self.live.density.allows_shrinking()
    }

    #[inline]
    fn better_size(&self, len: usize) -> Option<usize> {
        let buckets = self.live.buckets();
        let per_page = self.geometry.page_bytes / bucket::BYTES;
        // A table of one page doubles, and from half the load it would be due to shrink at once.
        let is_sparse = buckets > per_page
            && buckets <= SPARSE_UP_TO_BUCKETS.min(self.max_buckets() / SPARSE_SHARE);
        let grow_at = if is_sparse { GROW_AT_PER_BUCKET / 2 } else { GROW_AT_PER_BUCKET };
        let larger = buckets + buckets.div_ceil(2);
        let wanted = if len >= buckets * grow_at {
            larger
        } else if self.live.density.is_crowded() && self.can_spread() {
            larger.min(self.max_buckets() / CROWDED_SHARE)
        } else if self.is_oversized() {
            buckets * 2 / 5
        } else {
            return None;
        };
        let size = wanted.max(1).next_multiple_of(per_page).min(self.max_buckets());
        (size != buckets && !self.was_denied_memory).then_some(size)
    }

    pub(super) fn max_buckets(&self) -> usize {
        self.geometry.index_side(0).len() / bucket::BYTES
    }

    /// The memory that the index takes.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        let other = match &self.phase {
            Phase::Steady => 0,
            Phase::Copying { next, populated, .. } => {
                (populated + 2 * self.geometry.page_bytes).min(next.bytes().len())
            }
            Phase::Punching(left) => left.len(),
        };
        self.live_bytes().len() + other
    }

    /// The part of that which a resize is using, and will give back.
    pub(crate) fn resize_bytes(&self) -> usize {
        self.bytes() - self.live_bytes().len()
    }

    /// The memory that a larger table has yet to take, if one is being made or one more entry calls
    /// for it.
    pub(crate) fn bytes_to_grow(&self) -> usize {
        let buckets = match &self.phase {
            Phase::Copying { next, .. } => Some(next.buckets()),
            Phase::Steady | Phase::Punching(_) => self.better_size(self.len + 1),
        };
        let larger = buckets.filter(|&buckets| buckets > self.live.buckets());
        larger.map_or(0, |buckets| (buckets * bucket::BYTES).saturating_sub(self.resize_bytes()))
    }

    /// Punches the pages that late readers brought back by touching a table after its end.
    pub(crate) fn punch_unused(&self, segment: &Segment) {
        segment.punch(self.live_bytes().end..self.geometry.index_side(self.live.word.side()).end);
        if matches!(self.phase, Phase::Steady) {
            segment.punch(self.geometry.index_side(1 - self.live.word.side()));
        }
    }
}

/// The pages of `next` that the entries of the first `copied` buckets of `live` go into, with
/// room for them to overflow.
fn bytes_reached(live: &Table, next: &Table, copied: usize, page_bytes: usize) -> usize {
    let homes = next.buckets() * copied / live.buckets() * bucket::BYTES;
    (homes + page_bytes).next_multiple_of(page_bytes).min(next.bytes().len())
}
