//! The settings of memory that may change while the daemon runs.

pub use localcached_store::Eviction;
use localcached_store::MIN_MEMORY_BYTES;

use super::guard::CacheGuard;
use crate::model::{Refusal, Result, Role};

/// Says which entries may be evicted from now on.
pub fn set_mode(guard: &mut CacheGuard<'_>, mode: Eviction) -> Result<()> {
    require_admin(guard)?;
    guard.state.store.set_eviction(mode);
    guard.cache.0.upkeep_wanted.notify_one();
    Ok(())
}

/// Sets the budget, up to the one that the arena was made for. Zero stands for that one.
pub fn set_max_memory(guard: &mut CacheGuard<'_>, bytes: usize) -> Result<()> {
    require_admin(guard)?;
    let most = guard.state.store.max_memory();
    let bytes = if bytes == 0 { most } else { bytes };
    if !(MIN_MEMORY_BYTES..=most).contains(&bytes) {
        return Err(Refusal::Invalid(
            "the budget must be from 64KiB to the --max-memory that the daemon was started with",
        ));
    }
    guard.state.store.set_budget(bytes);
    guard.cache.0.upkeep_wanted.notify_one();
    Ok(())
}

/// These settings reach every region.
fn require_admin(guard: &CacheGuard<'_>) -> Result<()> {
    guard.peer.grant.require(Role::Admin)?;
    if guard.peer.grant.is_limited() { Err(Refusal::Region) } else { Ok(()) }
}
