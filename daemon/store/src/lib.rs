//! The arena's only writer: index, slabs, expiry and eviction.
//!
//! This crate is part of the localcached daemon and is not an interface for other programs. It
//! knows no sockets and reads no clock: the time is passed in. Every call does bounded work, and
//! [`Store::maintain`] does the rest a step at a time.
//!
//! [`Store`] is made of these parts:
//!
//! | Part | Job |
//! |---|---|
//! | `segment`, `geometry` | The shared memory, and where things lie in it. |
//! | `index` | The hash table from keys to items, and its resizing. |
//! | `slabs` | The allocator of chunks. A chunk holds one item, which `items` reads. It also finds expired ones. |
//! | `policy` | Which entry to evict next. |
//! | `readers`, `reclaim` | The clients' pins, and the old chunks that wait for those to end. |
//!
//! Its methods use several parts at once, and are in a file for each job:
//!
//! | File | Methods |
//! |---|---|
//! | `store` | Get, put, remove and scan entries. |
//! | `collection`, `hash`, `ordered` | Collections: hashes and sets, and lists and sorted sets. |
//! | `regions`, `reserved` | Regions, and the items that they and hashes keep for themselves. |
//! | `room`, `allowance`, `pins` | Stay within the budget. |
//! | `maintenance` | Expiry and other background work. |
//! | `removals` | Log the keys that expire or are evicted. |
//! | `prefetch`, `huge_pages`, `report` | Hints for speed, and statistics. |
//!
//! A [`Store::put`] gets a free chunk from `room`, which evicts if it must. It fills the chunk,
//! points the key's slot at it, and *retires* the old chunk. That chunk is freed later, with a
//! batch of others, if no reader has it pinned.

mod allowance;
mod blocks;
mod collection;
mod geometry;
mod hash;
#[cfg(not(loom))]
mod huge_pages;
mod index;
mod items;
mod maintenance;
mod ordered;
mod pins;
mod policy;
mod prefetch;
mod readers;
mod reclaim;
mod regions;
mod removals;
mod report;
mod reserved;
mod room;
#[cfg_attr(loom, path = "segment_model.rs")]
#[allow(unsafe_code)]
mod segment;
mod slabs;
mod store;

pub use blocks::Block;
pub use collection::{CollectionEdit, element_bytes, is_valid_element};
pub use geometry::{MAX_MEMORY_BYTES, MIN_MEMORY_BYTES};
pub use hash::{Hash, field_bytes};
#[cfg(not(loom))]
pub use huge_pages::WholeBlock;
pub use index::IndexReport;
pub use localcached_shm_layout::hash::MAX_FIELD_BYTES;
pub use localcached_shm_layout::key::{Key, MAX_KEY_BYTES};
pub use localcached_shm_layout::{Format, Region, Time, Version};
pub use maintenance::Urgency;
pub use ordered::Ordered;
pub use policy::Eviction;
pub use prefetch::{PREFETCH_KEYS, PREFETCH_STRETCHES};
pub use readers::{ReaderId, ReaderReport};
pub use regions::{MAX_REGIONS, RegionCounts};
pub use removals::{MAX_REMOVAL_LOG_BYTES, RemovalCause, Removals};
pub use report::{ClassReport, Counts, MemoryReport, Report};
pub use segment::Handle;
pub use store::{Config, Entry, PutError, SCAN_CURSORS, Store};
