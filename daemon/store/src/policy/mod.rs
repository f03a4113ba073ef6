//! Which entry to evict: S3-FIFO (Yang et al., SOSP 2023), over all size classes together.
//!
//! A new key waits in a short probation queue. If it is read twice there, or if it comes back soon
//! after being evicted from there, it joins the main queue, where each read buys it another round.
//!
//! One thing is added. The second read is asked for because a read just after the write says little
//! about the future. A first read that comes late in probation has no such excuse, and is enough.

mod ghost;
mod queue;

use localcached_shm_layout::Offset;
use localcached_shm_layout::item::{Item, Marks};
use localcached_shm_layout::key::Hash;
use localcached_shm_layout::sync::AtomicU64;

use self::ghost::Ghost;
use self::queue::Queue;
use crate::slabs::{Slabs, State};
use crate::store::item_at;

/// The probation queue is drained while it holds more than one part in this many of the cache.
const PROBATION_SHARE: usize = 10;
/// The heat that takes an item from probation to the main queue.
const PROMOTION_HEAT: u8 = 2;
/// A read is late once the item is one part in this many of the way through probation.
const EARLY_SHARE: u64 = 4;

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

    pub(crate) fn bookkeeping_bytes(&self) -> usize {
        self.ghost.bytes()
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

    /// Counts one read of a live item.
    #[inline]
    pub(crate) fn warm(&self, words: &[AtomicU64], slabs: &Slabs, offset: Offset) {
        let item = item_at(words, offset);
        match item.marks().heat() {
            Marks::MAX_HEAT => {}
            0 if slabs.node(offset).state == State::Probation && self.is_late(words, item) => {
                set_heat(item, PROMOTION_HEAT)
            }
            heat => set_heat(item, heat + 1),
        }
    }

    /// Versions rise with each write, so they tell roughly how far along the queue an item is.
    fn is_late(&self, words: &[AtomicU64], item: Item<'_>) -> bool {
        let version =
            |end: Option<Offset>| end.map_or(0, |offset| item_at(words, offset).version().0);
        let newest = version(self.probation.newest);
        let span = newest.saturating_sub(version(self.probation.oldest));
        newest.saturating_sub(item.version().0) > span / EARLY_SHARE
    }

    /// Notes that the item is about to be evicted.
    pub(crate) fn note_eviction(&mut self, slabs: &Slabs, offset: Offset, hash: Hash) {
        if slabs.node(offset).state == State::Probation {
            self.ghost.fit(self.len());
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
        patience: &mut usize,
    ) -> Option<Offset> {
        while *patience > 0 {
            let offset = self.next_in_line(slabs, spared)?;
            let item = item_at(words, offset);
            let heat = item.marks().heat();
            let cooled = match slabs.node(offset).state {
                State::Probation if heat >= PROMOTION_HEAT => 0,
                State::Main if heat > 0 => heat - 1,
                _ => return Some(offset),
            };
            set_heat(item, cooled);
            self.remove(slabs, offset);
            self.main.push(slabs, offset);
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

fn set_heat(item: Item<'_>, heat: u8) {
    item.set_marks(Marks::new(item.marks().deadline(), heat));
}
