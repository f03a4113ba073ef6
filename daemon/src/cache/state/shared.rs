//! The state that all requests share, and how a key is found in it.

use std::collections::HashMap;
use std::sync::Arc;

use localcached_protocol::names::KeyRule;
use localcached_store::{Entry, ReaderId, Region, Store, Time, Version};

use super::backing::{Backing, Coherence};
use super::blocked::Blocked;
use super::elements::Value;
use super::leases::Leases;
use super::metrics::Metrics;
use super::observers::Observers;
use super::regions::Regions;
use super::wall_clock::WallClock;
use super::watches::Watches;
use crate::cache::access::Peer;
use crate::cache::events::{EventClasses, Hub};
use crate::model::{NOT_LOADED, Refusal, Result};
use crate::report::PressureReport;
use crate::sink::Sinks;
use crate::tier::upstream::Delegate;
use crate::tier::{DurableStore, KeyCounts, NameRef};

/// The settings that the cache itself needs.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub key_rule: KeyRule,
    pub pubsub_capacity: usize,
    pub max_readers: usize,
    /// The longest that a value may be made by adding to it.
    pub max_value_bytes: usize,
    /// Above every version that an earlier daemon gave out.
    pub first_version: u64,
}

/// Everything that a request may read or change, under one lock, which is never held across a wait.
pub struct State {
    /// The arena's only writer.
    pub store: Store,
    pub settings: Settings,
    /// No entry, floor or lease has a higher one.
    pub last_version: u64,
    pub regions: Regions,
    pub hub: Hub,
    pub observers: Observers,
    pub watches: Watches,
    pub blocked: Blocked,
    pub leases: Leases,
    pub sinks: Sinks,
    /// `None` without a tier. The arena then holds every key that there is.
    pub backing: Option<Box<Backing>>,
    /// Whether a request is halfway through. See [`CacheGuard::pause`](crate::cache::CacheGuard::pause).
    pub is_paused: bool,
    pub wall_clock: WallClock,
    pub readers: HashMap<ReaderId, Peer>,
    pub metrics: Metrics,
    pub pressure: PressureReport,
}

impl State {
    /// It has no regions yet.
    pub fn new(store: Store, settings: Settings) -> Self {
        Self {
            store,
            settings,
            last_version: settings.first_version,
            regions: Regions::default(),
            hub: Hub::new(settings.pubsub_capacity, settings.key_rule),
            observers: Observers::default(),
            watches: Watches::default(),
            blocked: Blocked::default(),
            leases: Leases::default(),
            sinks: Sinks::default(),
            backing: None,
            is_paused: false,
            wall_clock: WallClock::default(),
            readers: HashMap::new(),
            metrics: Metrics::default(),
            pressure: PressureReport::default(),
        }
    }

    #[inline]
    pub fn next_version(&mut self) -> Version {
        self.last_version += 1;
        Version(self.last_version)
    }

    /// The region, for a request whose reply depends on it.
    #[inline]
    pub fn look_up_region(&self, name: &str) -> Option<Region> {
        if let Some(backing) = &self.backing {
            backing.journal.depend_on_regions(|changed| changed == name);
        }
        self.regions.find(name)
    }

    /// The key's live entry, with its value if that is in memory. `warm` counts this as a use of it.
    #[inline(always)]
    pub fn find(
        &self,
        region: Region,
        key: &[u8],
        warm: bool,
        now: Time,
    ) -> Result<Option<Entry<Option<Value<'_>>>>> {
        let Some(backing) = &self.backing else {
            return Ok(Value::in_arena(&self.store, region, key, warm, now));
        };
        let name = NameRef { space: self.regions.space(region), key };
        backing.find(&self.store, name, warm, now).map_err(|_| NOT_LOADED)
    }

    /// Whether a sink or a keyspace notification says if a written key was there. Even a write that does not
    /// look at its key must then load that much.
    pub fn tells_of_presence(&self, region: &str) -> bool {
        self.sinks.cover(region) || self.observers.classes.announces(EventClasses::NEW)
    }

    pub fn key_counts(&self, region: Region) -> KeyCounts {
        if let Some(durable) = self.durable() {
            return durable.key_counts(self.regions.space(region));
        }
        let counts = self.store.region_counts(region);
        KeyCounts { keys: counts.keys as u64, expiring: counts.expiring as u64 }
    }

    /// Refuses the values that are being loaded for the key. While a write of it is with the upstream,
    /// the waiters go on waiting until that is answered.
    #[inline]
    pub fn void_lease(&mut self, region: &str, key: &[u8]) {
        if self.leases.is_empty() {
            return;
        }
        if self.coherence().is_some_and(|it| it.own_writes.is_unanswered(region, key)) {
            self.leases.revoke_tickets(region, key);
        } else {
            self.leases.void(region, key);
        }
    }

    pub fn drop_departed_readers(&mut self) {
        self.store.drop_departed_readers(|id| _ = self.readers.remove(&id));
    }

    /// Whether what is read now may be older than `--max-staleness`.
    #[inline]
    pub fn is_stale(&self, now: Time) -> bool {
        self.coherence().is_some_and(|it| !it.freshness.holds(now))
    }

    /// For a change that the upstream would not hear of.
    pub fn require_no_upstream(&self) -> Result<()> {
        let refusal = Refusal::Invalid(
            "with an upstream this is refused, since it would hold on this host only",
        );
        if self.coherence().is_some() { Err(refusal) } else { Ok(()) }
    }

    pub fn durable(&self) -> Option<&Arc<dyn DurableStore>> {
        self.backing.as_ref()?.durable.as_ref()
    }

    /// `None` without an upstream.
    #[inline]
    pub fn coherence(&self) -> Option<&Coherence> {
        self.backing.as_ref()?.coherence.as_ref()
    }

    /// The upstream, if it runs commands itself.
    #[inline]
    pub fn delegate(&self) -> Option<&dyn Delegate> {
        self.coherence()?.upstream.delegate()
    }

    pub fn coherence_mut(&mut self) -> &mut Coherence {
        self.backing_mut().coherence.as_mut().expect("only a cache with an upstream gets here")
    }

    pub fn backing_mut(&mut self) -> &mut Backing {
        self.backing.as_mut().expect("only a cache with a tier gets here")
    }
}
