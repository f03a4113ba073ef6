//! A memory of the keys lately evicted on probation, at about two bytes a key.

use localcached_shm_layout::key::Hash;

/// Fingerprints in a row. Each row is a small queue, and together they act as one long one.
const ROW: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Ghost {
    /// Newest first. Zero marks a free place.
    rows: Vec<[u16; ROW]>,
}

impl Ghost {
    pub(super) fn bytes(&self) -> usize {
        self.rows.len() * size_of::<[u16; ROW]>()
    }

    #[inline]
    pub(super) fn bytes_for(keys: usize) -> usize {
        keys * size_of::<u16>()
    }

    /// Starts afresh if the size is far from `keys`.
    pub(super) fn fit(&mut self, keys: usize) {
        let wanted = keys.div_ceil(ROW);
        if wanted.abs_diff(self.rows.len()) * 2 > wanted {
            self.rows = vec![[0; ROW]; wanted];
        }
    }

    pub(super) fn remember(&mut self, hash: Hash) {
        if let Some((row, fingerprint)) = self.row(hash) {
            row.rotate_right(1);
            row[0] = fingerprint;
        }
    }

    /// Whether the key was remembered. It no longer is.
    #[inline]
    pub(super) fn take(&mut self, hash: Hash) -> bool {
        let Some((row, fingerprint)) = self.row(hash) else { return false };
        let Some(at) = row.iter().position(|&other| other == fingerprint) else { return false };
        row[at..].rotate_left(1);
        row[ROW - 1] = 0;
        true
    }

    #[inline]
    fn row(&mut self, hash: Hash) -> Option<(&mut [u16; ROW], u16)> {
        let index = hash.position().home(self.rows.len());
        Some((self.rows.get_mut(index)?, ((hash.0 >> 8) as u16).max(1)))
    }
}
