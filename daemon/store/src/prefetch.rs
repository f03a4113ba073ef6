//! Overlaps the cache misses of a run of requests, which would otherwise come one after another.

use localcached_shm_layout::key::Hash;
use localcached_shm_layout::{Region, bytes};

use crate::store::Store;

/// The keys that [`Store::prefetch`] takes at once.
pub const PREFETCH_KEYS: usize = 32;

impl Store {
    /// Starts loading what operations on the first of these keys will touch. It changes nothing.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = (Region, &'k [u8])>) {
        let (mut hashes, mut count) = ([Hash(0); PREFETCH_KEYS], 0);
        for (hash, (region, key)) in hashes.iter_mut().zip(keys) {
            *hash = self.key(region, key).hash;
            count += 1;
        }
        let mut offsets = [None; PREFETCH_KEYS];
        for (offset, &hash) in offsets.iter_mut().zip(&hashes[..count]) {
            *offset = self.index.likely_offset(self.words(), hash).inspect(|&offset| {
                // The header and a short key may span two lines.
                bytes::prefetch(self.words(), offset.word());
                bytes::prefetch(self.words(), offset.word() + 7);
                self.slabs.prefetch_node(offset);
            });
        }
        for node in offsets.into_iter().flatten().map(|offset| self.slabs.node(offset)) {
            node.older()
                .into_iter()
                .chain(node.newer())
                .for_each(|neighbour| self.slabs.prefetch_node(neighbour));
        }
    }
}
