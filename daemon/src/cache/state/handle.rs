//! The handle to the cache, and what the daemon's background tasks ask of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use localcached_shm_layout::clock;
use localcached_store::{Block, Urgency, WholeBlock};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, Semaphore};

use super::observe;
use super::shared::State;
use crate::report::PressureReport;
use crate::sink::Sinks;

const SEARCH_THREADS: usize = 2;

/// A handle to the cache. Its clones share one state.
#[derive(Clone)]
pub struct Cache(pub(in crate::cache) Arc<Shared>);

pub(in crate::cache) struct Shared {
    /// Taken once for each batch of requests, and all but uncontended.
    state: Mutex<State>,
    /// Signalled when there is upkeep to do that should not wait for the next tick.
    pub upkeep_wanted: Notify,
    /// Steps of searches that may be parsing at once.
    pub searches: Arc<Semaphore>,
    pub started: Instant,
}

impl Cache {
    pub(in crate::cache) fn new(state: State) -> Self {
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            upkeep_wanted: Notify::new(),
            searches: Arc::new(Semaphore::new(SEARCH_THREADS)),
            started: Instant::now(),
        }))
    }

    /// Sends every later change there too. There must be no upstream.
    pub fn send_changes_to(&self, sinks: Sinks) {
        self.lock().sinks = sinks;
    }

    /// Why requests may be failing for want of the tier, in words that anybody may read.
    pub fn trouble(&self) -> Option<&'static str> {
        let state = self.lock();
        if state.is_stale(clock::now()) {
            return Some("the upstream has not been confirmed within --max-staleness");
        }
        state.backing.as_ref()?.journal.failure.is_some().then_some("the disk is refusing writes")
    }

    /// One bounded step of the store's own work.
    pub fn maintain(&self) -> Urgency {
        let (mut state, now) = (self.lock(), clock::now());
        let urgency = state.store.maintain(now);
        observe::maintain(&mut state, now);
        urgency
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

    /// The part of that which lists and sorted sets take.
    pub fn ordered_bytes(&self) -> usize {
        self.lock().store.ordered_bytes()
    }

    /// The blocks of the arena that have been given memory since the last call.
    pub fn take_filled_blocks(&self) -> BTreeSet<Block> {
        self.lock().store.take_filled_blocks()
    }

    /// The block, if all of it is in use.
    pub fn whole_block(&self, block: Block) -> Option<WholeBlock> {
        self.lock().store.whole_block(block)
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

    pub(in crate::cache) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }
}
