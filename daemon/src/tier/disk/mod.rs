//! A folder on a disk, behind the arena. `docs/operators/disk.md` describes its format.
//!
//! | Part | Job |
//! |---|---|
//! | `store` | The tier as the cache sees it. It hands each call to a `pool` of threads. |
//! | `reads` | Loads and scans. |
//! | `writer`, `pending_write` | Commits, and recovery from a failed one. |
//! | `garbage` | Removes expired entries and the rows of deleted ranges, between commits. |
//! | `filter`, `recent` | What is remembered in memory to avoid reads of the disk. |
//! | `rows`, `metadata`, `coding`, `clock` | How entries, counters and deadlines are stored. |
//! | `engine`, `lsm` | The interface to ordered rows of bytes, and its implementation. |
//! | `folder`, `backup`, `formats` | The folder's lock and format file; backups and restoring; which format each has. |
//!
//! A commit goes to the writer's thread, which turns the batch into changes to rows and gives them
//! to the engine as one atomic, durable write. A load that the Bloom filter does not rule out goes
//! to a loader thread, which reads the key's row and decodes it. Only this file and `lsm` know
//! which engine is in use.

mod backup;
mod clock;
mod coding;
mod engine;
mod filter;
mod folder;
mod formats;
mod garbage;
mod lsm;
mod metadata;
mod pending_write;
mod pool;
mod reads;
mod recent;
mod rows;
mod store;
#[cfg(test)]
mod tests;
mod writer;

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use localcached_protocol::names::DEFAULT_REGION;
use localcached_store::{Region, Version};

pub use self::backup::Frames;
use self::clock::HostClocks;
use self::engine::Engine;
use self::folder::{Folder, Purpose};
use self::lsm::Lsm;
use self::store::Disk;
use self::writer::Writer;
use super::{Batch, Recovered, RegionChange, RegionRecord};

const MIN_MEMORY_BYTES: usize = 8 << 20;
const RESTORE_MEMORY_BYTES: usize = 128 << 20;

/// How `--disk-memory` is divided. A sixteenth is left for buffers and the tables' top indexes.
#[derive(Clone, Copy, Debug)]
struct MemoryShares {
    engine_bytes: usize,
    filter_bytes: usize,
    recent_bytes: usize,
}

impl MemoryShares {
    fn of(bytes: usize) -> Self {
        Self { engine_bytes: bytes / 4 * 3, filter_bytes: bytes / 8, recent_bytes: bytes / 16 }
    }
}

/// Locks and recovers the folder, making it if it is missing. A new one gets `default`, with
/// `first_version` as its floor.
pub fn open(path: &Path, memory_bytes: usize, first_version: u64) -> Result<Recovered> {
    let least = ByteSize(MIN_MEMORY_BYTES as u64);
    ensure!(memory_bytes >= MIN_MEMORY_BYTES, "--disk-memory must be at least {least}");
    let (shares, now) = (MemoryShares::of(memory_bytes), HostClocks::now());
    let mut folder = Folder::lock(path, Purpose::Serving)?;
    if !folder.is_finished() {
        let engine = Arc::new(Lsm::create(&folder.engine_path(), shares.engine_bytes)?);
        Writer::create(engine, shares, &now)?.commit(&first_batch(first_version))?;
        folder.finish(formats::FIRST)?;
    }
    let engine = Arc::new(Lsm::open(&folder.engine_path(), shares.engine_bytes)?);
    let (writer, regions) = Writer::open(engine, shares, &now)?;
    folder.make_private()?;
    Ok(Disk::start(writer, regions, Some(folder))?)
}

/// Makes a folder from a backup. After a failure the folder is as it was.
pub fn restore(source: impl Read, path: &Path) -> Result<()> {
    let (frames, shares) = (Frames::open(source)?, MemoryShares::of(RESTORE_MEMORY_BYTES));
    let mut folder = Folder::lock(path, Purpose::Restoring)?;
    let format = {
        let engine = Arc::new(Lsm::create(&folder.engine_path(), shares.engine_bytes)?);
        let mut writer = Writer::create(engine.clone(), shares, &HostClocks::now())?;
        let format = backup::restore(frames, &mut writer)?;
        engine.close()?;
        format
    };
    Ok(folder.finish(format)?)
}

fn first_batch(version: u64) -> Batch {
    let after = Some(Arc::new(RegionRecord::new(DEFAULT_REGION, Version(version))));
    let regions = vec![RegionChange { number: Region::DEFAULT, before: None, after }];
    Batch { regions, last_version: version, ..Batch::default() }
}
