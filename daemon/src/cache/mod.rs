//! Runs requests against the arena and whatever stands behind it.
//!
//! A request takes a [`CacheGuard`], which is the cache's lock for one peer, and goes through the
//! [`executor`]. It declares each key that it reads or writes as a [`KeyUse`], and the executor waits
//! until those are in memory. The request then runs without waiting, against a [`Transaction`], which is
//! the only way to a key. Afterwards the executor voids the leases of its keys, and has its changes
//! committed. [`Caller`] does all of that as one future.
//!
//! | Layer, from the top | Modules |
//! |---|---|
//! | Requests that are not about given keys | [`catalog`], [`pubsub`], [`notifications`], [`tracking`], [`stats`], [`listing`], [`search`], [`disk_admin`], [`eviction`] |
//! | Requests about keys | `caller`, [`executor`], [`claims`], [`delegate`] |
//! | Work for a tier: loads, commits and invalidations | `tiering` |
//! | Access to the state | `guard`, `transaction` |
//! | What the lock guards | `state`, `events` |
//!
//! The plain data of the store and the tiers is exported here, so that a command needs neither.

mod access;
#[cfg(test)]
pub mod allocations;
mod caller;
pub mod catalog;
pub mod claims;
pub mod delegate;
pub mod disk_admin;
mod events;
pub mod eviction;
pub mod executor;
mod guard;
mod key_use;
pub mod listing;
pub mod notifications;
pub mod pubsub;
pub mod search;
mod startup;
mod state;
pub mod stats;
#[cfg(test)]
pub mod testing;
mod tiering;
pub mod tracking;
mod transaction;

pub use localcached_shm_layout::header::LAYOUT_VERSION;
pub use localcached_store::{
    Entry, Format, MAX_REGIONS, Ordered, PREFETCH_KEYS, PutError, Time, Version,
};

pub use self::access::{Grant, Peer};
pub use self::caller::Caller;
pub use self::catalog::RegionEdit;
pub use self::events::{
    EventClasses, EventKind, EventMark, Interest, Invalidation, Notice, SubscriberId, Tracker,
    TrackingMode,
};
pub use self::guard::CacheGuard;
pub use self::key_use::{Delegation, KeyUse, Need};
pub use self::listing::{Listing, Pages};
pub use self::startup::open;
pub use self::state::{
    AllElements, Cache, Claim, ClaimantId, Durability, Elements, Misses, Naming, Now, Operation,
    Settings, TierConfig, Value, Waiter, Watch, monotonic_micros,
};
pub use self::tiering::{commit_changes, follow_upstream, stop_committing, warm_up};
pub use self::transaction::Transaction;
pub use crate::model::*;
pub use crate::tier::upstream::{CROSS_SLOT, RedisCommand, Response};
pub use crate::tier::{Backup, Listed, Part, Step};
