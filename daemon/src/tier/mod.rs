//! The seam for whatever stands behind the arena and holds the data for it.

mod record;

use std::pin::Pin;
use std::sync::Arc;

use localcached_store::{Format, Time};

pub use self::record::{
    Batch, HashRecord, Name, NameRef, Record, RegionChange, RegionRecord, Space,
};

/// Work that a tier has begun. It ends in bounded time, or with the daemon.
pub type Work<T> = Pin<Box<dyn Future<Output = Result<T, TierError>> + Send>>;

/// A store behind the arena. No call may block. `commit`, `recover` and `tidy` never overlap.
pub trait Tier: Send + Sync {
    /// False only if no finished commit has left the key in the tier.
    fn may_hold(&self, name: NameRef<'_>) -> bool;

    /// What the tier holds for the key, which may have expired. A hash comes whole.
    fn load(&self, name: NameRef<'_>) -> Work<Record>;

    /// One bounded step through a keyspace. It starts and ends at cursor zero, and meets once each
    /// key that stays throughout. Expired keys are left out. Cursors rise, and are spread
    /// evenly below [`SCAN_CURSORS`](localcached_store::SCAN_CURSORS).
    fn scan(&self, space: Space, step: Step) -> Work<Page>;

    /// What the keyspace holds after the last commit.
    fn census(&self, space: Space) -> Census;

    /// Makes the whole batch durable, or none of it. A batch may be committed again.
    fn commit(&self, batch: Arc<Batch>) -> Work<()>;

    /// Gets ready for commits again after a failure. True if the commit that failed did take effect.
    fn recover(&self) -> Work<bool>;

    /// One bounded step of the tier's own work. True if there is more. No change that is yet to be
    /// committed builds on an entry that had expired by `horizon`.
    fn tidy(&self, horizon: Time) -> Work<bool>;
}

/// What is asked of one step of a scan.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub cursor: u64,
    /// About how many keys to look at.
    pub count: usize,
    /// Whether values other than hashes are wanted too.
    pub with_values: bool,
}

impl Step {
    /// The most keys that a step looks at.
    pub const MAX_COUNT: usize = 1024;
    /// A step stops early once it has found this many bytes of keys and values.
    pub const MAX_BYTES: usize = 256 << 10;

    pub fn keys_from(cursor: u64) -> Self {
        Self { cursor, count: Self::MAX_COUNT, with_values: false }
    }
}

/// What one step of a scan found, which may be nothing.
#[derive(Debug, Default)]
pub struct Page {
    pub next: u64,
    pub entries: Vec<Listed>,
}

#[derive(Debug)]
pub struct Listed {
    pub key: Vec<u8>,
    pub format: Format,
    /// Empty unless it was asked for.
    pub value: Vec<u8>,
}

/// The size of a keyspace. An expired key counts until it is removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: u64,
    pub expiring: u64,
}

/// A tier's failure, in words for the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TierError(pub String);
