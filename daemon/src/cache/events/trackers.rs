//! Which connections may hold a copy of which key, for CLIENT TRACKING.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::subscriber::{SubscriberId, SubscriberSet};

/// The memory of the table of keys, and about what a key takes there besides its name and its readers.
const MAX_TABLE_BYTES: usize = 64 << 20;
const KEY_OVERHEAD_BYTES: usize = 128;

/// Which keys a tracker is told of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TrackingMode {
    /// Those that it has read.
    #[default]
    Reads,
    /// Those that it has read right after CLIENT CACHING YES.
    OptIn,
    /// Those that it has read, unless right after CLIENT CACHING NO.
    OptOut,
    /// All that have one of its prefixes.
    Broadcast,
}

/// One connection's settings.
#[derive(Debug, Default)]
pub struct Tracker {
    pub mode: TrackingMode,
    /// Whether it is spared the invalidations of its own writes.
    pub skips_own: bool,
    /// The connection that gets its invalidations in its place.
    pub redirect: Option<SubscriberId>,
    pub is_redirect_broken: bool,
    /// Whether CLIENT CACHING applies to the next command.
    pub has_opted: bool,
    /// None of them starts with another.
    pub prefixes: BTreeSet<Box<[u8]>>,
    /// Stands for it in the table of keys. Giving it another forgets all its keys at once.
    ticket: u64,
}

impl Tracker {
    /// Whether it may keep a copy of the key, and so expects to be told of its changes.
    pub fn may_copy(&self, key: &[u8]) -> bool {
        self.mode != TrackingMode::Broadcast || self.prefixes.iter().any(|it| key.starts_with(it))
    }
}

/// As in Redis, a key is tracked by its name alone, whichever region it was read in.
#[derive(Debug, Default)]
pub(super) struct Trackers {
    pub by_id: BTreeMap<SubscriberId, Tracker>,
    /// The tickets that are in force.
    by_ticket: HashMap<u64, SubscriberId>,
    last_ticket: u64,
    /// The tickets of each key's readers, in order.
    keys: IndexMap<Box<[u8]>, Vec<u64>, RandomState>,
    bytes: usize,
    prefixes: HashMap<Box<[u8]>, SubscriberSet>,
    /// How many of the prefixes have each length.
    prefix_lengths: BTreeMap<usize, usize>,
}

impl Trackers {
    /// Makes the tracker if there is none, and adds to its prefixes.
    pub fn enable(&mut self, id: SubscriberId, prefixes: &[&[u8]]) -> &mut Tracker {
        if let Entry::Vacant(vacancy) = self.by_id.entry(id) {
            vacancy.insert(Tracker::default());
            self.forget_keys_of(id);
        }
        let tracker = self.by_id.get_mut(&id).expect("it has been made");
        for &prefix in prefixes.iter().filter(|&&prefix| tracker.prefixes.insert(prefix.into())) {
            self.prefixes.entry(prefix.into()).or_default().insert(id);
            *self.prefix_lengths.entry(prefix.len()).or_default() += 1;
        }
        tracker
    }

    pub fn disable(&mut self, id: SubscriberId) {
        let Some(tracker) = self.by_id.remove(&id) else { return };
        self.by_ticket.remove(&tracker.ticket);
        for prefix in tracker.prefixes {
            if self.prefixes.get_mut(&prefix).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                self.prefixes.remove(&prefix);
            }
            let count = self.prefix_lengths.get_mut(&prefix.len()).expect("it was counted");
            *count -= 1;
            if *count == 0 {
                self.prefix_lengths.remove(&prefix.len());
            }
        }
        if self.by_id.is_empty() {
            (self.keys, self.bytes) = Default::default();
        }
    }

    pub fn forget_keys_of(&mut self, id: SubscriberId) {
        let tracker = self.by_id.get_mut(&id).expect("it is a tracker");
        self.last_ticket += 1;
        self.by_ticket.remove(&std::mem::replace(&mut tracker.ticket, self.last_ticket));
        self.by_ticket.insert(tracker.ticket, id);
    }

    /// Notes a read. [`Trackers::take_excess`] must follow.
    pub fn remember(&mut self, id: SubscriberId, key: &[u8]) {
        let ticket = self.by_id[&id].ticket;
        let place = self.keys.get_index_of(key).unwrap_or_else(|| {
            self.bytes += key.len() + KEY_OVERHEAD_BYTES;
            self.keys.insert_full(key.into(), Vec::new()).0
        });
        let tickets = &mut self.keys[place];
        if tickets.binary_search(&ticket).is_err() {
            self.bytes -= tickets.capacity() * size_of::<u64>();
            if tickets.len() == tickets.capacity() {
                tickets.retain(|ticket| self.by_ticket.contains_key(ticket));
            }
            tickets.insert(tickets.partition_point(|&other| other < ticket), ticket);
            self.bytes += tickets.capacity() * size_of::<u64>();
        }
    }

    /// While the table is too large, forgets a random key. Its readers must be told.
    pub fn take_excess(&mut self) -> Option<(Box<[u8]>, Vec<SubscriberId>)> {
        let place = (self.bytes > MAX_TABLE_BYTES).then(|| fastrand::usize(..self.keys.len()))?;
        let (key, tickets) = self.remove_at(place);
        Some((key, tickets.iter().filter_map(|it| self.by_ticket.get(it).copied()).collect()))
    }

    /// Those who follow a key and `may_see` its change. Its readers among them follow it no longer.
    pub fn take_followers(
        &mut self,
        key: &[u8],
        may_see: impl Fn(SubscriberId) -> bool,
    ) -> Vec<SubscriberId> {
        let starts = self.prefix_lengths.range(..=key.len()).map(|(&len, _)| &key[..len]);
        let by_prefix = starts.filter_map(|start| self.prefixes.get(start)).flatten();
        let mut followers: Vec<_> = by_prefix.copied().filter(|&id| may_see(id)).collect();
        if let Some((place, _, tickets)) = self.keys.get_full_mut(key) {
            tickets.retain(|ticket| match self.by_ticket.get(ticket) {
                Some(&id) if may_see(id) => {
                    followers.push(id);
                    false
                }
                reader => reader.is_some(),
            });
            if tickets.is_empty() {
                self.remove_at(place);
            }
        }
        followers
    }

    fn remove_at(&mut self, place: usize) -> (Box<[u8]>, Vec<u64>) {
        let (key, tickets) = self.keys.swap_remove_index(place).expect("the place is in use");
        self.bytes -= key.len() + KEY_OVERHEAD_BYTES + tickets.capacity() * size_of::<u64>();
        (key, tickets)
    }
}
