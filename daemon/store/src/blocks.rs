//! The arena in stretches as long as a huge page.

use std::collections::BTreeSet;
use std::ops::Range;

use localcached_shm_layout::HUGE_PAGE_BYTES;

/// The number of a stretch of the arena that is as long as a huge page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Block(usize);

impl Block {
    #[cfg(not(loom))]
    pub(crate) fn bytes(self) -> Range<usize> {
        self.0 * HUGE_PAGE_BYTES..(self.0 + 1) * HUGE_PAGE_BYTES
    }
}

/// The blocks that have been given memory lately.
#[derive(Debug, Default)]
pub(crate) struct Filled(pub(crate) BTreeSet<Block>);

impl Filled {
    pub(crate) fn note(&mut self, bytes: Range<usize>) {
        let blocks = bytes.start / HUGE_PAGE_BYTES..bytes.end.div_ceil(HUGE_PAGE_BYTES);
        self.0.extend(blocks.map(Block));
    }
}
