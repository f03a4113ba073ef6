//! What the cache's lock guards, and the one place where a change takes effect.

use std::collections::HashMap;

use localcached_protocol::names::KeyRule;
use localcached_store::{Key, ReaderId, Region, Store, Time, Version};

use super::events::Hub;
use super::fills::Fills;
use super::metrics::Metrics;
use super::subscriber::EventKind;
use super::tiered::Queues;
use super::{Peer, Refusal};
use crate::report::PressureReport;
use crate::tier::Change;

#[derive(Debug)]
pub(super) struct State {
    pub(super) store: Store,
    pub(super) key_rule: KeyRule,
    pub(super) last_version: u64,
    /// The arena takes lower versions for flushed.
    pub(super) floor: Version,
    pub(super) hub: Hub,
    pub(super) fills: Fills,
    pub(super) queues: Queues,
    pub(super) readers: HashMap<ReaderId, Peer>,
    pub(super) metrics: Metrics,
    pub(super) pressure: PressureReport,
}

impl State {
    #[inline]
    pub(super) fn next_version(&mut self) -> Version {
        self.last_version += 1;
        Version(self.last_version)
    }

    pub(super) fn drop_departed_readers(&mut self) {
        self.store.drop_departed_readers(|id| _ = self.readers.remove(&id));
    }

    /// Makes a decided change readable, and then tells subscribers.
    #[inline]
    pub(super) fn publish(
        &mut self,
        key: &Key<'_>,
        change: &Change<'_>,
        quiet: bool,
        now: Time,
    ) -> Result<(), Refusal> {
        match change {
            Change::Put(entry) => self.store.put(key, entry.with_value(&*entry.value), now)?,
            Change::Remove => _ = self.store.remove(key, now),
            Change::Deadline(deadline) => _ = self.store.set_deadline(key, *deadline, now),
        }
        self.announce(key, change, quiet);
        Ok(())
    }

    /// Publishes a change that a tier holds by dropping the arena's copy, which cannot fail.
    pub(super) fn publish_uncached(
        &mut self,
        key: &Key<'_>,
        change: &Change<'_>,
        quiet: bool,
        now: Time,
    ) {
        self.store.remove(key, now);
        self.announce(key, change, quiet);
    }

    /// Empties the cache with one store.
    pub(super) fn publish_flush(&mut self) {
        self.floor = self.next_version();
        self.store.purge(Region::DEFAULT, self.floor);
        self.fills.void_all();
        self.hub.publish_gap();
    }

    #[inline]
    fn announce(&mut self, key: &Key<'_>, change: &Change<'_>, quiet: bool) {
        self.fills.void(key.bytes);
        let kind = match change {
            Change::Put(_) => EventKind::TableChanged,
            Change::Remove => EventKind::Invalidate,
            Change::Deadline(_) => return,
        };
        if !quiet {
            self.hub.publish(kind, key.bytes, self.key_rule);
        }
    }
}
