//! A log of the keys that the store removes unasked, for whoever announces them.

use localcached_shm_layout::Region;
use localcached_shm_layout::item::Item;

use crate::items::key_of;
use crate::store::Store;

/// The log holds about this much, outside the budget. Further removals are only counted.
pub const MAX_REMOVAL_LOG_BYTES: usize = 4 << 20;

/// Why a key went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemovalCause {
    /// Its deadline passed.
    Expired,
    /// Room was needed.
    Evicted,
}

/// The keys that have expired or been evicted since the log was last taken.
#[derive(Debug, Default)]
pub struct Removals {
    /// Each with the length of its key.
    records: Vec<(Region, RemovalCause, u16)>,
    keys: Vec<u8>,
    dropped: u64,
}

impl Removals {
    /// The oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (Region, &[u8], RemovalCause)> {
        let mut keys = &self.keys[..];
        self.records.iter().map(move |&(region, cause, len)| {
            let key;
            (key, keys) = keys.split_at(len.into());
            (region, key, cause)
        })
    }

    /// How many later ones the log had no room for.
    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub(crate) fn push(&mut self, item: Item<'_>, cause: RemovalCause) {
        if self.keys.len() + size_of_val(&self.records[..]) >= MAX_REMOVAL_LOG_BYTES {
            self.dropped += 1;
            return;
        }
        let key = key_of(item);
        let len = key.len().try_into().expect("an item has 16 bits for its key's length");
        self.records.push((item.shape().region(), cause, len));
        self.keys.extend(key);
    }
}

impl Store {
    /// Starts or stops logging the keys that expire or are evicted. It is off at first.
    pub fn log_removals(&mut self, is_on: bool) {
        self.removals = is_on.then(|| self.removals.take().unwrap_or_default());
    }

    /// Empties the log, if it holds anything. An expired entry is logged when it is removed or
    /// replaced, and the entries of a purged region never are.
    #[inline]
    pub fn take_removals(&mut self) -> Option<Removals> {
        self.removals.as_mut().filter(|log| !log.records.is_empty()).map(std::mem::take)
    }
}
