//! The seam for whatever stands behind the arena and holds the data for it.

use std::borrow::Cow;
use std::pin::Pin;

use localcached_store::{Entry, Time};

/// Work that a tier has begun.
pub type Work<T> = Pin<Box<dyn Future<Output = Result<T, TierError>> + Send>>;

/// A store behind the arena. The cache has at most one call under way for each key, and none while
/// it clears the tier. No call may block.
pub trait Tier: Send + Sync {
    /// The key's entry, which may have expired.
    fn load(&self, key: &[u8]) -> Work<Option<Entry<Vec<u8>>>>;

    /// Makes a change. Readers see it, and the writer is answered, only after this succeeds.
    fn commit(&self, key: &[u8], change: &Change<'_>) -> Work<()>;

    /// Removes every entry.
    fn clear(&self) -> Work<()>;
}

/// What has been decided for one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Put(Entry<Cow<'a, [u8]>>),
    Remove,
    Deadline(Option<Time>),
}

/// A tier's failure, in words for the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TierError(pub String);
