//! Events, and the bounded queue of them behind each subscriber.

use std::collections::{HashSet, VecDeque};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;
use std::time::SystemTime;

/// A point in the sequence of all events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventMark(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    TableChanged,
    Invalidate,
}

/// What a subscriber is told.
#[derive(Debug)]
pub enum Notice {
    Event(Queued),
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
    pub(super) fn new(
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

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.topic.len() + self.key.len()
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        self.bytes_in_all.fetch_sub(self.bytes(), Ordering::Relaxed);
    }
}

/// An event's place in one queue, which counts toward the bytes of all queues too.
#[derive(Debug)]
pub struct Queued(Arc<Event>);

impl Queued {
    fn new(event: &Arc<Event>) -> Self {
        event.bytes_in_all.fetch_add(size_of::<Self>(), Ordering::Relaxed);
        Self(Arc::clone(event))
    }
}

impl Deref for Queued {
    type Target = Event;

    fn deref(&self) -> &Event {
        &self.0
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.bytes_in_all.fetch_sub(size_of::<Self>(), Ordering::Relaxed);
    }
}

#[derive(Debug, Default)]
pub(super) struct Subscriber {
    pub(super) patterns: HashSet<Arc<str>>,
    pub(super) pattern_bytes: usize,
    pub(super) queue: VecDeque<Queued>,
    pub(super) queued_bytes: usize,
    /// Where events were first dropped, if that is yet to be told. It lies before the queue.
    pub(super) gap: Option<EventMark>,
    pub(super) waker: Option<Waker>,
}

impl Subscriber {
    /// Queues an event, dropping the oldest to stay within bounds. Returns how many it dropped.
    pub(super) fn push(&mut self, event: &Arc<Event>, max_events: usize, max_bytes: usize) -> u64 {
        // It may have matched another of this subscriber's patterns already.
        if self.queue.back().is_some_and(|last| Arc::ptr_eq(&last.0, event)) {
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
        self.queue.push_back(Queued::new(event));
        self.wake();
        dropped
    }

    pub(super) fn pop(&mut self) -> Option<Queued> {
        self.queue.pop_front().inspect(|event| self.queued_bytes -= event.bytes())
    }

    /// The place of the next notice.
    pub(super) fn next_mark(&self) -> Option<EventMark> {
        self.gap.or(self.queue.front().map(|event| event.mark))
    }

    pub(super) fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}
