//! Keeps the store within its budget. Memory is taken from, in order: retired chunks, spare pages,
//! expired and purged entries, sparse slabs, the remains of collections that have gone, and only then live
//! entries, if the eviction mode allows.

use localcached_shm_layout::key::Key;
use localcached_shm_layout::{Offset, Time};

use crate::allowance::Allowance;
use crate::index::Found;
use crate::items::item_at;
use crate::policy::{Eviction, Measure, Promotion};
use crate::prefetch::PREFETCH_KEYS;
use crate::removals::RemovalCause;
use crate::slabs::{ChunkState, Class, Compaction, Fit, NoPages};
use crate::store::{PutError, Store};

/// What an item takes in the index, with its share of the free slots.
const INDEX_BYTES: usize = 20;
/// Entries are evicted in batches that share one scan of the pins. A batch is at most this many,
const EVICTION_BATCH: usize = 64;
/// and at most about one part in this many of the cache.
const EVICTION_BATCH_SHARE: usize = 1024;
/// Hot entries that one batch passes over. A write that meets only hot ones evicts the next anyway.
const MAX_SKIPS: usize = 4096;
/// Readers, and about how many of their records, taken in before each batch.
const DRAIN_BEFORE_EVICTION: (usize, usize) = (16, 4096);

/// Why live entries are being evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EvictionCause {
    /// A write waits for a place in the index.
    Key,
    /// A write waits for memory.
    Memory,
    /// The store is over its limit, and nobody waits.
    Shrink,
}

impl EvictionCause {
    fn measure(self) -> Measure {
        if self == Self::Key { Measure::Keys } else { Measure::Bytes }
    }
}

/// What a new chunk is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ChunkPurpose<'a> {
    /// The next item of this key.
    Key(&'a Key<'a>),
    /// A new item of a reserved region, for which the entry of `protected` must not be evicted.
    Reserved { protected: Option<&'a Key<'a>> },
}

impl Store {
    /// The memory that counts toward the budget.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.arena_bytes() + self.bookkeeping_bytes() + self.ordered.bytes()
    }

    /// The budget that the store was made with.
    pub fn max_memory(&self) -> usize {
        self.config.max_memory
    }

    /// The budget in force.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Sets what the host's memory allows. The store stops growing past it at once, and
    /// [`Store::maintain`] brings it down to it, as far as the eviction mode lets it.
    pub fn set_limit(&mut self, bytes: usize) {
        self.host_limit = bytes.max(crate::MIN_MEMORY_BYTES);
        self.limit = self.host_limit.min(self.budget);
    }

    /// The same for the operator's own limit, which is kept between the least budget and `max_memory`.
    pub fn set_budget(&mut self, bytes: usize) {
        self.budget = bytes.clamp(crate::MIN_MEMORY_BYTES, self.config.max_memory);
        self.limit = self.host_limit.min(self.budget);
    }

    #[inline]
    pub(crate) fn arena_bytes(&self) -> usize {
        self.regions.header_bytes()
            + self.index.bytes()
            + self.slabs.slab_bytes()
            + self.slabs.pages.spare_bytes()
    }

    #[inline]
    pub(crate) fn bookkeeping_bytes(&self) -> usize {
        self.slabs.bookkeeping_bytes()
            + self.policy.bookkeeping_bytes()
            + self.hashes.bookkeeping_bytes()
    }

    /// What a store holding one such chunk needs: the header, the least index, and a slab.
    #[inline]
    pub(crate) fn least_memory_for(&self, fit: &Fit) -> usize {
        3 * self.geometry.page_bytes + self.slabs.slab_cost(fit)
    }

    /// What stays when every entry has gone: the header, the least index, and the directory.
    pub(crate) fn unevictable_bytes(&self) -> usize {
        self.regions.header_bytes() + 2 * self.geometry.page_bytes + self.directory_bytes()
    }

    /// An item's share of its slab, of the bookkeeping and of the index.
    pub(crate) fn memory_for(&self, item_bytes: usize) -> usize {
        let fit = self.slabs.fit(item_bytes);
        self.slabs.slab_cost(&fit) / fit.slab_chunks + INDEX_BYTES
    }

    /// The most memory that may be in use after a change that starts now. Over a lowered limit, a
    /// change only makes room for itself; maintenance does the rest.
    #[inline]
    pub(crate) fn ceiling(&self) -> usize {
        self.used_bytes().clamp(self.limit, self.config.max_memory)
    }

    /// A free chunk, and the current entry of the key that `purpose` names. Each round of the loop
    /// removes one obstacle: the key limit, a full or crowded index, or a lack of memory.
    #[inline]
    pub(crate) fn chunk_for(
        &mut self,
        purpose: ChunkPurpose<'_>,
        item_bytes: usize,
        Allowance { mut ceiling, may_overdraw }: Allowance,
        now: Time,
    ) -> Result<(Offset, Option<Found>), PutError> {
        let fit = self.slabs.fit(item_bytes);
        let (key, is_entry) = match purpose {
            ChunkPurpose::Key(key) => (Some(key), true),
            ChunkPurpose::Reserved { protected } => (protected, false),
        };
        // Making room may move the entry, or remove it if it is dead.
        let find = |store: &Self| store.index.find(store.words(), key?);
        let mut old = find(self);
        if old.is_none() || !is_entry {
            self.index.step_before_insert(&self.segment);
        }
        let max_keys = self.config.max_keys.unwrap_or(usize::MAX).max(1);
        let keeps_some = self.policy.mode != Eviction::All;
        let (mut pins_rescanned, mut was_denied) = (false, false);
        loop {
            let protected = old.map(|old| old.offset);
            let replaced = protected.filter(|_| is_entry);
            let entries = self.index.len() - self.reserved_items;
            let progressed = if is_entry && old.is_none() && entries >= max_keys {
                self.remove_dead(now, 1) || self.evict(EvictionCause::Key, None) || self.purged > 0
            } else if replaced.is_none() && self.index.len() >= self.index.max_len() {
                self.remove_dead(now, 1)
                    || self.free_orphans(1)
                    || self.evict(EvictionCause::Key, protected)
            } else if let Some(key) = key.filter(|_| is_entry && old.is_none())
                && self.index.is_crowded_at(key.hash)
                && let victim = self.evictable_neighbour(key)
                && (victim.is_some() || keeps_some)
            {
                victim.inspect(|&victim| self.evict_item(victim, EvictionCause::Key)).is_some()
                    || self.remove_dead(now, 1)
            } else {
                let mut wanted = self.used_bytes() + self.slabs.cost(&fit);
                // A resize takes its memory unasked, and there may be nothing to evict for it then.
                if keeps_some && replaced.is_none() && !may_overdraw {
                    wanted += self.index.bytes_to_grow();
                }
                let excess = match wanted.saturating_sub(ceiling) {
                    0 => 0,
                    over => over.saturating_sub(self.credit_for(replaced)),
                };
                match (excess == 0).then(|| self.slabs.allocate(&self.segment, &fit)) {
                    Some(Ok(offset)) => {
                        replaced.inspect(|&replaced| self.log_if_expired(replaced, now));
                        return Ok((offset, old));
                    }
                    Some(Err(NoPages::Denied)) if was_denied => return Err(PutError::NoRoom),
                    // The host has no more, so the write gets one try within what we already hold.
                    Some(Err(NoPages::Denied)) => {
                        (was_denied, ceiling) = (true, self.used_bytes());
                        continue;
                    }
                    Some(Err(NoPages::NoRun)) | None => {}
                }
                if self.retired.fresh_bytes() > 0 || !(pins_rescanned || self.retired.is_empty()) {
                    // Otherwise each overwrite in a full cache would pay for a scan of its own.
                    if !pins_rescanned
                        && self.has_slab_to_share(&fit)
                        && self.retired.is_too_short_for_a_scan()
                    {
                        self.free_some(excess, EvictionCause::Memory, protected, now);
                        old = find(self);
                    }
                    pins_rescanned = true;
                    self.reclaim();
                    continue;
                }
                // One chunk of its own class would spare the write a new slab.
                let spared = if self.has_slab_to_share(&fit) { self.slabs.cost(&fit) } else { 0 };
                let needed = excess.min(
                    (self.used_bytes() + self.slabs.cost(&fit)).saturating_sub(ceiling + spared),
                );
                !self.mode_forbids_freeing(needed, protected, now)
                    && !self.cannot_fit(&fit, ceiling, protected)
                    && (self.free_some(excess, EvictionCause::Memory, protected, now)
                        // The sweep has yet to reach them.
                        || self.purged > 0)
            };
            if !progressed {
                if !may_overdraw || ceiling == self.overdraft_ceiling() {
                    return Err(PutError::NoRoom);
                }
                ceiling = self.overdraft_ceiling();
            }
            old = find(self);
        }
    }

    fn evictable_neighbour(&self, key: &Key<'_>) -> Option<Offset> {
        self.index.neighbour(self.words(), key.hash, |other| {
            let item = item_at(self.words(), other);
            self.slabs.node(other).state != ChunkState::Reserved
                && (self.policy.mode.allows(item) || self.is_purged(item))
        })
    }

    /// A value may briefly stand over the budget, beside a slab that holds only the one it replaces.
    /// Otherwise nothing longer than half the cache could be overwritten without a moment's miss.
    #[inline]
    fn credit_for(&self, replaced: Option<Offset>) -> usize {
        let fit = replaced.map(|offset| self.slabs.fit_at(offset));
        let is_alone = |fit: &Fit| fit.slab_chunks == 1 || self.index.len() == 1;
        fit.filter(is_alone).map_or(0, |fit| self.slabs.slab_cost(&fit))
    }

    fn has_slab_to_share(&self, fit: &Fit) -> bool {
        fit.class != Class::LARGE && self.slabs.class(fit.class).slabs > 0
    }

    /// Whether a new slab would not fit even with every entry evicted, so that none should be.
    fn cannot_fit(&self, fit: &Fit, ceiling: usize, protected: Option<Offset>) -> bool {
        if self.has_slab_to_share(fit) {
            return false;
        }
        let (pinned_bytes, longest_gap) = self.pinned_space(protected);
        self.unevictable_bytes() + self.slabs.slab_cost(fit) + pinned_bytes > ceiling
            || fit.chunk_bytes > longest_gap
    }

    /// Ends a change: clears the retired list when it is due, and takes back whatever the change
    /// used above `ceiling`, from entries other than `changed`.
    #[inline(always)]
    pub(crate) fn finish_change(&mut self, ceiling: usize, changed: Option<&Key<'_>>, now: Time) {
        if self.retired.is_due(&self.readers) || self.used_bytes() > ceiling {
            self.reclaim();
            self.shrink_to_ceiling(ceiling, changed, now);
        }
    }

    #[inline(never)]
    fn shrink_to_ceiling(&mut self, ceiling: usize, changed: Option<&Key<'_>>, now: Time) {
        while let excess @ 1.. = self.used_bytes().saturating_sub(ceiling) {
            if self.slabs.pages.punch_spare(&self.segment, excess) {
                continue;
            }
            let protected = changed.and_then(|key| self.index.find(self.words(), key));
            // A pin on a replaced value is usually brief, so what it holds is left to maintenance.
            if excess <= self.retired.pinned_cost()
                || !self.free_some(
                    excess,
                    EvictionCause::Memory,
                    protected.map(|found| found.offset),
                    now,
                )
            {
                return;
            }
            self.reclaim();
        }
    }

    /// One bounded step toward using `excess` bytes less. False if nothing more can be done.
    /// What it retires is free only after the next reclaim.
    pub(crate) fn free_some(
        &mut self,
        excess: usize,
        cause: EvictionCause,
        protected: Option<Offset>,
        now: Time,
    ) -> bool {
        // With no excess, what is missing is a long enough run of pages, and spares break runs up.
        let to_punch = if excess == 0 { usize::MAX / 2 } else { excess };
        self.slabs.pages.punch_spare(&self.segment, to_punch)
            || self.remove_dead(now, EVICTION_BATCH)
            || self.compact_one_slab(Compaction::ForRoom)
            // After compaction, or a write might wait for a whole hash to go before a slab is free.
            || self.free_orphans(EVICTION_BATCH)
            || self.shrink_bookkeeping()
            || self.evict(cause, protected)
            || self.index.step(&self.segment, 1024)
    }

    /// Takes a step toward an index and a ghost that suit a cache that has lost most of its keys.
    fn shrink_bookkeeping(&mut self) -> bool {
        self.policy.shrink_ghost() || self.index.step_if_oversized(&self.segment, 1024)
    }

    /// Evicts one batch. False if there is nothing left to evict.
    fn evict(&mut self, cause: EvictionCause, protected: Option<Offset>) -> bool {
        if cause != EvictionCause::Shrink {
            self.drain_reads(DRAIN_BEFORE_EVICTION.0, DRAIN_BEFORE_EVICTION.1);
        }
        let measure = cause.measure();
        if self.policy.next_in_line(&self.slabs, protected, measure).is_none() {
            return false;
        }
        let batch = if cause == EvictionCause::Key { 1 } else { EVICTION_BATCH };
        let promotion = if cause == EvictionCause::Shrink {
            Promotion::AfterOneRead
        } else {
            Promotion::AfterTwoReads
        };
        let (mut skips_left, ordered_bytes) = (MAX_SKIPS, self.ordered.bytes());
        for evicted in 0..batch {
            let victim = self.policy.victim(
                self.segment.words(),
                &mut self.slabs,
                protected,
                (measure, promotion),
                &mut skips_left,
            );
            let must_evict = evicted == 0 && cause != EvictionCause::Shrink;
            let may_go = |&offset: &Offset| {
                Some(offset) != protected && self.policy.mode.allows(item_at(self.words(), offset))
            };
            let next = || self.policy.next_in_line(&self.slabs, protected, measure);
            let victim = match victim.ok_or_else(next) {
                Ok(victim) => victim,
                Err(Some(hot)) if may_go(&hot) && must_evict => hot,
                Err(Some(hot)) if may_go(&hot) => break,
                // The mode has changed, and the entries that must stay are not all set aside yet.
                Err(Some(_)) => match self.slabs.near_deadlines().find(may_go) {
                    Some(victim) => victim,
                    None => return evicted > 0,
                },
                Err(None) => return evicted > 0,
            };
            self.evict_item(victim, cause);
            let freed = self.retired.fresh_bytes() + ordered_bytes - self.ordered.bytes();
            if freed >= self.limit / EVICTION_BATCH_SHARE || self.has_orphans() {
                break;
            }
        }
        true
    }

    fn evict_item(&mut self, victim: Offset, cause: EvictionCause) {
        let found = self.locate(victim);
        let item = item_at(self.segment.words(), victim);
        if !self.is_purged(item) {
            self.regions.counts_mut(item.shape().region()).evicted += 1;
            if let Some(log) = &mut self.removals {
                log.push(item, RemovalCause::Evicted);
            }
            self.policy.note_eviction(&self.slabs, item, found, cause.measure());
            let class = self.slabs.fit_at(victim).class;
            self.slabs.class_mut(class).evictions += 1;
            *match cause {
                EvictionCause::Key => &mut self.counts.evicted_for_keys,
                _ if self.limit < self.budget => &mut self.counts.evicted_for_pressure,
                _ => &mut self.counts.evicted_for_memory,
            } += 1;
        }
        self.unlink(found);
    }

    /// Moves the items of one sparse slab into the rest of its class, and frees what no pin holds.
    pub(crate) fn compact_one_slab(&mut self, reason: Compaction) -> bool {
        let Some(slab) = self.slabs.begin_compaction(reason) else { return false };
        let items: Vec<Offset> = self.slabs.live_items(slab).into_iter().flatten().collect();
        for (at, &from) in items.iter().enumerate() {
            if at % PREFETCH_KEYS == 0 {
                self.prefetch_items(&items[at..]);
            }
            let fit = self.slabs.fit_at(from);
            let to =
                self.slabs.allocate(&self.segment, &fit).expect("the class has the free chunks");
            item_at(self.words(), to).copy_from(item_at(self.words(), from));
            if self.slabs.node(from).state == ChunkState::Reserved {
                self.move_reserved(self.locate(from), to);
            } else {
                self.supersede(self.locate(from), to);
            }
            self.counts.moved += 1;
        }
        self.reclaim();
        self.slabs.end_compaction(slab, reason);
        true
    }
}
