//! What the daemon keeps about each chunk, outside the arena so that readers' cache lines are left
//! alone when it changes.

use localcached_shm_layout::Offset;

/// What a chunk is being used for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ChunkState {
    #[default]
    Free,
    /// Out of the index, but not yet reusable; or allocated, and not yet in it.
    Unlinked,
    /// A live item in the policy's probation queue.
    Probation,
    /// A live item in the policy's main queue.
    Main,
    /// A live item in the policy's queue of those that may not be evicted.
    Kept,
    /// A live item of a reserved region, which is in no queue.
    Reserved,
}

/// Ten bytes: a state and two 36-bit links, for a policy queue or the slab's free list.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(2))]
pub(crate) struct Node {
    older_low: u32,
    newer_low: u32,
    /// The top four bits of each link.
    high: u8,
    pub(crate) state: ChunkState,
}

const _: () = assert!(size_of::<Node>() == 10 && Offset::BITS == 36);

impl Node {
    pub(crate) fn is_live(&self) -> bool {
        !matches!(self.state, ChunkState::Free | ChunkState::Unlinked)
    }

    pub(crate) fn older(&self) -> Option<Offset> {
        Offset::from_bits(u64::from(self.high & 0xf) << 32 | u64::from(self.older_low))
    }

    pub(crate) fn newer(&self) -> Option<Offset> {
        Offset::from_bits(u64::from(self.high >> 4) << 32 | u64::from(self.newer_low))
    }

    /// The items beside this one in its queue. A node that is in none has leftovers for links.
    pub(crate) fn neighbours(&self) -> impl Iterator<Item = Offset> {
        let is_queued =
            matches!(self.state, ChunkState::Probation | ChunkState::Main | ChunkState::Kept);
        [self.older(), self.newer()].into_iter().flatten().filter(move |_| is_queued)
    }

    pub(crate) fn set_older(&mut self, link: Option<Offset>) {
        let bits = link.map_or(0, Offset::bits);
        self.older_low = bits as u32;
        self.high = self.high & 0xf0 | (bits >> 32) as u8;
    }

    pub(crate) fn set_newer(&mut self, link: Option<Offset>) {
        let bits = link.map_or(0, Offset::bits);
        self.newer_low = bits as u32;
        self.high = self.high & 0x0f | ((bits >> 32) as u8) << 4;
    }

    /// A free chunk whose successor in the free list is chunk `next` of the same slab.
    pub(super) fn free(next: u32) -> Self {
        Self { newer_low: next, ..Self::default() }
    }

    pub(super) fn next_free(&self) -> u32 {
        self.newer_low
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_keep_all_their_bits() {
        let (older, newer) = (Offset::from_bits(0xa_1234_5678), Offset::from_bits(0x5_8765_4321));
        let mut node = Node::default();
        node.set_older(older);
        node.set_newer(newer);
        assert_eq!((node.older(), node.newer()), (older, newer));
        node.set_older(None);
        assert_eq!((node.older(), node.newer()), (None, newer));
    }
}
