//! What every front calls. All changes pass through here, so none can skip permissions, versions,
//! events, a tier or the statistics.

mod access;
#[cfg(test)]
pub mod allocations;
mod decide;
mod events;
mod fills;
mod inspect;
mod metrics;
mod op;
mod state;
mod subscriber;
#[cfg(test)]
pub mod testing;
mod tiered;
#[cfg(test)]
mod tiered_tests;
mod turn;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use localcached_protocol::names::KeyRule;
use localcached_shm_layout::clock;
pub use localcached_store::PREFETCH_KEYS;
use localcached_store::{Store, Urgency, Version};
use tokio::sync::{Notify, RwLock};

pub use self::access::{Grant, Peer, Role};
pub use self::events::SubscriberId;
pub use self::metrics::Operation;
pub use self::op::{Action, Answer, Condition, Op, Outcome, Pending, Refusal, Reply};
use self::state::State;
pub use self::subscriber::{EventKind, EventMark, Notice};
pub use self::turn::Turn;
use crate::report::PressureReport;
use crate::tier::Tier;

/// The settings that the cache itself needs.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub key_rule: KeyRule,
    pub pubsub_capacity: usize,
    pub max_readers: usize,
    /// Above every version that an earlier daemon gave out.
    pub first_version: u64,
}

/// A handle to the cache.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

struct Shared {
    /// Taken once for each batch of requests, and all but uncontended.
    state: Mutex<State>,
    tier: Option<Box<dyn Tier>>,
    /// Held shared by operations on the tier, and exclusively to clear it.
    tier_gate: RwLock<()>,
    /// Signalled when there is upkeep to do that should not wait for the next tick.
    upkeep_wanted: Notify,
    max_readers: usize,
    started: Instant,
}

impl Cache {
    /// With a tier, the store must have been made as tiered.
    pub fn new(store: Store, settings: Settings, tier: Option<Box<dyn Tier>>) -> Self {
        let state = State {
            store,
            key_rule: settings.key_rule,
            last_version: settings.first_version,
            floor: Version(0),
            hub: events::Hub::new(settings.pubsub_capacity),
            fills: fills::Fills::default(),
            queues: tiered::Queues::default(),
            readers: HashMap::new(),
            metrics: metrics::Metrics::default(),
            pressure: PressureReport::default(),
        };
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            tier,
            tier_gate: RwLock::new(()),
            upkeep_wanted: Notify::new(),
            max_readers: settings.max_readers,
            started: Instant::now(),
        }))
    }

    /// Takes the cache for a batch of one peer's requests.
    pub fn turn<'a>(&'a self, peer: &'a Peer) -> Turn<'a> {
        Turn::new(self, peer)
    }

    /// One bounded step of the store's own work.
    pub fn maintain(&self) -> Urgency {
        self.lock().store.maintain(clock::now())
    }

    /// Waits until [`Cache::maintain`] has urgent work.
    pub async fn upkeep_wanted(&self) {
        self.0.upkeep_wanted.notified().await;
    }

    /// Looks for readers that have gone, a bounded number at a time.
    pub fn drop_departed_readers(&self) {
        self.lock().drop_departed_readers();
    }

    /// The memory that counts toward the budget.
    pub fn used_bytes(&self) -> usize {
        self.lock().store.used_bytes()
    }

    /// Sets the budget that the host's memory allows for now.
    pub fn set_limit(&self, bytes: usize, pressure: PressureReport) {
        let mut state = self.lock();
        state.store.set_limit(bytes);
        state.pressure = pressure;
        if state.store.used_bytes() > state.store.limit() {
            self.0.upkeep_wanted.notify_one();
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().expect("a panic ends the process, so the lock is never poisoned")
    }
}
