//! What subscribers are told. An event counts toward the bytes of all queues for as long as it lives.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use crate::model::Effect;

/// A point in the sequence of all events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventMark(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    TableChanged,
    Invalidate,
    /// On a channel: changes to the topic may have been missed.
    Lagged,
    /// On a channel: what somebody published, in place of a key.
    Message,
    /// The same, on a shard channel.
    ShardMessage,
    /// For CLIENT TRACKING. It has no topic.
    Tracking(Invalidation),
}

/// What a tracker is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalidation {
    /// To drop its copy of the event's key.
    Key,
    /// To drop all its copies.
    All,
    /// That an invalidation could not reach the connection with this id.
    RedirectBroken(u64),
}

impl From<Effect> for EventKind {
    fn from(effect: Effect) -> Self {
        if effect == Effect::Removed { Self::Invalidate } else { Self::TableChanged }
    }
}

/// What a subscriber is told.
#[derive(Debug)]
pub enum Notice {
    Event(QueuedEvent),
    /// Events were dropped at this point. On channels it comes only where messages were.
    Lagged,
}

/// One change, shared by all who are told of it.
#[derive(Debug)]
pub struct Event {
    pub kind: EventKind,
    pub topic: Box<[u8]>,
    pub key: Box<[u8]>,
    pub unix_ms: u64,
    pub(super) mark: EventMark,
    bytes_in_all: Arc<AtomicUsize>,
}

impl Event {
    pub(super) fn new(
        kind: EventKind,
        topic: &[u8],
        key: &[u8],
        mark: EventMark,
        bytes_in_all: &Arc<AtomicUsize>,
    ) -> Arc<Self> {
        let unix_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let (topic, key) = (topic.into(), key.into());
        let event = Self { kind, topic, key, unix_ms, mark, bytes_in_all: bytes_in_all.clone() };
        bytes_in_all.fetch_add(event.bytes(), Ordering::Relaxed);
        Arc::new(event)
    }

    /// Whether a notice of a gap could not make up for its loss.
    pub(super) fn is_irreplaceable(&self) -> bool {
        matches!(self.kind, EventKind::Message | EventKind::ShardMessage | EventKind::Tracking(_))
    }

    pub(super) fn is_for_tracking(&self) -> bool {
        matches!(self.kind, EventKind::Tracking(_))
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
pub struct QueuedEvent {
    pub(super) event: Arc<Event>,
    /// The glob that it matched, if it came by one.
    pub glob: Option<Arc<[u8]>>,
    /// Whether an invalidation may be sent as a message: it was redirected, and its receiver has subscriptions.
    pub is_message: bool,
}

impl QueuedEvent {
    pub(super) fn new(event: &Arc<Event>, glob: Option<&Arc<[u8]>>) -> Self {
        event.bytes_in_all.fetch_add(size_of::<Self>(), Ordering::Relaxed);
        Self { event: Arc::clone(event), glob: glob.cloned(), is_message: false }
    }
}

impl Deref for QueuedEvent {
    type Target = Event;

    fn deref(&self) -> &Event {
        &self.event
    }
}

impl Drop for QueuedEvent {
    fn drop(&mut self) {
        self.bytes_in_all.fetch_sub(size_of::<Self>(), Ordering::Relaxed);
    }
}
