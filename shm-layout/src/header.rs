//! The words at the start of the arena.

use crate::Region;
use crate::sync::AtomicU64;

/// "lcached" and a zero byte.
pub const MAGIC: u64 = u64::from_le_bytes(*b"lcached\0");
/// Changes whenever an older reader would misread the arena.
pub const LAYOUT_VERSION: u64 = 1;

/// The index of each word. The first cache line is constant; the second changes rarely.
pub mod word {
    /// [`MAGIC`](super::MAGIC).
    pub const MAGIC: usize = 0;
    /// [`LAYOUT_VERSION`](super::LAYOUT_VERSION).
    pub const LAYOUT_VERSION: usize = 1;
    /// The hash seed.
    pub const SEED: usize = 2;
    /// Two words: the first word of each of the index's two address ranges.
    pub const INDEX_BASES: usize = 3;
    /// A robust futex in the low half: the id of a daemon thread, cleared when the daemon ends.
    pub const LIVENESS: usize = 8;
    /// The bits of [`flag`](super::flag).
    pub const FLAGS: usize = 9;
    /// The table that readers probe: a [`TableWord`](super::TableWord).
    pub const TABLE: usize = 10;
    /// The time until which the arena may be trusted, under `FRESHNESS_BOUND`.
    pub const FRESH_UNTIL: usize = 11;
    /// One word a region: items with a lower version are dead.
    pub const FLOORS: usize = 16;
}

/// The bits of the flags word. A reader that meets another bit asks the daemon.
pub mod flag {
    /// A tier stands behind the arena, so a miss is not final.
    pub const TIERED: u64 = 1;
    /// Pins hold too much dead memory, so readers should copy instead of borrowing.
    pub const COPY_READS: u64 = 1 << 1;
    /// Nothing may be served after the `FRESH_UNTIL` time.
    pub const FRESHNESS_BOUND: u64 = 1 << 2;
    /// After `FRESH_UNTIL`, values may still be served, marked as stale.
    pub const SERVE_STALE: u64 = 1 << 3;
    pub(crate) const KNOWN: u64 = TIERED | COPY_READS | FRESHNESS_BOUND | SERVE_STALE;
}

/// The header's length in words.
pub const WORDS: usize = word::FLOORS + Region::COUNT;

/// The whole header.
pub(crate) type Header = [AtomicU64; WORDS];

/// The bits of the liveness word that hold a thread id (`FUTEX_TID_MASK`).
pub(crate) const LIVENESS_OWNER_MASK: u64 = 0x3fff_ffff;

/// Names a table in one word: generation (35 bits), side (1) and bucket count (28).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableWord(pub u64);

impl TableWord {
    const BUCKET_BITS: u32 = 28;
    /// The most buckets a table can have.
    pub const MAX_BUCKETS: usize = (1 << Self::BUCKET_BITS) - 1;

    /// An arena's first table.
    pub fn first(buckets: usize) -> Self {
        Self(0).successor(buckets)
    }

    /// The next generation, which lies on the other side.
    pub fn successor(self, buckets: usize) -> Self {
        let count = (self.0 >> Self::BUCKET_BITS) + 1;
        Self(count << Self::BUCKET_BITS | buckets.min(Self::MAX_BUCKETS) as u64)
    }

    /// Which of the two index ranges holds the table.
    #[inline(always)]
    pub fn side(self) -> usize {
        (self.0 >> Self::BUCKET_BITS) as usize & 1
    }

    /// The number of buckets.
    #[inline(always)]
    pub fn buckets(self) -> usize {
        self.0 as usize & Self::MAX_BUCKETS
    }
}
