//! Which entries may be evicted, and what Redis calls that.

use localcached_shm_layout::item::Item;
use serde::{Deserialize, Serialize};

/// Which entries may be evicted, for any cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Eviction {
    /// Any entry.
    #[default]
    All,
    /// Those with a deadline.
    Volatile,
    /// No entry.
    None,
}

impl Eviction {
    /// The nearest of Redis's policies. Libraries compare it with `noeviction`, or look at its first word.
    pub fn redis_policy(self) -> &'static str {
        match self {
            Self::All => "allkeys-lru",
            Self::Volatile => "volatile-lru",
            Self::None => "noeviction",
        }
    }

    /// The mode that evicts the same entries as one of Redis's policies, in any letter case.
    pub fn from_redis_policy(name: &[u8]) -> Option<Self> {
        match &name.to_ascii_lowercase()[..] {
            b"allkeys-lru" | b"allkeys-lfu" | b"allkeys-random" => Some(Self::All),
            // Earlier daemons reported this, and a program may set what it once read.
            b"allkeys-s3fifo" => Some(Self::All),
            b"volatile-lru" | b"volatile-lfu" | b"volatile-random" | b"volatile-ttl" => {
                Some(Self::Volatile)
            }
            b"noeviction" => Some(Self::None),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn allows(self, item: Item<'_>) -> bool {
        self == Self::All || self == Self::Volatile && item.marks().deadline().is_some()
    }
}
