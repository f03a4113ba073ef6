//! One peer's hold on the cache, for a batch of requests.

use std::os::fd::OwnedFd;
use std::time::Duration;

use localcached_shm_layout::clock;
use localcached_store::{Region, Time};
use parking_lot::MutexGuard;
use tokio::time::Instant;

use super::access::Peer;
use super::events::Hub;
use super::state::{Blocked, Cache, Operation, State, Watch};
use super::transaction::Transaction;
use crate::model::{Refusal, Result, Role};

/// After this long a batch takes no further request. It goes by the runtime's clock, which a test can stop.
const BATCH_TIME: Duration = Duration::from_millis(1);

/// The cache's lock, held for a batch of one peer's requests, which all see the same time. Nothing else happens
/// to the cache meanwhile, so it must be short and never be held across a wait.
pub struct CacheGuard<'a> {
    pub(super) cache: &'a Cache,
    pub(super) peer: &'a Peer,
    pub(super) state: MutexGuard<'a, State>,
    pub(super) now: Time,
    due: Instant,
    /// When the current request started.
    request_start: Instant,
    /// Its duration, if [`CacheGuard::stop_clock`] has measured that already.
    stopped: Option<Duration>,
    requests: u64,
}

impl<'a> CacheGuard<'a> {
    pub fn new(cache: &'a Cache, peer: &'a Peer) -> Self {
        let (state, began) = (cache.lock(), Instant::now());
        let due = began + BATCH_TIME;
        Self {
            cache,
            peer,
            state,
            now: clock::now(),
            due,
            request_start: began,
            stopped: None,
            requests: 0,
        }
    }

    pub fn peer(&self) -> &'a Peer {
        self.peer
    }

    /// A region's entries, for a request that needs this role. The region need not exist.
    #[inline]
    pub fn transaction<'t>(&'t mut self, name: &'t str, role: Role) -> Result<Transaction<'t>> {
        self.peer.grant.require_in(name, role)?;
        let (cache, state, peer, now) = (self.cache, &mut *self.state, self.peer, self.now);
        Ok(Transaction {
            number: state.look_up_region(name),
            cache,
            state,
            peer,
            name,
            now,
            quiet: false,
        })
    }

    /// Lets go of the lock in the middle of a request. Whoever takes it during `others` finds it
    /// [paused](Self::is_paused), and must not read or change keys.
    pub fn pause(&mut self, others: impl FnOnce()) {
        let has_woken = self.state.blocked.has_woken;
        self.state.is_paused = true;
        MutexGuard::unlocked(&mut self.state, others);
        (self.state.is_paused, self.state.blocked.has_woken) = (false, has_woken);
    }

    /// Whether another connection's request is halfway through.
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.state.is_paused
    }

    /// How long the current request has been running.
    pub fn request_age(&self) -> Duration {
        self.request_start.elapsed()
    }

    #[inline]
    pub fn request_start(&self) -> std::time::Instant {
        self.request_start.into_std()
    }

    /// Ends the timing of the current request early, for a front that needs its duration too. It must be
    /// counted next, which then reads no clock.
    #[inline]
    pub fn stop_clock(&mut self) -> Duration {
        *self.stopped.insert(self.request_age())
    }

    /// Starts the next request, and gives the duration of the one that has ended.
    #[inline]
    fn end_request(&mut self) -> Duration {
        let duration = self.stopped.take().unwrap_or_else(|| self.request_age());
        self.request_start += duration;
        self.requests += 1;
        duration
    }

    #[inline]
    pub fn has_tier(&self) -> bool {
        self.state.backing.is_some()
    }

    /// Whether there is an upstream that runs commands itself.
    #[inline]
    pub fn has_delegate(&self) -> bool {
        self.state.delegate().is_some()
    }

    /// What the changes take that are not yet on their way to the tier.
    pub fn uncommitted_bytes(&self) -> usize {
        self.state.backing.as_ref().map_or(0, |backing| backing.journal.open_bytes())
    }

    /// For a subscriber's own subscriptions and notices.
    pub fn hub(&self) -> &Hub {
        &self.state.hub
    }

    pub fn hub_mut(&mut self) -> &mut Hub {
        &mut self.state.hub
    }

    /// For a connection's own place among the requests that wait for elements.
    pub fn blocked(&mut self) -> &mut Blocked {
        &mut self.state.blocked
    }

    pub fn unwatch(&mut self, watch: Watch) {
        self.state.watches.remove(watch);
    }

    /// The regions that the peer may see, in the order of their names.
    pub(super) fn visible_regions(&self) -> impl Iterator<Item = Region> {
        let regions = &self.state.regions;
        self.state.backing.as_ref().inspect(|backing| backing.journal.depend_on_regions(|_| true));
        regions.numbers().filter(|&number| self.peer.grant.covers(&regions[number].record.name))
    }

    /// Names the regions and keys of the next [`PREFETCH_KEYS`](super::PREFETCH_KEYS) requests,
    /// which then run faster.
    #[inline]
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = (&'k str, &'k [u8])>) {
        let regions = &self.state.regions;
        self.state.store.prefetch(keys.filter_map(|(name, key)| Some((regions.find(name)?, key))));
    }

    /// Makes the peer a reader. Returns the arena, read-only, and a new reader page.
    pub fn attach(&mut self) -> Result<[OwnedFd; 2]> {
        if !self.peer.may_map_arena || self.peer.grant.is_limited() {
            return Err(Refusal::SocketOnly);
        }
        let is_full = |state: &State| state.store.reader_count() >= state.settings.max_readers;
        if is_full(&self.state) {
            self.state.drop_departed_readers();
        }
        if is_full(&self.state) {
            return Err(Refusal::Limit("too many readers are attached; see --max-readers"));
        }
        let failed = |error| Refusal::Internal(format!("cannot attach a reader: {error}"));
        let arena = self.state.store.read_only_handle().try_clone().map_err(failed)?;
        let (id, page) = self.state.store.attach_reader().map_err(failed)?;
        self.state.readers.insert(id, self.peer.clone());
        Ok([arena, page])
    }

    /// Counts a request that was answered in this batch. The next one starts now.
    #[inline]
    pub fn count(&mut self, operation: Operation) {
        let duration = self.end_request();
        self.state.metrics.record_latency(operation, duration);
    }

    /// The requests that all fronts have answered.
    pub fn request_count(&self) -> u64 {
        self.state.metrics.request_count()
    }

    /// Whether the requests so far have taken all the time that a batch should, or have woken a blocked
    /// request, which is to come before the rest.
    #[inline]
    pub fn is_overdue(&self) -> bool {
        self.request_start > self.due || self.state.blocked.has_woken
    }

    /// [`CacheGuard::count`] for a request whose reply is pending. Call the result once it is ready.
    pub fn count_later(&mut self, operation: Operation) -> impl FnOnce() + Send + use<> {
        let (cache, start) = (self.cache.clone(), self.request_start);
        self.end_request();
        move || cache.lock().metrics.record_latency(operation, start.elapsed())
    }
}

impl Drop for CacheGuard<'_> {
    fn drop(&mut self) {
        self.state.metrics.record_batch(self.requests);
        self.state.blocked.has_woken = false;
    }
}
