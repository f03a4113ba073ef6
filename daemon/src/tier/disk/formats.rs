//! The numbers of the formats of folders and backups.
//!
//! Each has the oldest format that can hold what has been put into it, so that an earlier release
//! reads it for as long as it can, and then refuses it.

use localcached_store::Format;

use crate::tier::Batch;

/// Values and hashes.
pub const FIRST: u32 = 1;
/// Also lists, sets and sorted sets.
pub const NEWEST: u32 = 2;

pub fn needed_for(batch: &Batch) -> u32 {
    let heads = batch.entries.values().filter_map(|record| record.head());
    let needed = heads.map(|head| match head.format {
        Format::Raw | Format::Json | Format::MessagePack | Format::Hash => FIRST,
        Format::Set | Format::List | Format::SortedSet | Format::Foreign => NEWEST,
    });
    needed.max().unwrap_or(FIRST)
}
