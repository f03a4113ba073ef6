//! Subscriptions, and which subscribers a change reaches.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;

use localcached_protocol::names::{DEFAULT_REGION_TOPIC, KeyRule};

use super::Refusal;
use super::subscriber::{Event, EventKind, EventMark, Notice, Subscriber};

/// Subscriptions that one subscriber may have, and the bytes of their patterns together.
const MAX_SUBSCRIPTIONS: usize = 16_384;
const MAX_PATTERN_BYTES: usize = 1 << 20;
/// The memory of all subscriptions together, and what one takes besides its pattern.
const MAX_SUBSCRIBED_BYTES_IN_ALL: usize = 256 << 20;
const SUBSCRIPTION_OVERHEAD_BYTES: usize = 256;
/// The bytes of events that may wait for one subscriber, whatever their number.
const MAX_QUEUED_BYTES: usize = 32 << 20;
/// While the events waiting for all subscribers take more than the first, each is held to the second.
const MAX_QUEUED_BYTES_IN_ALL: (usize, usize) = (256 << 20, 256 << 10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriberId(u64);

#[derive(Debug, Default)]
pub(super) struct Hub {
    capacity: usize,
    subscribers: HashMap<SubscriberId, Subscriber>,
    by_pattern: HashMap<Arc<str>, BTreeSet<SubscriberId>>,
    last_id: u64,
    subscribed_bytes: usize,
    bytes_in_all: Arc<AtomicUsize>,
    /// Scratch space for a topic, and for the patterns that match it.
    scratch: (String, String),
    pub(super) published: u64,
    pub(super) dropped: u64,
}

impl Hub {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    pub(super) fn topics(&self) -> usize {
        self.by_pattern.len()
    }

    pub(super) fn subscribers(&self) -> usize {
        self.subscribers.len()
    }

    pub(super) fn join(&mut self) -> SubscriberId {
        self.last_id += 1;
        self.subscribers.insert(SubscriberId(self.last_id), Subscriber::default());
        SubscriberId(self.last_id)
    }

    pub(super) fn leave(&mut self, id: SubscriberId) {
        for pattern in self.subscribers.remove(&id).unwrap_or_default().patterns {
            self.unlist(id, &pattern);
        }
    }

    pub(super) fn subscribe(&mut self, id: SubscriberId, pattern: &str) -> Result<(), Refusal> {
        let subscriber = self.subscribers.entry(id).or_default();
        if subscriber.patterns.contains(pattern) {
            return Ok(());
        }
        if subscriber.patterns.len() >= MAX_SUBSCRIPTIONS
            || subscriber.pattern_bytes + pattern.len() > MAX_PATTERN_BYTES
        {
            return Err(Refusal::Limit(
                "a connection takes at most 16,384 subscriptions, of 1 MiB in all; use a wildcard",
            ));
        }
        if self.subscribed_bytes >= MAX_SUBSCRIBED_BYTES_IN_ALL {
            return Err(Refusal::Limit(
                "the daemon has too many subscriptions in all; use wildcards",
            ));
        }
        self.subscribed_bytes += pattern.len() + SUBSCRIPTION_OVERHEAD_BYTES;
        let pattern: Arc<str> = pattern.into();
        subscriber.pattern_bytes += pattern.len();
        subscriber.patterns.insert(Arc::clone(&pattern));
        self.by_pattern.entry(pattern).or_default().insert(id);
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, id: SubscriberId, pattern: &str) {
        let Some(subscriber) = self.subscribers.get_mut(&id) else { return };
        if !subscriber.patterns.remove(pattern) {
            return;
        }
        subscriber.pattern_bytes -= pattern.len();
        subscriber.queue.retain(|event| {
            let mut wanted = false;
            for_each_pattern(&event.topic, &mut self.scratch.1, |pattern| {
                wanted |= subscriber.patterns.contains(pattern)
            });
            wanted
        });
        subscriber.queued_bytes = subscriber.queue.iter().map(|event| event.bytes()).sum();
        subscriber.gap.take_if(|_| subscriber.patterns.is_empty());
        self.unlist(id, pattern);
    }

    pub(super) fn latest(&self) -> EventMark {
        EventMark(self.published)
    }

    pub(super) fn has_backlog(&self, id: SubscriberId, until: EventMark) -> bool {
        self.subscribers.get(&id).and_then(Subscriber::next_mark).is_some_and(|mark| mark <= until)
    }

    pub(super) fn next_notice(&mut self, id: SubscriberId, waker: &Waker) -> Option<Notice> {
        let subscriber = self.subscribers.get_mut(&id)?;
        if subscriber.gap.take().is_some() {
            return Some(Notice::Lagged);
        }
        let event = subscriber.pop();
        if event.is_none() {
            subscriber.queue.shrink_to(256);
            subscriber.waker = Some(waker.clone());
        }
        event.map(Notice::Event)
    }

    /// Allocates only if somebody has subscribed to the key's topic.
    #[inline]
    pub(super) fn publish(&mut self, kind: EventKind, key: &[u8], rule: KeyRule) {
        self.published += 1;
        if self.by_pattern.is_empty() {
            return;
        }
        let (topic, scratch) = &mut self.scratch;
        topic.clear();
        topic.extend(rule.table_of(key).map_or([DEFAULT_REGION_TOPIC, ""], |table| ["t:", table]));
        let crowded = self.bytes_in_all.load(Ordering::Relaxed) > MAX_QUEUED_BYTES_IN_ALL.0;
        let max_bytes = if crowded { MAX_QUEUED_BYTES_IN_ALL.1 } else { MAX_QUEUED_BYTES };
        let (mut event, mark) = (None, EventMark(self.published));
        for_each_pattern(topic, scratch, |pattern| {
            for id in self.by_pattern.get(pattern).into_iter().flatten() {
                let event = event.get_or_insert_with(|| {
                    Arc::new(Event::new(kind, topic, key, mark, &self.bytes_in_all))
                });
                let subscriber = self.subscribers.get_mut(id).expect("listed subscribers exist");
                self.dropped += subscriber.push(event, self.capacity, max_bytes);
            }
        });
    }

    /// Tells every subscriber to drop what it has derived, which makes its queued events moot.
    pub(super) fn publish_gap(&mut self) {
        for subscriber in
            self.subscribers.values_mut().filter(|subscriber| !subscriber.patterns.is_empty())
        {
            subscriber.gap = subscriber.next_mark().or(Some(EventMark(self.published)));
            while subscriber.pop().is_some() {}
            subscriber.wake();
        }
    }

    fn unlist(&mut self, id: SubscriberId, pattern: &str) {
        self.subscribed_bytes -= pattern.len() + SUBSCRIPTION_OVERHEAD_BYTES;
        if self.by_pattern.get_mut(pattern).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.by_pattern.remove(pattern);
        }
    }
}

/// Visits the topic itself and each wildcard that covers it.
fn for_each_pattern(topic: &str, scratch: &mut String, mut visit: impl FnMut(&str)) {
    visit(topic);
    for (colon, _) in topic.match_indices(':') {
        scratch.clear();
        scratch.extend([&topic[..=colon], "*"]);
        visit(scratch);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_subscriptions_together_are_bounded_and_their_room_comes_back() {
        let (mut hub, pattern) = (Hub::new(1), "t".repeat(MAX_PATTERN_BYTES));
        let ids: Vec<_> =
            (0..=MAX_SUBSCRIBED_BYTES_IN_ALL / MAX_PATTERN_BYTES).map(|_| hub.join()).collect();
        let (&last, others) = ids.split_last().unwrap();
        others.iter().for_each(|&id| hub.subscribe(id, &pattern).unwrap());
        assert!(matches!(hub.subscribe(last, "t:*"), Err(Refusal::Limit(_))));
        hub.leave(ids[0]);
        assert_eq!(hub.subscribe(last, "t:*"), Ok(()));
    }

    #[test]
    fn each_place_in_a_queue_counts_until_it_is_gone() {
        let mut hub = Hub::new(10);
        let ids = [hub.join(), hub.join()];
        ids.iter().for_each(|&id| hub.subscribe(id, "t:*").unwrap());
        hub.publish(EventKind::TableChanged, b"a:b:c", KeyRule::Strict);
        let both = hub.bytes_in_all.load(Ordering::Relaxed);
        hub.leave(ids[0]);
        assert_eq!(hub.bytes_in_all.load(Ordering::Relaxed), both - size_of::<usize>());
        drop(hub.next_notice(ids[1], Waker::noop()));
        assert_eq!(hub.bytes_in_all.load(Ordering::Relaxed), 0);
    }
}
