//! Which entry to evict: S3-FIFO (Yang et al., SOSP 2023), over all size classes together.
//!
//! A new key waits in a short probation queue. If it is read twice there, or if it comes back soon
//! after being evicted from there, it joins the main queue, where each read buys it another round.

mod ghost;
mod queue;

use localcached_shm_layout::Offset;
use localcached_shm_layout::item::{Item, Marks};
use localcached_shm_layout::key::Hash;
use localcached_shm_layout::sync::AtomicU64;

use self::ghost::Ghost;
use self::queue::Queue;
use crate::hash::page_bytes_of;
use crate::slabs::{Slabs, State};
use crate::store::item_at;

/// The probation queue is drained while it holds more than one part in this many of the cache.
const PROBATION_SHARE: usize = 10;
/// As much of a new ghost as one write can make room for without a long wait.
const UNFORESEEN_BYTES: usize = 64 << 10;

/// How much use takes an item from probation to the main queue.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Promotion {
    /// For shrinking, where what matters is that nothing read goes before what never was.
    AfterOneRead = 1,
    /// The usual rule, since many keys are read once after they are written and never again.
    AfterTwoReads = 2,
}

#[derive(Debug)]
pub(crate) struct Policy {
    probation: Queue,
    main: Queue,
    ghost: Ghost,
}

impl Policy {
    pub(crate) fn new() -> Self {
        Self {
            probation: Queue::new(State::Probation),
            main: Queue::new(State::Main),
            ghost: Ghost::default(),
        }
    }

    /// The ghost is made all at once, so most of it is counted before there is one. Otherwise the
    /// write that first evicts would have to make room for it too.
    #[inline]
    pub(crate) fn bookkeeping_bytes(&self) -> usize {
        let foreseen = Ghost::bytes_for(self.ghost_keys()).saturating_sub(UNFORESEEN_BYTES);
        self.ghost.bytes().max(foreseen)
    }

    #[inline]
    fn ghost_keys(&self) -> usize {
        self.len() - self.len() / PROBATION_SHARE
    }

    #[inline]
    pub(crate) fn admit(&mut self, slabs: &mut Slabs, offset: Offset, hash: Hash) {
        let queue = if self.ghost.take(hash) { &mut self.main } else { &mut self.probation };
        queue.push(slabs, offset);
    }

    pub(crate) fn replace(&mut self, slabs: &mut Slabs, old: Offset, new: Offset) {
        self.queue_of(slabs, old).replace(slabs, old, new);
    }

    pub(crate) fn remove(&mut self, slabs: &mut Slabs, offset: Offset) {
        self.queue_of(slabs, offset).remove(slabs, offset);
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
        queue.bytes = apply(queue.bytes, bytes);
    }

    /// Notes that the item is about to be evicted.
    pub(crate) fn note_eviction(&mut self, slabs: &Slabs, offset: Offset, hash: Hash) {
        if slabs.node(offset).state == State::Probation {
            self.ghost.fit(self.ghost_keys());
            self.ghost.remember(hash);
        }
    }

    /// Lets go of a ghost that is far too large for what the cache now holds.
    pub(crate) fn shrink_ghost(&mut self) {
        if self.ghost.bytes() > 8 * self.len() {
            self.ghost = Ghost::default();
        }
    }

    /// The next item to evict, other than `spared`. Each item that gets another round uses up one
    /// unit of `patience`; when none is left, the answer is `None`.
    pub(crate) fn victim(
        &mut self,
        words: &[AtomicU64],
        slabs: &mut Slabs,
        spared: Option<Offset>,
        promotion: Promotion,
        patience: &mut usize,
    ) -> Option<Offset> {
        while *patience > 0 {
            let offset = self.next_in_line(slabs, spared)?;
            let item = item_at(words, offset);
            let heat = item.marks().heat();
            let cooled = match slabs.node(offset).state {
                State::Probation if heat >= promotion as u8 => 0,
                State::Main if heat > 0 => heat - 1,
                _ => return Some(offset),
            };
            set_heat(item, cooled);
            let page_bytes = page_bytes_of(item);
            self.weigh_pages(slabs, offset, page_bytes, usize::wrapping_sub);
            self.remove(slabs, offset);
            self.main.push(slabs, offset);
            self.main.bytes += page_bytes;
            *patience -= 1;
        }
        None
    }

    /// The item that would be looked at next, however hot. `None` if there is only `spared`.
    pub(crate) fn next_in_line(&self, slabs: &Slabs, spared: Option<Offset>) -> Option<Offset> {
        let oldest = |queue: &Queue| match queue.oldest {
            Some(oldest) if Some(oldest) == spared => slabs.node(oldest).newer(),
            oldest => oldest,
        };
        let over_share =
            |probation: usize, main: usize| probation * PROBATION_SHARE > probation + main;
        let probation_first = over_share(self.probation.bytes, self.main.bytes)
            || over_share(self.probation.len, self.main.len);
        let (first, second) = if probation_first {
            (&self.probation, &self.main)
        } else {
            (&self.main, &self.probation)
        };
        oldest(first).or_else(|| oldest(second))
    }

    fn len(&self) -> usize {
        self.probation.len + self.main.len
    }

    fn queue_of(&mut self, slabs: &Slabs, offset: Offset) -> &mut Queue {
        if slabs.node(offset).state == State::Main { &mut self.main } else { &mut self.probation }
    }
}

/// Counts one read of an item.
#[inline]
pub(crate) fn warm(item: Item<'_>) {
    let heat = item.marks().heat();
    if heat < Marks::MAX_HEAT {
        set_heat(item, heat + 1);
    }
}

fn set_heat(item: Item<'_>, heat: u8) {
    item.set_marks(Marks::new(item.marks().deadline(), heat));
}
