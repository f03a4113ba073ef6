//! Opens and closes what the settings put behind the arena.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::task::JoinHandle;

use crate::cache::{Behind, Cache};
use crate::config::Config;
use crate::tier::TierError;

/// How long a stop waits for the last writes to reach the disk.
const CLOSE_TIME: Duration = Duration::from_secs(20);

pub fn open(config: &Config, host_bytes: u64, first_version: u64) -> Result<Option<Behind>> {
    let Some(folder) = &config.disk.data_dir else {
        ensure!(config.disk.durability.is_none(), "--durability needs a --data-dir");
        return Ok(None);
    };
    let memory_bytes = config.disk.disk_memory.bytes(host_bytes);
    let kept = open_disk(folder, memory_bytes, first_version)
        .with_context(|| format!("cannot use --data-dir {}", folder.display()))?;
    let durability = config.disk.durability.unwrap_or(crate::cache::Durability::Async);
    Ok(Some(Behind::Disk(kept, durability)))
}

pub async fn close(cache: &Cache, committing: JoinHandle<Result<(), TierError>>) -> Result<()> {
    cache.stop_keeping();
    let ended = tokio::time::timeout(CLOSE_TIME, committing).await;
    let closed = ended
        .context("stopping without the disk, which may lack the last writes in async mode")??;
    closed.context("cannot close --data-dir")
}

#[cfg(feature = "disk")]
use crate::tier::disk::open as open_disk;

#[cfg(not(feature = "disk"))]
fn open_disk(_: &std::path::Path, _: usize, _: u64) -> Result<crate::tier::Kept> {
    anyhow::bail!("this build lacks the cargo feature `disk`")
}
