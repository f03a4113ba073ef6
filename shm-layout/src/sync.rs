//! Atomics that loom can replace, and every fence and check that a read's correctness rests on.

#[cfg(loom)]
use loom::sync::atomic;
#[cfg(not(loom))]
use std::sync::atomic;

pub use atomic::{AtomicU64, Ordering};

/// A step that keeps reads right. The loom model removes each in turn and must then fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// Reader, after loading the table word, a sequence or the freshness deadline. Partners: their
    /// release stores. Rules out probing a new table without seeing its slots, pairing a new sequence
    /// with an old slot, and pairing a new deadline with an entry that was removed before it.
    SeeSlots,
    /// Reader, after loading a slot. Partner: the release store of that slot. Rules out following it
    /// to an item whose bytes are not yet visible.
    SeeItem,
    /// Reader, before validating. Partners: `BeforeReuse` and `BeforePunch`. Rules out reading
    /// recycled or punched memory and still seeing the old sequence and table word.
    BeforeValidate,
    /// Reader, after publishing a pin. Partner: `BeforeReuse`. Either the daemon sees the pin or
    /// the reader sees the new sequence.
    AfterPin,
    /// Daemon, between unlinking chunks and scanning the pins. Partners: `AfterPin` and
    /// `BeforeValidate`. A client issues it too, between forbidding pins and scanning its own.
    BeforeReuse,
    /// Daemon, between switching tables and punching the old one. Partner: `BeforeValidate`.
    BeforePunch,
    /// The comparison of a bucket's sequence with its earlier value.
    SequenceCheck,
    /// The comparison of the table word with its earlier value.
    TableCheck,
    /// The second lookup of a region's name, after its floor has been loaded.
    ListingCheck,
    /// The comparison of a named region's floor with its earlier value, after a read.
    FloorCheck,
}

impl Safeguard {
    /// Issues the fence that this step stands for.
    #[inline(always)]
    pub fn fence(self) {
        if self.is_removed() {
            return;
        }
        match self {
            Self::AfterPin | Self::BeforeReuse => atomic::fence(Ordering::SeqCst),
            Self::BeforePunch => atomic::fence(Ordering::Release),
            _ => atomic::fence(Ordering::Acquire),
        }
    }

    #[cfg(not(loom))]
    #[inline(always)]
    pub(crate) fn is_removed(self) -> bool {
        false
    }

    #[cfg(loom)]
    pub(crate) fn is_removed(self) -> bool {
        REMOVED.get() == Some(self)
    }
}

#[cfg(loom)]
std::thread_local! {
    /// The step that the running model leaves out. All of a model's threads share one real thread.
    pub static REMOVED: std::cell::Cell<Option<Safeguard>> = const { std::cell::Cell::new(None) };
}

/// Loads a word. `Relaxed` is the only ordering that Rust guarantees on read-only pages.
#[inline(always)]
pub fn load(word: &AtomicU64) -> u64 {
    word.load(Ordering::Relaxed)
}
