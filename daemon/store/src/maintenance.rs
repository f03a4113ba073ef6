//! Background work, done a bounded step at a time between requests.

use std::time::Duration;

use localcached_shm_layout::reader_page::ReadRecord;
use localcached_shm_layout::{Offset, Time};

use crate::items::{deadline_at, item_at};
use crate::policy;
use crate::prefetch::PREFETCH_KEYS;
use crate::readers::ReaderId;
use crate::removals::RemovalCause;
use crate::room::EvictionCause;
use crate::slabs::{Compaction, SlabId};
use crate::store::Store;

// What one step does at most. Each is a few hundred microseconds of work.
const STEP_EXPIRIES: usize = 256;
const STEP_ORPHANS: usize = 512;
const STEP_RESIZE_BUCKETS: usize = 256;
const STEP_PUNCH_BYTES: usize = 1 << 20;
const STEP_READERS: usize = 256;
/// Well under what a step of eviction can cool, so that busy readers cannot stall a shrink.
const STEP_RECORDS: usize = 1024;
const STEP_HOLES: usize = 64;
/// Items looked at in search of purged ones. An empty slab counts as one.
const STEP_SWEPT_ITEMS: usize = 4096;

/// Spare pages are kept for reuse while writes go on, up to this much.
const MAX_SPARE_BYTES: usize = 16 << 20;
/// How often all spare pages are returned, and the kernel's count is compared with ours.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long pinned dead values may keep the store over its limit.
const PIN_GRACE: Duration = Duration::from_millis(500);

/// How soon [`Store::maintain`] should run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// There is more to do, as soon as waiting requests have been served.
    Now,
    /// Readers are filling their records, which overflow if left for long.
    Soon,
    /// Nothing is waiting.
    Idle,
}

/// Where the longer jobs have got to.
#[derive(Debug, Default)]
pub(crate) struct MaintenanceState {
    next_slab_to_sweep: SlabId,
    next_checks: Option<Time>,
    pin_grace_ends: Option<Time>,
    /// Spare bytes that the last periodic check has yet to return.
    spare_to_return: usize,
    next_hole_to_punch: Option<usize>,
}

impl Store {
    /// Does one bounded step of expiry, resizing, shrinking, compaction or returning memory.
    pub fn maintain(&mut self, now: Time) -> Urgency {
        let records = self.drain_reads(STEP_READERS, STEP_RECORDS);
        if !self.retired.is_empty() {
            self.reclaim();
        }
        let excess = self.excess_to_shed(now);
        let worked = (excess > 0
            && self.free_some(excess.min(STEP_PUNCH_BYTES), EvictionCause::Shrink, None, now))
            || self.remove_dead(now, STEP_EXPIRIES)
            || self.free_orphans(STEP_ORPHANS)
            || self.purged > 0
            || self.index.step(&self.segment, STEP_RESIZE_BUCKETS)
            || self.return_spare_pages()
            || self.compact_one_slab(Compaction::Idle)
            || self.policy.shrink_ghost()
            || self.periodic_checks(now);
        // A step of a resize takes memory.
        self.finish_change(self.config.max_memory, None, now);
        match (worked, records) {
            (true, _) | (false, STEP_RECORDS..) => Urgency::Now,
            (false, 1..) => Urgency::Soon,
            (false, 0) => Urgency::Idle,
        }
    }

    /// How far the store is over its limit. While pins on dead values account for all of that,
    /// they are given a moment to end before live entries go in their place.
    fn excess_to_shed(&mut self, now: Time) -> usize {
        let excess = self.used_bytes().saturating_sub(self.limit);
        if excess == 0 {
            self.maintenance.pin_grace_ends = None;
        } else if excess <= self.retired.pinned_cost()
            && now < *self.maintenance.pin_grace_ends.get_or_insert(now.after(PIN_GRACE))
        {
            return 0;
        }
        excess
    }

    /// Looks at the next few readers, and forgets those that can no longer hold pins.
    pub fn drop_departed_readers(&mut self, on_departure: impl FnMut(ReaderId)) {
        self.readers.drop_departed(STEP_READERS, on_departure);
    }

    /// Adds the reads that readers have recorded to the heat of their items, and returns how many.
    pub(crate) fn drain_reads(&mut self, max_readers: usize, max_records: usize) -> usize {
        let (words, slabs) = (self.segment.words(), &self.slabs);
        self.readers.drain(max_readers, max_records, |record| {
            let Some(offset) = record.offset().filter(|&offset| slabs.is_live(offset)) else {
                return;
            };
            let item = item_at(words, offset);
            if ReadRecord::new(offset, item.version()) == record {
                policy::count_read(item);
            }
        })
    }

    /// Removes expired entries, a group of chunks at a time until it has `max_expired`, or else the
    /// purged ones of one slab. False if it removed none.
    pub(crate) fn remove_dead(&mut self, now: Time, max_expired: usize) -> bool {
        let before = self.index.len();
        for batch in self.take_expired(now, max_expired).chunks(PREFETCH_KEYS) {
            self.prefetch_items(batch);
            for &offset in batch {
                let item = item_at(self.segment.words(), offset);
                if !self.is_purged(item) {
                    self.counts.expired += 1;
                    self.regions.counts_mut(item.shape().region()).expired += 1;
                    if let Some(log) = &mut self.removals {
                        log.push(item, RemovalCause::Expired);
                    }
                }
                self.unlink(self.locate(offset));
            }
        }
        let mut swept = 0;
        while self.index.len() == before && self.purged > 0 && swept < STEP_SWEPT_ITEMS {
            swept += self.sweep_next_slab().max(1);
        }
        self.index.len() < before
    }

    /// Expired entries, which the caller must unlink: the slabs no longer know of their deadlines.
    fn take_expired(&mut self, now: Time, enough: usize) -> Vec<Offset> {
        let (words, mut expired) = (self.segment.words(), Vec::new());
        while expired.len() < enough
            && let Some(group) = self.slabs.due_group(now)
        {
            self.slabs.summarise(group, |offset| {
                self.counts.searched += 1;
                let deadline = deadline_at(words, offset)?;
                if deadline <= now {
                    expired.push(offset);
                }
                (now < deadline).then_some(deadline)
            });
        }
        expired
    }

    /// Returns how many items it looked at.
    fn sweep_next_slab(&mut self) -> usize {
        let Some(items) = self.slabs.live_items(self.maintenance.next_slab_to_sweep) else {
            self.maintenance.next_slab_to_sweep = 0;
            return 0;
        };
        let mut looked_at = 0;
        let purged: Vec<Offset> = items
            .inspect(|_| looked_at += 1)
            .filter(|&offset| self.is_purged(item_at(self.words(), offset)))
            .collect();
        for offset in purged {
            self.unlink(self.locate(offset));
        }
        self.maintenance.next_slab_to_sweep += 1;
        looked_at
    }

    fn return_spare_pages(&mut self) -> bool {
        let spare = self.slabs.pages.spare_bytes();
        let unwanted =
            self.maintenance.spare_to_return.min(spare).max(spare.saturating_sub(MAX_SPARE_BYTES));
        let punched = unwanted > 0
            && self.slabs.pages.punch_spare(&self.segment, unwanted.min(STEP_PUNCH_BYTES));
        self.maintenance.spare_to_return =
            unwanted.saturating_sub(spare - self.slabs.pages.spare_bytes());
        punched
    }

    /// The work that is due each [`CHECK_INTERVAL`].
    ///
    /// A late reader that touches a punched page makes the kernel allocate it again. Those pages
    /// show as a difference between the kernel's count and ours, and are punched once more.
    fn periodic_checks(&mut self, now: Time) -> bool {
        if let Some(page) = self.maintenance.next_hole_to_punch {
            let pages = &self.slabs.pages;
            self.maintenance.next_hole_to_punch = (0..STEP_HOLES)
                .try_fold(page, |page, _| pages.punch_hole_again(&self.segment, page));
            return true;
        }
        if self.maintenance.next_checks.is_some_and(|due| now < due) {
            return false;
        }
        self.maintenance.next_checks = Some(now.after(CHECK_INTERVAL));
        self.maintenance.spare_to_return = self.slabs.pages.spare_bytes();
        self.index.retry_resize();
        self.count_live_pins();
        if self.segment.resident_bytes() > self.arena_bytes() {
            self.index.punch_unused(&self.segment);
            self.punch_unused_floors();
            self.maintenance.next_hole_to_punch = Some(0);
        }
        true
    }
}
