//! One peer's hold on the cache, for a batch of requests.

use std::os::fd::OwnedFd;
use std::sync::MutexGuard;
use std::task::Waker;
use std::time::Instant;

use localcached_shm_layout::clock;
use localcached_store::{Region, Time};

use super::decide::{decide, found};
use super::state::State;
use super::{
    Action, Answer, Cache, EventMark, Notice, Op, Operation, Outcome, Peer, Refusal, Reply, Role,
    SubscriberId,
};

/// One step of a scan looks at this many stretches of the index, of a few keys each,
const SCAN_STRETCHES: usize = 256;
/// and stops early once it has found this many bytes of keys.
const SCAN_KEY_BYTES: usize = 64 << 10;

/// Nothing else happens to the cache during a turn, so a turn must be short and never wait.
pub struct Turn<'a> {
    pub(super) cache: &'a Cache,
    peer: &'a Peer,
    pub(super) state: MutexGuard<'a, State>,
    pub(super) now: Time,
    /// When the current request started.
    request_start: Instant,
    requests: u64,
}

impl<'a> Turn<'a> {
    pub(super) fn new(cache: &'a Cache, peer: &'a Peer) -> Self {
        let state = cache.lock();
        Self { cache, peer, state, now: clock::now(), request_start: Instant::now(), requests: 0 }
    }

    /// Names the keys of the next [`PREFETCH_KEYS`](super::PREFETCH_KEYS) operations, which then run faster.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        self.state.store.prefetch(Region::DEFAULT, keys);
    }

    /// Checks all that can be checked of an operation without looking at its key's entry.
    #[inline]
    pub fn admit(&mut self, op: &Op<'_>) -> Result<(), Refusal> {
        self.peer.require(if matches!(op.action, Action::Get) {
            Role::Reader
        } else {
            Role::Writer
        })?;
        if op.ruled && !self.state.key_rule.allows(&op.key) {
            self.state.metrics.invalid_keys += 1;
            return Err(Refusal::KeyRule(self.state.key_rule.form()));
        }
        if matches!(op.action, Action::Put { .. } | Action::Increment { .. }) {
            self.state.store.check_size(op.key.len(), op.action.value_len())?;
        }
        Ok(())
    }

    /// Carries an operation out, or starts to. Operations on one key take effect in this order.
    #[inline]
    pub fn execute(&mut self, op: Op<'_>) -> Answer<'_> {
        match self.admit(&op) {
            Err(refusal) => Answer::Ready(Err(refusal)),
            Ok(()) if self.cache.0.tier.is_some() && self.must_wait(&op) => {
                self.enqueue(op.into_owned())
            }
            Ok(()) => Answer::Ready(self.execute_in_memory(&op)),
        }
    }

    #[inline]
    fn execute_in_memory(&mut self, op: &Op<'_>) -> Reply<'_> {
        let (state, now) = (&mut *self.state, self.now);
        let key = state.store.key(Region::DEFAULT, &op.key);
        if matches!(op.action, Action::Get) {
            let entry = state.store.get(&key, now);
            state.metrics.count_read(entry.is_some());
            return Ok(entry.map_or(Outcome::Missing, |entry| {
                found(entry.with_value(entry.value.into()), now)
            }));
        }
        let version = state.next_version();
        let current = op.action.needs_current().then(|| state.store.peek(&key, now)).flatten();
        let (change, outcome) = decide(&op.action, current, version, now)?;
        if let Some(change) = change {
            state.publish(&key, &change, op.quiet, now)?;
        }
        Ok(outcome)
    }

    /// Removes every entry. It takes effect after the operations that have already been answered.
    pub fn flush(&mut self) -> Answer<'static> {
        if let Err(refusal) = self.peer.require(Role::Admin) {
            return Answer::Ready(Err(refusal));
        }
        if self.cache.0.tier.is_some() {
            return self.flush_tier();
        }
        self.state.publish_flush();
        self.cache.0.upkeep_wanted.notify_one();
        Answer::Ready(Ok(Outcome::Done))
    }

    /// One bounded step through the keys in memory that start with `prefix`. Returns the next
    /// cursor, which is zero at the end. `role` is what the caller needs for its use of them.
    pub fn scan(
        &self,
        role: Role,
        prefix: &[u8],
        mut cursor: u64,
    ) -> Result<(u64, Vec<Vec<u8>>), Refusal> {
        self.peer.require(role)?;
        let (mut keys, mut key_bytes) = (Vec::new(), 0);
        for _ in 0..SCAN_STRETCHES {
            cursor = self.state.store.scan(Region::DEFAULT, cursor, self.now, |key| {
                if key.starts_with(prefix) {
                    key_bytes += key.len();
                    keys.push(key.to_vec());
                }
            });
            if cursor == 0 || key_bytes >= SCAN_KEY_BYTES {
                break;
            }
        }
        Ok((cursor, keys))
    }

    /// Makes the peer a reader. Returns the arena, read-only, and a new reader page.
    pub fn attach(&mut self) -> Result<[OwnedFd; 2], Refusal> {
        if !self.peer.may_map_arena {
            return Err(Refusal::SocketOnly);
        }
        let is_full = |state: &State| state.store.reader_count() >= self.cache.0.max_readers;
        if is_full(&self.state) {
            self.state.drop_departed_readers();
        }
        if is_full(&self.state) {
            return Err(Refusal::Limit("too many readers are attached; see --max-readers"));
        }
        let failed = |error| Refusal::Internal(format!("cannot attach a reader: {error}"));
        let arena = self.state.store.read_only_handle().try_clone().map_err(failed)?;
        let (id, page) = self.state.store.attach_reader().map_err(failed)?;
        self.state.readers.insert(id, *self.peer);
        Ok([arena, page])
    }

    /// Adds a subscription, making the subscriber if this is its first.
    pub fn subscribe(
        &mut self,
        subscriber: &mut Option<SubscriberId>,
        pattern: &str,
    ) -> Result<(), Refusal> {
        self.check_pattern(pattern)?;
        let id = *subscriber.get_or_insert_with(|| self.state.hub.join());
        self.state.hub.subscribe(id, pattern)
    }

    /// Ends a subscription, and drops the queued events that no other one matches.
    pub fn unsubscribe(
        &mut self,
        subscriber: Option<SubscriberId>,
        pattern: &str,
    ) -> Result<(), Refusal> {
        self.check_pattern(pattern)?;
        subscriber.inspect(|&id| self.state.hub.unsubscribe(id, pattern));
        Ok(())
    }

    /// The latest event so far.
    pub fn latest_event(&self) -> EventMark {
        self.state.hub.latest()
    }

    /// Whether the subscriber has yet to be told of an event, or a gap, up to `until`.
    pub fn has_backlog(&self, subscriber: SubscriberId, until: EventMark) -> bool {
        self.state.hub.has_backlog(subscriber, until)
    }

    /// Forgets a subscriber and all its subscriptions.
    pub fn leave(&mut self, subscriber: SubscriberId) {
        self.state.hub.leave(subscriber);
    }

    /// The subscriber's next notice. If there is none, `waker` is woken when there is.
    pub fn next_notice(&mut self, subscriber: SubscriberId, waker: &Waker) -> Option<Notice> {
        self.state.hub.next_notice(subscriber, waker)
    }

    /// Ends a request that was answered in this turn. The next one starts now.
    #[inline]
    pub fn finish(&mut self, operation: Operation) {
        let start = std::mem::replace(&mut self.request_start, Instant::now());
        self.state.metrics.record_latency(operation, self.request_start - start);
        self.requests += 1;
    }

    /// Ends this turn's part in a request that is pending. Call the result once it is answered.
    pub fn defer(&mut self, operation: Operation) -> impl FnOnce() + Send + use<> {
        let (cache, start) =
            (self.cache.clone(), std::mem::replace(&mut self.request_start, Instant::now()));
        self.requests += 1;
        move || cache.lock().metrics.record_latency(operation, start.elapsed())
    }

    fn check_pattern(&self, pattern: &str) -> Result<(), Refusal> {
        if self.state.key_rule.is_subscribable(pattern) { Ok(()) } else { Err(Refusal::Topic) }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.state.metrics.record_batch(self.requests);
    }
}
