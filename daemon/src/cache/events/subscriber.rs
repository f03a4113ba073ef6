//! One connection's subscriptions, and the bounded queue of its events.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use super::event::{Event, EventKind, EventMark, Invalidation, QueuedEvent};
use crate::cache::access::Grant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubscriberId(pub(super) u64);

pub type SubscriberSet = BTreeSet<SubscriberId>;

impl SubscriberId {
    /// Sets these ids apart from those that the hub gives out.
    const OF_CONNECTION: u64 = 1 << 63;

    /// The id that a RESP connection has whenever it is a subscriber, so that others can name it.
    pub fn of_connection(client_id: u64) -> Self {
        Self(client_id | Self::OF_CONNECTION)
    }

    /// The reverse of [`SubscriberId::of_connection`].
    pub fn connection(self) -> u64 {
        self.0 & !Self::OF_CONNECTION
    }
}

/// How a subscription's name is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// A topic, or the start of one and a `*` part. Each event comes once, however many match.
    Topic,
    /// A topic, or any other name that messages are published to.
    Channel,
    /// A pattern of channels.
    Glob,
    /// A shard channel. Those have names of their own, which are never topics and match no glob.
    Shard,
}

impl Interest {
    pub(super) const ALL: [Self; 4] = [Self::Topic, Self::Channel, Self::Glob, Self::Shard];
}

/// It has either topics, as on the daemon's own socket, or the other kinds of name, as in RESP.
#[derive(Debug)]
pub(super) struct Subscriber {
    pub grant: Grant,
    /// The names of its subscriptions, by their [`Interest`].
    pub names: [BTreeSet<Arc<[u8]>>; Interest::ALL.len()],
    pub name_bytes: usize,
    pub queue: Queue,
}

/// The events that a subscriber has yet to take, oldest first.
#[derive(Debug, Default)]
pub(super) struct Queue {
    pub events: VecDeque<QueuedEvent>,
    bytes: usize,
    /// Where events were first dropped, if that is yet to be told. It lies before the events.
    pub gap: Option<EventMark>,
    /// Whether it lost what no notice of a gap can make up for: a message or an invalidation.
    pub lost_messages: bool,
    pub has_had_invalidations: bool,
    pub waker: Option<Waker>,
}

impl Queue {
    /// Queues an event, dropping the oldest to stay within bounds. Returns how many it dropped.
    pub fn push(&mut self, new: QueuedEvent, (max_events, max_bytes): (usize, usize)) -> u64 {
        // It may have matched another of this subscriber's topics already.
        let is_repeat =
            |last: &QueuedEvent| Arc::ptr_eq(&last.event, &new.event) && last.glob == new.glob;
        if self.events.back().is_some_and(is_repeat) {
            return 0;
        }
        let mut dropped = 0;
        while (self.events.len() >= max_events || self.bytes + new.bytes() > max_bytes)
            && let Some(oldest) = self.pop()
        {
            self.gap.get_or_insert(oldest.mark);
            self.lost_messages |= oldest.is_irreplaceable();
            dropped += 1;
        }
        self.bytes += new.bytes();
        self.events.push_back(new);
        self.wake();
        dropped
    }

    /// [`Queue::push`] for an invalidation. If there is no room, one `flush` takes the place of them all.
    pub fn push_invalidation(
        &mut self,
        mut new: QueuedEvent,
        (max_events, max_bytes): (usize, usize),
        flush: impl FnOnce() -> Arc<Event>,
    ) -> u64 {
        self.has_had_invalidations = true;
        // One purge may empty many regions.
        let is_repeat = |last: &QueuedEvent| {
            last.kind == new.kind && new.kind == EventKind::Tracking(Invalidation::All)
        };
        if self.lost_messages || self.events.back().is_some_and(is_repeat) {
            return 0;
        }
        let before = self.events.len();
        if before >= max_events || self.bytes + new.bytes() > max_bytes {
            let is_message = new.is_message || self.events.iter().any(|it| it.is_message);
            self.retain(|event| !event.is_for_tracking());
            // Otherwise the queue would soon be gone through again.
            if self.events.len() > max_events / 2 || self.bytes > max_bytes / 2 {
                (self.gap, self.lost_messages) = (self.next_mark(), true);
            }
            new = QueuedEvent::new(&flush(), None);
            new.is_message = is_message;
        }
        (before - self.events.len()) as u64 + self.push(new, (max_events, max_bytes))
    }

    pub fn push_front(&mut self, new: QueuedEvent) {
        self.bytes += new.bytes();
        self.events.push_front(new);
    }

    pub fn retain(&mut self, is_wanted: impl FnMut(&QueuedEvent) -> bool) {
        self.events.retain(is_wanted);
        self.bytes = self.events.iter().map(|event| event.bytes()).sum();
    }

    pub fn pop(&mut self) -> Option<QueuedEvent> {
        self.events.pop_front().inspect(|event| self.bytes -= event.bytes())
    }

    /// Puts a gap in place of all its events, which the notice of that gap makes moot.
    pub fn replace_with_gap(&mut self, mark: EventMark) {
        self.gap = self.next_mark().or(Some(mark));
        self.retain(|_| false);
        self.wake();
    }

    /// The place of the next notice.
    pub fn next_mark(&self) -> Option<EventMark> {
        self.gap.or(self.events.front().map(|event| event.mark))
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}
