//! What the store tells operators. Making a report walks no entries. The names of the serialised
//! fields are an interface: they are those of the daemon's report.

use serde::{Deserialize, Serialize};

use crate::index::IndexReport;
use crate::readers::{ReaderReport, add_reads};
use crate::slabs::Class;
use crate::store::Store;

/// The state of a store.
#[derive(Clone, Debug)]
pub struct Report {
    /// Where the memory is.
    pub memory: MemoryReport,
    /// The size classes that hold or have lost anything.
    pub classes: Vec<ClassReport>,
    /// The table that readers probe.
    pub index: IndexReport,
    /// The attached readers.
    pub readers: Vec<ReaderReport>,
    /// Hits in shared memory, by every reader so far.
    pub arena_hits: u64,
    /// Misses in shared memory, by every reader so far.
    pub arena_misses: u64,
}

/// Amounts of memory, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MemoryReport {
    /// The budget.
    pub max_bytes: usize,
    /// The budget as pressure has lowered it.
    pub limit_bytes: usize,
    /// What counts toward the budget.
    pub used_bytes: usize,
    /// The arena's address space.
    pub reserved_bytes: usize,
    /// What the kernel has given the arena.
    pub resident_bytes: usize,
    /// The index.
    pub index_bytes: usize,
    /// The slabs.
    pub slab_bytes: usize,
    /// Freed pages that are kept briefly for reuse.
    pub spare_bytes: usize,
    /// The daemon's own records of entries.
    pub bookkeeping_bytes: usize,
    /// Lists and sorted sets, which are in the daemon's heap.
    pub heap_bytes: usize,
    /// The pages under replaced or removed values that readers still have pinned.
    pub pinned_dead_bytes: usize,
    /// All the slab memory ever given back to the kernel.
    pub returned_bytes: u64,
    /// Items ever moved to empty a sparse slab.
    pub compacted_items: u64,
}

/// One size class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClassReport {
    /// `None` for the items that have pages of their own.
    pub chunk_bytes: Option<usize>,
    /// Slabs held.
    pub slabs: usize,
    /// Their memory.
    pub slab_bytes: usize,
    /// Items held.
    pub items: usize,
    /// Slab memory that holds no item: free chunks and rounding.
    pub waste_bytes: usize,
    /// Items ever evicted.
    pub evictions: u64,
}

/// Things that have happened to entries since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counts {
    /// Removed at their deadline.
    pub expired: u64,
    /// Evicted to stay within the memory budget.
    pub evicted_for_memory: u64,
    /// Evicted to stay within the key limit.
    pub evicted_for_keys: u64,
    /// Evicted to stay within a lowered limit.
    pub evicted_for_pressure: u64,
    /// Moved to empty a sparse slab.
    #[serde(skip)]
    pub moved: u64,
    /// Items looked at in search of the earliest deadlines.
    #[serde(skip)]
    pub searched: u64,
}

impl Counts {
    /// Evictions for any cause.
    pub fn evicted(&self) -> u64 {
        self.evicted_for_memory + self.evicted_for_keys + self.evicted_for_pressure
    }
}

impl Store {
    /// What has happened to entries so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The state of the store now.
    pub fn report(&self) -> Report {
        let readers = self.readers.reports();
        let (arena_hits, arena_misses) = readers.iter().fold(self.readers.departed, add_reads);
        Report {
            memory: MemoryReport {
                max_bytes: self.budget,
                limit_bytes: self.limit(),
                used_bytes: self.used_bytes(),
                reserved_bytes: self.geometry.total_bytes(),
                resident_bytes: self.segment.resident_bytes(),
                index_bytes: self.index.bytes(),
                slab_bytes: self.slabs.slab_bytes(),
                spare_bytes: self.slabs.pages.spare_bytes(),
                bookkeeping_bytes: self.bookkeeping_bytes(),
                heap_bytes: self.ordered_bytes(),
                pinned_dead_bytes: self.retired.pinned_bytes(),
                returned_bytes: self.slabs.pages.returned_bytes(),
                compacted_items: self.counts.moved,
            },
            classes: Class::all().filter_map(|class| self.class_report(class)).collect(),
            index: self.index.report(),
            arena_hits,
            arena_misses,
            readers,
        }
    }

    fn class_report(&self, class: Class) -> Option<ClassReport> {
        let state = self.slabs.class(class);
        (state.slabs > 0 || state.evictions > 0).then(|| ClassReport {
            chunk_bytes: class.chunk_bytes(),
            slabs: state.slabs,
            slab_bytes: state.slab_bytes,
            items: state.items,
            waste_bytes: state.slab_bytes - state.item_bytes,
            evictions: state.evictions,
        })
    }
}
