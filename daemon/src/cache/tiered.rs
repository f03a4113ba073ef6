//! Operations that wait on a tier. Each key with any has a queue, and a task that works through it:
//! fetch what is needed, decide, commit to the tier, publish.

use std::collections::hash_map::Entry as MapEntry;
use std::collections::{HashMap, VecDeque};

use localcached_shm_layout::clock;
use localcached_store::{Entry, Region};
use tokio::sync::oneshot;

use super::decide::decide;
use super::{Action, Answer, Cache, Op, Outcome, Refusal, Reply, Turn};
use crate::tier::{Change, Tier, TierError};

/// The most that all waiting operations may hold.
const MAX_WAITING_BYTES: usize = 256 << 20;
/// What one holds besides its key and value.
const WAITING_OVERHEAD_BYTES: usize = 1 << 10;
/// How often a write fetches again when the key keeps changing behind the cache.
const MAX_LOADS: usize = 4;

#[derive(Debug, Default)]
pub(super) struct Queues {
    /// A key is here from its first waiting operation until its last is answered.
    by_key: HashMap<Vec<u8>, VecDeque<Waiting>>,
    bytes: usize,
}

type Waiting = (Op<'static>, oneshot::Sender<Reply<'static>>);

fn weight(op: &Op<'_>) -> usize {
    WAITING_OVERHEAD_BYTES + op.key.len() + op.action.value_len()
}

impl Turn<'_> {
    /// Only a read of a key that is in memory, and has nothing before it, need not wait.
    pub(super) fn must_wait(&self, op: &Op<'_>) -> bool {
        let store = &self.state.store;
        !matches!(op.action, Action::Get)
            || self.state.queues.by_key.contains_key(&*op.key)
            || store.peek(&store.key(Region::DEFAULT, &op.key), self.now).is_none()
    }

    pub(super) fn enqueue(&mut self, op: Op<'static>) -> Answer<'static> {
        let queues = &mut self.state.queues;
        if queues.bytes >= MAX_WAITING_BYTES {
            return Answer::Ready(Err(Refusal::Limit(
                "too many requests are waiting on the tier; try again later",
            )));
        }
        queues.bytes += weight(&op);
        let queue = match queues.by_key.entry(op.key.to_vec()) {
            MapEntry::Occupied(busy) => busy.into_mut(),
            MapEntry::Vacant(idle) => {
                tokio::spawn(self.cache.clone().work_through(idle.key().clone()));
                idle.insert(VecDeque::new())
            }
        };
        let (sender, reply) = oneshot::channel();
        queue.push_back((op, sender));
        pending(reply)
    }

    pub(super) fn flush_tier(&self) -> Answer<'static> {
        let cache = self.cache.clone();
        pending(tokio::spawn(async move {
            let _alone = cache.0.tier_gate.write().await;
            let cleared = cache.tier().clear().await;
            // Even a failed clear may have removed some entries.
            cache.lock().publish_flush();
            Ok(cleared.map(|()| Outcome::Done)?)
        }))
    }
}

fn pending<E>(
    reply: impl Future<Output = Result<Reply<'static>, E>> + Send + 'static,
) -> Answer<'static> {
    let stopping = |_| Err(Refusal::Internal("the daemon is stopping".into()));
    Answer::Pending(Box::pin(async move { reply.await.unwrap_or_else(stopping) }))
}

impl Cache {
    /// Reports that a key has changed behind the cache. This does not queue: it voids whatever is
    /// being fetched or committed for the key.
    #[cfg_attr(not(test), expect(dead_code, reason = "for tiers whose data others can change"))]
    pub fn invalidate(&self, key: &[u8]) {
        let mut state = self.lock();
        let key = state.store.key(Region::DEFAULT, key);
        state.publish_uncached(&key, &Change::Remove, false, clock::now());
    }

    async fn work_through(self, key: Vec<u8>) {
        while let Some((op, sender)) = self.next_waiting(&key) {
            let _not_clearing = self.0.tier_gate.read().await;
            // Whoever asked may have gone, but the operation stands.
            let _ = sender.send(self.execute_on_tier(&op).await);
            self.lock().queues.bytes -= weight(&op);
        }
    }

    fn next_waiting(&self, key: &[u8]) -> Option<Waiting> {
        let queues = &mut self.lock().queues;
        let next = queues.by_key.get_mut(key)?.pop_front();
        if next.is_none() {
            queues.by_key.remove(key);
        }
        next
    }

    async fn execute_on_tier(&self, op: &Op<'_>) -> Reply<'static> {
        let current = if op.action.needs_current() { self.current(op).await? } else { None };
        let (change, outcome, token) = {
            let (mut state, now) = (self.lock(), clock::now());
            let live = current
                .as_ref()
                .filter(|entry| entry.deadline.is_none_or(|deadline| now < deadline));
            if matches!(op.action, Action::Get) {
                state.metrics.count_read(live.is_some());
            }
            match decide(
                &op.action,
                live.map(|entry| entry.with_value(&*entry.value)),
                state.next_version(),
                now,
            )? {
                (None, outcome) => return Ok(outcome),
                (Some(change), outcome) => (change, outcome, state.fills.begin(&op.key)),
            }
        };
        let committed = self.tier().commit(&op.key, &change).await;

        let (mut state, now) = (self.lock(), clock::now());
        let key = state.store.key(Region::DEFAULT, &op.key);
        let may_cache = state.fills.redeem(&op.key, token) && committed.is_ok();
        if !may_cache || state.publish(&key, &change, op.quiet, now).is_err() {
            // Only the tier knows what the key holds now, so the next read asks it.
            state.publish_uncached(&key, &change, op.quiet || committed.is_err(), now);
        }
        Ok(committed.map(|()| outcome)?)
    }

    /// The key's entry, from memory or else from the tier, in which case it is cached.
    async fn current(&self, op: &Op<'_>) -> Result<Option<Entry<Vec<u8>>>, Refusal> {
        for _ in 0..MAX_LOADS {
            let token = {
                let mut state = self.lock();
                let key = state.store.key(Region::DEFAULT, &op.key);
                if let Some(entry) = state.store.get(&key, clock::now()) {
                    return Ok(Some(entry.with_value(entry.value.to_vec())));
                }
                state.fills.begin(&op.key)
            };
            let loaded = self.tier().load(&op.key).await;

            let mut state = self.lock();
            let unchanged = state.fills.redeem(&op.key, token);
            let mut loaded = loaded?;
            if let Some(entry) = loaded.as_mut().filter(|_| unchanged) {
                // It outlived a flush that failed, and would be dead on arrival in the arena.
                if entry.version < state.floor {
                    entry.version = state.next_version();
                }
                let key = state.store.key(Region::DEFAULT, &op.key);
                // Without room the entry is served all the same, and fetched again next time.
                let _ = state.store.put(&key, entry.with_value(&*entry.value), clock::now());
            }
            // A read may return what was true while it ran. A write must build on what is true now.
            if unchanged || matches!(op.action, Action::Get) {
                return Ok(loaded);
            }
        }
        Err(TierError("the key keeps changing behind the cache; try again".into()).into())
    }

    fn tier(&self) -> &dyn Tier {
        self.0.tier.as_deref().expect("operations wait only where there is a tier")
    }
}
