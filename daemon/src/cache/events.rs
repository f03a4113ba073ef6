//! Subscriptions, and the bounded queue of events behind each subscriber.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;
use std::time::SystemTime;

use localcached_protocol::names::{DEFAULT_REGION_TOPIC, KeyRule};

use super::Refusal;

/// Subscriptions that one subscriber may have, and the bytes of their patterns together.
const MAX_SUBSCRIPTIONS: usize = 16_384;
const MAX_PATTERN_BYTES: usize = 1 << 20;
/// The bytes of events that may wait for one subscriber, whatever their number.
const MAX_QUEUED_BYTES: usize = 32 << 20;
/// While the events waiting for all subscribers take more than the first, each is held to the second.
const MAX_QUEUED_BYTES_IN_ALL: (usize, usize) = (256 << 20, 256 << 10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriberId(u64);

/// A point in the sequence of all events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventMark(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    TableChanged,
    Invalidate,
}

/// What a subscriber is told.
#[derive(Debug)]
pub enum Notice {
    Event(Arc<Event>),
    /// Events were dropped at this point.
    Lagged,
}

/// One change, shared by all who are told of it.
#[derive(Debug)]
pub struct Event {
    pub kind: EventKind,
    pub topic: Box<str>,
    pub key: Box<[u8]>,
    pub unix_ms: u64,
    mark: EventMark,
    bytes_in_all: Arc<AtomicUsize>,
}

impl Event {
    fn new(
        kind: EventKind,
        topic: &str,
        key: &[u8],
        mark: EventMark,
        bytes_in_all: &Arc<AtomicUsize>,
    ) -> Self {
        let unix_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let event = Self {
            kind,
            topic: topic.into(),
            key: key.into(),
            unix_ms,
            mark,
            bytes_in_all: Arc::clone(bytes_in_all),
        };
        bytes_in_all.fetch_add(event.bytes(), Ordering::Relaxed);
        event
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.topic.len() + self.key.len()
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        self.bytes_in_all.fetch_sub(self.bytes(), Ordering::Relaxed);
    }
}

#[derive(Debug, Default)]
struct Subscriber {
    patterns: HashSet<Arc<str>>,
    pattern_bytes: usize,
    queue: VecDeque<Arc<Event>>,
    queued_bytes: usize,
    /// Where events were first dropped, if that is yet to be told. It lies before the queue.
    gap: Option<EventMark>,
    waker: Option<Waker>,
}

impl Subscriber {
    /// Queues an event, dropping the oldest to stay within bounds. Returns how many it dropped.
    fn push(&mut self, event: &Arc<Event>, max_events: usize, max_bytes: usize) -> u64 {
        // It may have matched another of this subscriber's patterns already.
        if self.queue.back().is_some_and(|last| Arc::ptr_eq(last, event)) {
            return 0;
        }
        let mut dropped = 0;
        while (self.queue.len() >= max_events || self.queued_bytes + event.bytes() > max_bytes)
            && let Some(oldest) = self.pop()
        {
            self.gap.get_or_insert(oldest.mark);
            dropped += 1;
        }
        self.queued_bytes += event.bytes();
        self.queue.push_back(Arc::clone(event));
        self.wake();
        dropped
    }

    fn pop(&mut self) -> Option<Arc<Event>> {
        self.queue.pop_front().inspect(|event| self.queued_bytes -= event.bytes())
    }

    /// The place of the next notice.
    fn next_mark(&self) -> Option<EventMark> {
        self.gap.or(self.queue.front().map(|event| event.mark))
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Hub {
    capacity: usize,
    subscribers: HashMap<SubscriberId, Subscriber>,
    by_pattern: HashMap<Arc<str>, BTreeSet<SubscriberId>>,
    last_id: u64,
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
