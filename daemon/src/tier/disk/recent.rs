//! A cache of the deadlines of recently written keys.
//!
//! To keep the key counts and the deadline index exact, the writer must know whether a key exists,
//! and its deadline, before it overwrites it. This cache saves most of those reads. It holds no
//! collections.

use super::rows::{HashedKey, Hasher};

const WAYS: usize = 8;

/// 128 bits from two secretly seeded hashes, which stand for a key. Never all zeros.
#[derive(Clone, Copy)]
pub struct Fingerprint([u64; 2]);

/// A set-associative table with random replacement. It may forget any key, but what it holds must
/// match the disk.
pub struct RecentWrites {
    hasher: Hasher,
    /// A fingerprint and a deadline each, in sets of [`WAYS`].
    slots: Vec<[u64; 3]>,
}

impl RecentWrites {
    pub fn new(bytes: usize, seed: u64) -> Self {
        let sets = (bytes / size_of::<[[u64; 3]; WAYS]>()).max(1);
        // Zeroed memory is not resident until it is written.
        Self { hasher: Hasher::new(!seed), slots: vec![[0; 3]; sets * WAYS] }
    }

    pub fn clear(&mut self) {
        self.slots = vec![[0; 3]; self.slots.len()];
    }

    pub fn fingerprint(&self, hashed_key: HashedKey, key: &[u8]) -> Fingerprint {
        Fingerprint([hashed_key.mixed(), (self.hasher.hash(key) ^ hashed_key.floor).max(1)])
    }

    /// Forgets the key, and gives its stored deadline if it was known.
    pub fn take(&mut self, fingerprint: Fingerprint) -> Option<u64> {
        let slot = self.set(fingerprint).iter_mut().find(|slot| slot[..2] == fingerprint.0)?;
        Some(std::mem::take(slot)[2])
    }

    /// Remembers a key. [`RecentWrites::take`] must have run for it, so that it is not there twice.
    pub fn note(&mut self, fingerprint: Fingerprint, deadline: u64) {
        let set = self.set(fingerprint);
        let way = set.iter().position(|slot| slot[1] == 0);
        set[way.unwrap_or_else(|| fastrand::usize(..WAYS))] =
            [fingerprint.0[0], fingerprint.0[1], deadline];
    }

    fn set(&mut self, fingerprint: Fingerprint) -> &mut [[u64; 3]] {
        let at = (u128::from(fingerprint.0[0]) * (self.slots.len() / WAYS) as u128) >> u64::BITS;
        &mut self.slots[at as usize * WAYS..][..WAYS]
    }
}
