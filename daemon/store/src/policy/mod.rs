//! Which entry to evict: S3-FIFO (Yang et al., SOSP 2023), over all size classes together.
//!
//! A new key waits in a short probation queue. If it is read twice there, or if it comes back soon
//! after being evicted from there, it joins the main queue, where each read buys it another round.
//!
//! Under [`Eviction::Volatile`], entries without a deadline are in a third queue, *kept*, so that no
//! search passes them twice. A change of mode moves nothing at once: searches set aside the entries
//! that they may no longer take, and under [`Eviction::All`] the kept queue is the main queue's old end.

mod ghost;
mod mode;
mod queue;

use std::ops::{Add, Sub};

use localcached_shm_layout::Offset;
use localcached_shm_layout::item::{Item, Marks};
use localcached_shm_layout::key::Hash;
use localcached_shm_layout::sync::AtomicU64;

use self::ghost::Ghost;
pub use self::mode::Eviction;
use self::queue::Queue;
use crate::index::Found;
use crate::items::{item_at, page_bytes_of};
use crate::slabs::{ChunkState, Slabs};

/// The probation queue is drained while it holds more than one part in this many of the cache.
const PROBATION_SHARE: usize = 10;
/// What an item takes besides its chunk: a node, and its share of the index.
const ITEM_OVERHEAD_BYTES: usize = 28;
/// An entry this many times the mean size cannot save reads up for later rounds. Each round that it
/// sat out unread would push out the many small entries that had come to replace it.
const LARGE: usize = 8;
/// A ghost queue is too large for what the cache holds at one part in this many of that.
const MAX_GHOST_SHARE: usize = 6;
/// Evicting an entry frees, besides its chunk, at most about this much of the index and bookkeeping,
const MOST_OVERHEAD_BYTES: usize = 64;
/// and one part in this many of its size for the records of its slab.
const SLAB_RECORD_SHARE: usize = 16;

/// What the queues are sized in: whichever the cache has run out of.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Measure {
    Keys,
    Bytes,
}

impl Measure {
    fn of(self, weight: Weight) -> usize {
        match self {
            Self::Keys => weight.keys,
            Self::Bytes => weight.bytes + weight.keys * ITEM_OVERHEAD_BYTES,
        }
    }
}

/// Some entries, by both measures.
#[derive(Clone, Copy, Debug, Default)]
struct Weight {
    keys: usize,
    bytes: usize,
}

impl Add for Weight {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { keys: self.keys + other.keys, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Weight {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { keys: self.keys - other.keys, bytes: self.bytes - other.bytes }
    }
}

/// How much use takes an item from probation to the main queue.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Promotion {
    /// For shrinking, where what matters is that nothing read goes before what never was.
    AfterOneRead = 1,
    /// The usual rule, since many keys are read once after they are written and never again.
    AfterTwoReads = 2,
}

/// The queues of live entries, linked through their nodes, and the ghost queue of evicted keys.
/// It only chooses: the store removes the entries.
#[derive(Debug)]
pub(crate) struct Policy {
    pub(crate) mode: Eviction,
    probation: Queue,
    main: Queue,
    /// None of its entries has a deadline.
    kept: Queue,
    ghost: Ghost,
}

impl Policy {
    pub(crate) fn new(max_memory: usize, max_keys: Option<usize>) -> Self {
        Self {
            mode: Eviction::All,
            probation: Queue::new(ChunkState::Probation),
            main: Queue::new(ChunkState::Main),
            kept: Queue::new(ChunkState::Kept),
            ghost: Ghost::new(max_memory, max_keys),
        }
    }

    #[inline]
    pub(crate) fn bookkeeping_bytes(&self) -> usize {
        self.ghost.bytes()
    }

    #[inline]
    pub(crate) fn admit(&mut self, slabs: &mut Slabs, offset: Offset, hash: Hash) {
        let queue = if self.ghost.take(hash) { &mut self.main } else { &mut self.probation };
        queue.push(slabs, offset);
    }

    #[inline]
    pub(crate) fn replace(&mut self, slabs: &mut Slabs, old: Offset, new: Offset) {
        self.queue_of(slabs, old).replace(slabs, old, new);
    }

    pub(crate) fn remove(&mut self, slabs: &mut Slabs, offset: Offset) {
        self.queue_of(slabs, offset).remove(slabs, offset);
    }

    /// Moves an item into the kept queue or out of it, if its deadline calls for that. Its pages must
    /// not have been weighed yet.
    #[inline]
    pub(crate) fn requeue(&mut self, slabs: &mut Slabs, offset: Offset, has_deadline: bool) {
        let may_move =
            if has_deadline { self.kept.oldest.is_some() } else { self.mode == Eviction::Volatile };
        if may_move && has_deadline == (slabs.node(offset).state == ChunkState::Kept) {
            self.remove(slabs, offset);
            if has_deadline { &mut self.probation } else { &mut self.kept }.push(slabs, offset);
        }
    }

    /// An upper estimate of the memory that would be freed by evicting all that may go but `protected`.
    pub(crate) fn most_freed(
        &self,
        words: &[AtomicU64],
        slabs: &Slabs,
        protected: Option<Offset>,
    ) -> usize {
        let mut weight =
            if self.mode == Eviction::None { Weight::default() } else { self.weight() };
        if let Some(offset) = protected.filter(|&it| self.mode.allows(item_at(words, it))) {
            let bytes = slabs.fit_at(offset).chunk_bytes + page_bytes_of(item_at(words, offset));
            weight = weight - Weight { keys: 1, bytes };
        }
        let Weight { keys, bytes } = weight;
        bytes + bytes / SLAB_RECORD_SHARE + keys * MOST_OVERHEAD_BYTES + self.ghost.bytes()
    }

    /// Adds the memory of a hash's pages to the weight of its queue, or takes it away.
    pub(crate) fn weigh_pages(
        &mut self,
        slabs: &Slabs,
        offset: Offset,
        bytes: usize,
        apply: fn(usize, usize) -> usize,
    ) {
        let queue = self.queue_of(slabs, offset);
        queue.weight.bytes = apply(queue.weight.bytes, bytes);
    }

    /// Notes that the item is about to be evicted.
    pub(crate) fn note_eviction(
        &mut self,
        slabs: &Slabs,
        item: Item<'_>,
        found: Found,
        measure: Measure,
    ) {
        if slabs.node(found.offset).state == ChunkState::Probation {
            let bytes = slabs.fit_at(found.offset).chunk_bytes + page_bytes_of(item);
            let cache = measure.of(self.weight());
            self.ghost.remember(found.hash, bytes, measure, cache - cache / PROBATION_SHARE);
        }
    }

    /// Frees part of a ghost queue that is far too large for what the cache now holds. False if it
    /// is not.
    pub(crate) fn shrink_ghost(&mut self) -> bool {
        let is_too_large = self.ghost.bytes() > Measure::Bytes.of(self.weight()) / MAX_GHOST_SHARE;
        if is_too_large {
            self.ghost.clear_some();
        }
        is_too_large
    }

    /// The next item to evict, other than `protected`. Each item that gets another round, or is set
    /// aside, uses up one of `skips_left`; when none is left, the answer is `None`.
    pub(crate) fn victim(
        &mut self,
        words: &[AtomicU64],
        slabs: &mut Slabs,
        protected: Option<Offset>,
        (measure, promotion): (Measure, Promotion),
        skips_left: &mut usize,
    ) -> Option<Offset> {
        while *skips_left > 0 {
            let offset = self.next_in_line(slabs, protected, measure)?;
            let item = item_at(words, offset);
            let heat = item.marks().heat();
            let page_bytes = page_bytes_of(item);
            let Weight { keys, bytes } = self.weight();
            let is_large = (slabs.fit_at(offset).chunk_bytes + page_bytes) / LARGE * keys > bytes;
            let may_go = self.mode.allows(item);
            let cooled = match slabs.node(offset).state {
                _ if !may_go => heat,
                ChunkState::Probation if heat >= promotion as u8 => 0,
                ChunkState::Main | ChunkState::Kept if heat > 0 && is_large => 0,
                ChunkState::Main | ChunkState::Kept if heat > 0 => heat - 1,
                _ => return Some(offset),
            };
            set_heat(item, cooled);
            self.weigh_pages(slabs, offset, page_bytes, usize::wrapping_sub);
            self.remove(slabs, offset);
            let queue = if may_go { &mut self.main } else { &mut self.kept };
            queue.push(slabs, offset);
            queue.weight.bytes += page_bytes;
            *skips_left -= 1;
        }
        None
    }

    /// The item that would be looked at next, however hot. `None` if there is only `protected`.
    /// After a change of mode, it may be one that must stay.
    pub(crate) fn next_in_line(
        &self,
        slabs: &Slabs,
        protected: Option<Offset>,
        measure: Measure,
    ) -> Option<Offset> {
        let oldest = |queue: &Queue| match queue.oldest {
            Some(oldest) if Some(oldest) == protected => slabs.node(oldest).newer(),
            oldest => oldest,
        };
        let probation_first =
            measure.of(self.probation.weight) * PROBATION_SHARE > measure.of(self.weight());
        let main = || match self.mode {
            Eviction::All => oldest(&self.kept).or_else(|| oldest(&self.main)),
            _ => oldest(&self.main),
        };
        match self.mode {
            Eviction::None => None,
            _ if probation_first => oldest(&self.probation).or_else(main),
            _ => main().or_else(|| oldest(&self.probation)),
        }
    }

    /// The entries that a search may come to.
    fn weight(&self) -> Weight {
        let kept = if self.mode == Eviction::All { self.kept.weight } else { Weight::default() };
        self.probation.weight + self.main.weight + kept
    }

    #[inline(always)]
    fn queue_of(&mut self, slabs: &Slabs, offset: Offset) -> &mut Queue {
        match slabs.node(offset).state {
            ChunkState::Main => &mut self.main,
            ChunkState::Kept => &mut self.kept,
            _ => &mut self.probation,
        }
    }
}

/// Counts one read of an item.
#[inline]
pub(crate) fn count_read(item: Item<'_>) {
    let heat = item.marks().heat();
    if heat < Marks::MAX_HEAT {
        set_heat(item, heat + 1);
    }
}

fn set_heat(item: Item<'_>, heat: u8) {
    item.set_marks(Marks::new(item.marks().deadline(), heat));
}
