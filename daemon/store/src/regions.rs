//! Regions: their floors, their counts, and the directory in which readers find them by name.

use std::collections::BTreeMap;

use localcached_shm_layout::header::{self, word};
use localcached_shm_layout::item;
use localcached_shm_layout::key::MAX_KEY_BYTES;
use localcached_shm_layout::sync::Ordering;
use localcached_shm_layout::{Region, Time, Version};

use crate::allowance::Allowance;
use crate::store::{PutError, Store};

/// The numbers below this are for users' regions.
pub const MAX_REGIONS: usize = Region::DIRECTORY.index();
/// The header and the directory cannot be evicted, so they get one part in this many of the budget.
const DIRECTORY_SHARE: usize = if cfg!(loom) { 1 } else { 4 };
/// A listing's value: the region's number.
const NUMBER_BYTES: usize = 8;

const _: () = assert!(header::WORDS * 8 <= u64::BITS as usize * 4096, "a bit for each page");

/// What a region holds, and what has happened to its entries since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RegionCounts {
    /// Entries, counting expired ones until they are removed.
    pub keys: usize,
    /// Those with a deadline.
    pub expiring: usize,
    /// The memory of their chunks and pages.
    pub bytes: usize,
    /// Entries removed at their deadline.
    pub expired: u64,
    /// Entries evicted.
    pub evicted: u64,
}

/// What the store keeps about regions outside the arena. A region's *listing* is its item in the
/// directory.
#[derive(Debug, Default)]
pub(crate) struct Regions {
    /// By number, up to the highest that has been used.
    counts: Vec<RegionCounts>,
    /// A bit for each page of the header that is in use. The first always is.
    header_pages: u64,
    header_bytes: usize,
    /// How many listings there are in chunks of each size.
    listings: BTreeMap<usize, usize>,
}

impl Regions {
    pub(crate) fn new(page_bytes: usize) -> Self {
        Self { header_pages: 1, header_bytes: page_bytes, ..Self::default() }
    }

    #[inline]
    pub(crate) fn header_bytes(&self) -> usize {
        self.header_bytes
    }

    pub(crate) fn listed(&self) -> usize {
        self.listings.values().sum()
    }

    #[inline]
    pub(crate) fn counts_mut(&mut self, region: Region) -> &mut RegionCounts {
        if region.index() >= self.counts.len() {
            self.counts.resize(region.index() + 1, RegionCounts::default());
        }
        &mut self.counts[region.index()]
    }
}

impl Store {
    /// Gives a name that has no region a number that has no name. `floor` must be a fresh version.
    pub fn open_region(
        &mut self,
        name: &[u8],
        region: Region,
        floor: Version,
        now: Time,
    ) -> Result<(), PutError> {
        debug_assert!(region != Region::DEFAULT && !region.is_reserved());
        if name.len() > MAX_KEY_BYTES {
            return Err(PutError::TooLarge);
        }
        let chunk_bytes = self.listing_chunk_bytes(name);
        let pages = self.regions.header_pages
            | 1 << self.floor_page(region)
            | 1 << self.floor_page(Region::DIRECTORY);
        let listings = self.regions.listings.iter().map(|(&bytes, &count)| (bytes, count));
        let listed: usize = listings
            .chain([(chunk_bytes, 1)])
            .map(|(bytes, count)| count * self.memory_for(bytes))
            .sum();
        let header_bytes = pages.count_ones() as usize * self.geometry.page_bytes;
        if header_bytes + listed > self.config.max_memory / DIRECTORY_SHARE {
            return Err(PutError::NoRoom);
        }
        self.use_floor_of(region)?;

        let ceiling = self.ceiling();
        // Before the listing, so that a reader who finds the name cannot load an earlier region's floor.
        self.purge(region, floor);
        *self.regions.counts_mut(region) = RegionCounts::default();
        let key = self.hasher.key(Region::DIRECTORY, name);
        debug_assert!(self.index.find(self.words(), &key).is_none());
        let number = (region.index() as u64).to_le_bytes();
        let outcome = self.put_reserved(&key, &number, floor, None, Allowance::up_to(ceiling), now);
        if outcome.is_ok() {
            *self.regions.listings.entry(chunk_bytes).or_default() += 1;
        }
        self.finish_change(ceiling, None, now);
        outcome
    }

    /// Takes a region's name away and kills its entries. Its number may then be given to another.
    /// `floor` must be a fresh version.
    pub fn close_region(&mut self, name: &[u8], region: Region, floor: Version, now: Time) {
        let key = self.hasher.key(Region::DIRECTORY, name);
        if let Some(found) = self.index.find(self.words(), &key) {
            self.unlink_reserved(found);
            let chunk_bytes = self.listing_chunk_bytes(name);
            self.regions.listings.entry(chunk_bytes).and_modify(|count| *count -= 1);
        }
        // After the listing has gone, so that no reader takes this floor for the name's.
        self.purge(region, floor);
        self.finish_change(self.config.max_memory, None, now);
    }

    /// Kills, with one store, every entry of the region. `floor` must be a fresh version: above all
    /// of theirs, and never any other floor. The memory is swept later.
    pub fn purge(&mut self, region: Region, floor: Version) {
        // Only the default region is purged without having been opened, and its page is the first.
        let _ = self.use_floor_of(region);
        self.words()[word::FLOORS + region.index()].store(floor.0, Ordering::Release);
        let counts = self.regions.counts_mut(region);
        self.purged += counts.keys;
        *counts = RegionCounts { keys: 0, expiring: 0, bytes: 0, ..*counts };
    }

    /// The floor that readers see.
    #[inline]
    pub fn floor(&self, region: Region) -> Version {
        Version(self.words()[word::FLOORS + region.index()].load(Ordering::Relaxed))
    }

    /// What the region holds, and has lost.
    pub fn region_counts(&self, region: Region) -> RegionCounts {
        self.regions.counts.get(region.index()).copied().unwrap_or_default()
    }

    /// Counts the page of the header that holds the region's floor, from now on.
    pub(crate) fn use_floor_of(&mut self, region: Region) -> Result<(), PutError> {
        let (page, page_bytes) = (self.floor_page(region), self.geometry.page_bytes);
        if self.regions.header_pages & 1 << page == 0 {
            if !self.segment.populate(page * page_bytes..(page + 1) * page_bytes) {
                return Err(PutError::NoRoom);
            }
            self.regions.header_pages |= 1 << page;
            self.regions.header_bytes += page_bytes;
        }
        Ok(())
    }

    /// Punches the pages that readers brought in by trying a number from an earlier arena.
    pub(crate) fn punch_unused_floors(&self) {
        let page_bytes = self.geometry.page_bytes;
        for page in self.floor_page(Region::DEFAULT) + 1..=self.floor_page(Region::PAGES) {
            if self.regions.header_pages >> page & 1 == 0 {
                self.segment.punch(page * page_bytes..(page + 1) * page_bytes);
            }
        }
    }

    /// The slabs that the directory needs.
    pub(crate) fn directory_bytes(&self) -> usize {
        let slabs_for = |(&chunk_bytes, &count): (&usize, &usize)| {
            let fit = self.slabs.fit(chunk_bytes);
            count.div_ceil(fit.slab_chunks) * self.slabs.slab_cost(&fit)
        };
        self.regions.listings.iter().map(slabs_for).sum()
    }

    fn listing_chunk_bytes(&self, name: &[u8]) -> usize {
        self.slabs.fit(item::size(name.len(), NUMBER_BYTES)).chunk_bytes
    }

    fn floor_page(&self, region: Region) -> usize {
        8 * (word::FLOORS + region.index()) / self.geometry.page_bytes
    }
}
