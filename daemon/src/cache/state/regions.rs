//! The table of regions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use localcached_protocol::names::DEFAULT_REGION;
use localcached_store::{MAX_REGIONS, Region};

use super::metrics::Reads;
use crate::tier::{RegionRecord, Space};

/// A region that exists.
#[derive(Debug)]
pub struct LiveRegion {
    pub record: Arc<RegionRecord>,
    pub reads: Reads,
    pub writes: u64,
    pub deletes: u64,
}

impl LiveRegion {
    #[inline]
    pub fn count(&mut self, is_delete: bool) {
        *if is_delete { &mut self.deletes } else { &mut self.writes } += 1;
    }
}

/// The regions as they have been decided. The arena follows once a change is published.
#[derive(Debug, Default)]
pub struct Regions {
    by_name: BTreeMap<Arc<str>, Region>,
    by_number: Vec<Option<LiveRegion>>,
    vacant: BTreeSet<usize>,
}

impl Regions {
    #[inline]
    pub fn find(&self, name: &str) -> Option<Region> {
        if name == DEFAULT_REGION { Some(Region::DEFAULT) } else { self.by_name.get(name).copied() }
    }

    #[inline]
    pub fn space(&self, number: Region) -> Space {
        Space { floor: self[number].record.floor, number }
    }

    pub fn get(&self, number: Region) -> Option<&LiveRegion> {
        self.by_number.get(number.index())?.as_ref()
    }

    /// In the order of their names.
    pub fn numbers(&self) -> impl Iterator<Item = Region> {
        self.by_name.values().copied()
    }

    /// The lowest number that no region has.
    pub fn free_number(&self) -> Option<Region> {
        let index = self.vacant.first().copied().unwrap_or(self.by_number.len());
        (index < MAX_REGIONS).then(|| Region::from_bits(index as u64))
    }

    /// Makes, changes or ends the region with this number.
    pub fn set(&mut self, number: Region, record: Option<Arc<RegionRecord>>) {
        while self.by_number.len() <= number.index() {
            self.vacant.insert(self.by_number.len());
            self.by_number.push(None);
        }
        match (&mut self.by_number[number.index()], record) {
            (Some(region), Some(record)) => region.record = record,
            (vacancy @ None, Some(record)) => {
                self.vacant.remove(&number.index());
                self.by_name.insert(Arc::clone(&record.name), number);
                *vacancy =
                    Some(LiveRegion { record, reads: Reads::default(), writes: 0, deletes: 0 });
            }
            (place, None) => {
                place.take().inspect(|region| _ = self.by_name.remove(&region.record.name));
                self.vacant.insert(number.index());
            }
        }
    }
}

impl Index<Region> for Regions {
    type Output = LiveRegion;

    #[inline]
    fn index(&self, number: Region) -> &LiveRegion {
        self.by_number[number.index()].as_ref().expect("numbers are those of existing regions")
    }
}

impl IndexMut<Region> for Regions {
    #[inline]
    fn index_mut(&mut self, number: Region) -> &mut LiveRegion {
        self.by_number[number.index()].as_mut().expect("numbers are those of existing regions")
    }
}
