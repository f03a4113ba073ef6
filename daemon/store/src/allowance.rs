//! How much memory a write may take when not every entry may be evicted.
//!
//! A new item is always written beside the one that it replaces. So in a full cache, even a write
//! that frees memory needs some first. Such a write may *overdraw* the budget, and the store takes
//! the excess back as the write ends.

use localcached_shm_layout::key::Key;
use localcached_shm_layout::{Offset, Time};

use crate::policy::Eviction;
use crate::store::{PutError, Store};

/// No overdraft takes the store past this many times its budget. Only pins can bring it near that.
const MAX_OVERDRAWN_BUDGETS: usize = 2;

/// What one write may take.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Allowance {
    /// The most memory that may be in use, if room can be made below it.
    pub(crate) ceiling: usize,
    /// Whether the write goes ahead even if not.
    pub(crate) may_overdraw: bool,
}

impl Allowance {
    pub(crate) fn up_to(ceiling: usize) -> Self {
        Self { ceiling, may_overdraw: false }
    }
}

impl Store {
    /// The mode that was last set.
    pub fn eviction(&self) -> Eviction {
        self.eviction
    }

    /// Says which entries may be evicted from now on. A tiered store goes on evicting any, since it
    /// holds only copies.
    pub fn set_eviction(&mut self, eviction: Eviction) {
        self.eviction = eviction;
        self.policy.mode = if self.config.tiered { Eviction::All } else { eviction };
    }

    /// For a write after which the key's entry takes `new_bytes`, as [`Store::memory_of`] counts.
    /// Growth is refused while the store is over its limit and cannot get down to it.
    #[inline]
    pub(crate) fn allowance(
        &self,
        key: &Key<'_>,
        new_bytes: impl FnOnce() -> usize,
        now: Time,
    ) -> Result<Allowance, PutError> {
        let ceiling = self.ceiling();
        if self.policy.mode == Eviction::All {
            return Ok(Allowance::up_to(ceiling));
        }
        let held = self.peek(key, now).map(|held| self.memory_of(key.bytes.len(), &held));
        let may_overdraw = held.is_some_and(|held| new_bytes() <= held);
        let excess = self.used_bytes().saturating_sub(self.limit);
        if !may_overdraw && self.mode_forbids_freeing(excess, None, now) {
            return Err(PutError::NoRoom);
        }
        Ok(Allowance { ceiling, may_overdraw })
    }

    pub(crate) fn overdraft_ceiling(&self) -> usize {
        MAX_OVERDRAWN_BUDGETS * self.config.max_memory
    }

    /// Whether it is certain that so many bytes cannot be freed without evicting `protected`, or
    /// what the mode keeps.
    pub(crate) fn mode_forbids_freeing(
        &self,
        bytes: usize,
        protected: Option<Offset>,
        now: Time,
    ) -> bool {
        // Nothing says how much the dead take.
        let has_dead =
            || self.purged > 0 || self.has_orphans() || self.slabs.due_group(now).is_some();
        let most_freed = || {
            self.policy.most_freed(self.words(), &self.slabs, protected)
                + self.slabs.idle_bytes()
                + self.index.resize_bytes()
        };
        self.policy.mode != Eviction::All && bytes > 0 && !has_dead() && bytes > most_freed()
    }
}
