//! A folder on a disk, behind the arena.

use std::path::Path;

use anyhow::{Result, bail};

use super::Kept;

/// Locks and recovers the folder, making it if it is missing. A new one gets `default`, with
/// `first_version` as its floor.
pub fn open(folder: &Path, memory_bytes: usize, first_version: u64) -> Result<Kept> {
    bail!("unwritten: {folder:?} {memory_bytes} {first_version}")
}
