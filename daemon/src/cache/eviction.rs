//! The settings of memory that may change while the daemon runs. They reach every region, so the caller must have
//! checked that the peer is an admin of the whole daemon.

pub use localcached_store::Eviction;
use localcached_store::MIN_MEMORY_BYTES;

use super::guard::CacheGuard;
use crate::model::{Refusal, Result};

/// A budget that the arena has room for.
#[derive(Clone, Copy, Debug)]
pub struct Budget(usize);

impl Budget {
    /// It may be up to the one that the arena was made for. Zero stands for that one.
    pub fn checked(guard: &CacheGuard<'_>, bytes: usize) -> Result<Self> {
        let most = guard.state.store.max_memory();
        let bytes = if bytes == 0 { most } else { bytes };
        if !(MIN_MEMORY_BYTES..=most).contains(&bytes) {
            return Err(Refusal::Invalid(
                "the budget must be from 64KiB to the --max-memory that the daemon was started with",
            ));
        }
        Ok(Self(bytes))
    }
}

/// Says which entries may be evicted from now on.
pub fn set_mode(guard: &mut CacheGuard<'_>, mode: Eviction) {
    guard.state.store.set_eviction(mode);
    guard.cache.0.upkeep_wanted.notify_one();
}

pub fn set_budget(guard: &mut CacheGuard<'_>, Budget(bytes): Budget) {
    guard.state.store.set_budget(bytes);
    guard.cache.0.upkeep_wanted.notify_one();
}
