//! Which subscribers a change, a message or a gap reaches.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;

use localcached_protocol::names::{DEFAULT_REGION, KeyRule};

use super::event::{Event, EventKind, EventMark, Notice, QueuedEvent};
use super::index::{ByName, Index};
use super::keyspace::{
    EventClasses, KEYEVENT_PREFIX, KEYSPACE_PREFIX, region_of_channel, spell_channel,
};
use super::subscriber::{Interest, Subscriber, SubscriberId, SubscriberSet};
use super::trackers::Trackers;
use crate::cache::access::{Grant, Peer};
use crate::model::{Refusal, Result};

/// Subscriptions that one subscriber may have, and the bytes of their names together.
const MAX_SUBSCRIPTIONS: usize = 16_384;
const MAX_SUBSCRIBED_BYTES: usize = 1 << 20;
/// The bytes of events that may wait for one subscriber, whatever their number.
const MAX_QUEUED_BYTES: usize = 32 << 20;
/// While the events waiting for all subscribers take more than the first, each is held to the second.
const MAX_QUEUED_BYTES_IN_ALL: (usize, usize) = (256 << 20, 256 << 10);
/// The topic of the region `default`.
const DEFAULT_TOPIC: &[u8] = b"r:default";

/// All subscribers. Each subscription is both among its subscriber's names and in the index.
///
/// A front may call the `pub` methods, which act on its own subscriber. The others need a check of the
/// peer's rights, which `pubsub` makes.
#[derive(Debug)]
pub struct Hub {
    /// How many events may wait for one subscriber.
    capacity: usize,
    rule: KeyRule,
    pub(super) subscribers: HashMap<SubscriberId, Subscriber>,
    /// Each of them is a subscriber too.
    pub(super) trackers: Trackers,
    index: Index,
    last_id: u64,
    last_mark: u64,
    pub(super) bytes_in_all: Arc<AtomicUsize>,
    /// Scratch space for a topic, and for the wildcards that cover it.
    scratch: (Vec<u8>, Vec<u8>),
    pub(in crate::cache) published: u64,
    pub(in crate::cache) dropped: u64,
}

impl Hub {
    pub(in crate::cache) fn new(capacity: usize, rule: KeyRule) -> Self {
        Self {
            capacity,
            rule,
            subscribers: HashMap::new(),
            trackers: Trackers::default(),
            index: Index::default(),
            last_id: 0,
            last_mark: 0,
            bytes_in_all: Arc::default(),
            scratch: Default::default(),
            published: 0,
            dropped: 0,
        }
    }

    /// Makes a subscriber that has no subscriptions, unless it exists.
    pub(in crate::cache) fn admit(&mut self, id: SubscriberId, grant: &Grant) {
        self.subscribers.entry(id).or_insert_with(|| {
            let (names, name_bytes, queue) = Default::default();
            Subscriber { grant: grant.clone(), names, name_bytes, queue }
        });
    }

    /// Adds a subscription, making the subscriber if this is its first.
    pub(in crate::cache) fn subscribe(
        &mut self,
        id: &mut Option<SubscriberId>,
        peer: &Peer,
        interest: Interest,
        name: &[u8],
    ) -> Result<()> {
        self.last_id += u64::from(id.is_none());
        let id = *id.get_or_insert(SubscriberId(self.last_id));
        self.admit(id, &peer.grant);
        let Subscriber { names, name_bytes, .. } =
            self.subscribers.get_mut(&id).expect("it was admitted");
        if names[interest as usize].contains(name) {
            return Ok(());
        }
        if names.iter().map(|it| it.len()).sum::<usize>() >= MAX_SUBSCRIPTIONS
            || *name_bytes + name.len() > MAX_SUBSCRIBED_BYTES
        {
            return Err(Refusal::Limit(
                "a connection takes at most 16,384 subscriptions, of 1 MiB in all; use a wildcard",
            ));
        }
        let name = name.into();
        self.index.insert(id, peer.user(), interest, &name)?;
        *name_bytes += name.len();
        names[interest as usize].insert(name);
        Ok(())
    }

    /// Ends a subscription. [`Hub::drop_unwanted`] must follow the last of them.
    pub fn unsubscribe(&mut self, id: Option<SubscriberId>, interest: Interest, name: &[u8]) {
        if let Some(id) = id
            && let Some(subscriber) = self.subscribers.get_mut(&id)
            && subscriber.names[interest as usize].remove(name)
        {
            subscriber.name_bytes -= name.len();
            self.index.remove(id, interest, name);
        }
    }

    /// Drops the queued events that no subscription matches any more.
    pub fn drop_unwanted(&mut self, id: Option<SubscriberId>) {
        let Some(subscriber) = id.and_then(|id| self.subscribers.get_mut(&id)) else { return };
        let Subscriber { names: [topics, channels, globs, shards], queue, .. } = subscriber;
        queue.retain(|event| match &event.glob {
            _ if event.is_for_tracking() => true,
            Some(glob) => globs.contains(glob),
            None if event.kind == EventKind::ShardMessage => shards.contains(&*event.topic),
            None if topics.is_empty() => channels.contains(&*event.topic),
            None => {
                let mut is_wanted = false;
                for_each_wildcard(&event.topic, &mut self.scratch.1, |topic| {
                    is_wanted |= topics.contains(topic)
                });
                is_wanted
            }
        });
        if topics.is_empty()
            && channels.is_empty()
            && globs.is_empty()
            && shards.is_empty()
            && !queue.has_had_invalidations
        {
            (queue.gap, queue.lost_messages) = (None, false);
        }
    }

    /// Forgets a subscriber and all its subscriptions.
    pub fn leave(&mut self, id: SubscriberId) {
        self.trackers.disable(id);
        let names = self.subscribers.remove(&id).into_iter().flat_map(|it| it.names);
        for (names, interest) in names.zip(Interest::ALL) {
            names.iter().for_each(|name| self.index.remove(id, interest, name));
        }
    }

    /// Gives a subscriber the regions of a peer that has shown other credentials.
    pub fn regrant(&mut self, id: SubscriberId, grant: Grant) {
        let Some(subscriber) = self.subscribers.get_mut(&id) else { return };
        let old = std::mem::replace(&mut subscriber.grant, grant);
        // It would hear no more of the keys that it has read in other regions.
        if !subscriber.grant.spans(&old) && self.trackers.by_id.contains_key(&id) {
            self.flush_trackers(vec![id]);
        }
    }

    /// A subscriber's names of one kind, in order.
    pub fn subscriptions(
        &self,
        id: Option<SubscriberId>,
        interest: Interest,
    ) -> impl ExactSizeIterator<Item = &Arc<[u8]>> {
        id.map(|id| self.subscribers[&id].names[interest as usize].iter()).unwrap_or_default()
    }

    /// Whether the subscriber has yet to be told of an event, or a gap, up to `until`. If that is not
    /// set, it is set to the latest event so far.
    pub fn has_backlog(&self, id: SubscriberId, until: &mut Option<EventMark>) -> bool {
        let until = *until.get_or_insert(EventMark(self.last_mark));
        self.subscribers[&id].queue.next_mark().is_some_and(|mark| mark <= until)
    }

    /// The size of the subscriber's next event, or zero.
    pub fn next_notice_bytes(&self, id: SubscriberId) -> usize {
        self.subscribers[&id].queue.events.front().map_or(0, |event| event.key.len())
    }

    /// The subscriber's next notice. If there is none, `waker` is woken when there is.
    pub fn next_notice(&mut self, id: SubscriberId, waker: &Waker) -> Option<Notice> {
        let Subscriber { names: [topics, channels, globs, shards], queue, .. } =
            self.subscribers.get_mut(&id)?;
        if let Some(mark) = queue.gap.take() {
            if queue.lost_messages || !topics.is_empty() {
                return Some(Notice::Lagged);
            }
            // A request may be waiting for the gap, even if it comes to no notice.
            waker.wake_by_ref();
            // There is one for each channel and glob by which it follows any region.
            let channels = channels.iter().filter(|channel| is_topic(self.rule, channel));
            let by_glob = globs.iter().map(|text| (DEFAULT_TOPIC, Some(text)));
            for (channel, glob) in channels.map(|channel| (&**channel, None)).chain(by_glob) {
                let event = Event::new(EventKind::Lagged, channel, b"", mark, &self.bytes_in_all);
                queue.push_front(QueuedEvent::new(&event, glob));
            }
        }
        let mut event = queue.pop();
        if let Some(event) = &mut event {
            event.is_message &= !channels.is_empty() || !globs.is_empty() || !shards.is_empty();
        } else {
            queue.events.shrink_to(256);
            queue.waker = Some(waker.clone());
        }
        event.map(Notice::Event)
    }

    /// Allocates only if somebody has subscribed to the key's topic.
    #[inline]
    pub(in crate::cache) fn publish(&mut self, kind: EventKind, region: &str, key: &[u8]) {
        self.published += 1;
        if self.topics() == 0 {
            return;
        }
        let mut topic = std::mem::take(&mut self.scratch.0);
        let table = self.rule.table_of(key).filter(|_| region == DEFAULT_REGION);
        topic.clear();
        for part in table.map_or(["r:", region], |table| ["t:", table]) {
            topic.extend_from_slice(part.as_bytes());
        }
        self.deliver(kind, region, &topic, key);
        self.scratch.0 = topic;
    }

    /// Delivers a message on a channel that is not a topic.
    pub(in crate::cache) fn send(&mut self, interest: Interest, channel: &[u8], payload: &[u8]) {
        let kind =
            if interest == Interest::Shard { EventKind::ShardMessage } else { EventKind::Message };
        self.deliver(kind, region_of_channel(channel), channel, payload);
    }

    /// Delivers a keyspace notification, on the kinds of channel that are among the `classes`.
    pub(in crate::cache) fn notify(
        &mut self,
        classes: EventClasses,
        region: &str,
        key: &[u8],
        event: &str,
    ) {
        let mut channel = std::mem::take(&mut self.scratch.0);
        for (kind, prefix, subject, payload) in [
            (EventClasses::KEYSPACE, KEYSPACE_PREFIX, key, event.as_bytes()),
            (EventClasses::KEYEVENT, KEYEVENT_PREFIX, event.as_bytes(), key),
        ] {
            if classes.has(kind) && self.topics() > 0 {
                spell_channel(&mut channel, prefix, region, subject);
                self.deliver(EventKind::Message, region, &channel, payload);
            }
        }
        self.scratch.0 = channel;
    }

    /// Tells those who follow a region, or any, to drop what they have derived from it. A named
    /// region's followers are looked up as for a change, since one purge may empty every region.
    pub(in crate::cache) fn publish_gap(&mut self, region: Option<&str>) {
        let ((mark, bounds), index) = (self.begin_event(), &self.index);
        let topic = format!("r:{}", region.unwrap_or(DEFAULT_REGION)).into_bytes();
        let may_hear = |it: &Subscriber| region.is_none_or(|region| it.grant.covers(region));

        let mut channels = of_region(&index.channels, region, &topic);
        channels.retain(|(channel, _)| is_topic(self.rule, channel));
        channels.sort_unstable_by_key(|&(channel, _)| channel);
        let globs = index.globs.iter().filter(|(text, it)| match region {
            None => true,
            Some(DEFAULT_REGION) if it.matches_tables || text.starts_with(b"t:") => true,
            Some(_) => it.glob.matches(&topic),
        });
        let by_channel = channels.into_iter().map(|(channel, ids)| (&**channel, None, ids));
        let by_glob = globs.map(|(text, it)| (&*topic, Some(text), &it.ids));
        for (channel, glob, ids) in by_channel.chain(by_glob) {
            let event = Event::new(EventKind::Lagged, channel, b"", mark, &self.bytes_in_all);
            for id in ids {
                if let Some(subscriber) = self.subscribers.get_mut(id).filter(|it| may_hear(it)) {
                    self.dropped += subscriber.queue.push(QueuedEvent::new(&event, glob), bounds);
                }
            }
        }

        let by_topic = of_region(&index.topics, region, &topic).into_iter().map(|(_, ids)| ids);
        for id in by_topic.chain(index.topics.get(&b"r:*"[..])).flatten() {
            if let Some(subscriber) = self.subscribers.get_mut(id).filter(|it| may_hear(it)) {
                subscriber.queue.replace_with_gap(mark);
            }
        }
    }

    /// How many different names have subscribers, among those on which the cache may publish.
    #[inline]
    pub(in crate::cache) fn topics(&self) -> usize {
        self.index.topics.len() + self.index.channels.len() + self.index.globs.len()
    }

    pub(in crate::cache) fn subscribers(&self) -> usize {
        self.subscribers.len()
    }

    pub(in crate::cache) fn glob_count(&self) -> usize {
        self.index.globs.len()
    }

    pub(in crate::cache) fn channels(&self, interest: Interest) -> &ByName {
        if interest == Interest::Shard { &self.index.shards } else { &self.index.channels }
    }

    /// How many subscriptions a message on this channel reaches.
    pub(in crate::cache) fn audience_of(&self, interest: Interest, channel: &[u8]) -> usize {
        let globs = self.index.globs.values();
        let globs = globs.filter(|it| interest != Interest::Shard && it.glob.matches(channel));
        let ids = self.channels(interest).get(channel).into_iter().chain(globs.map(|it| &it.ids));
        let region = region_of_channel(channel);
        ids.flatten().filter(|id| self.subscribers[id].grant.covers(region)).count()
    }

    fn deliver(&mut self, kind: EventKind, region: &str, topic: &[u8], key: &[u8]) {
        let ((mark, bounds), mut event) = (self.begin_event(), None);
        let mut tell = |ids: &SubscriberSet, glob: Option<&Arc<[u8]>>| {
            for id in ids {
                let subscriber = self.subscribers.get_mut(id).expect("listed subscribers exist");
                if subscriber.grant.covers(region) {
                    let new = || Event::new(kind, topic, key, mark, &self.bytes_in_all);
                    let queued = QueuedEvent::new(event.get_or_insert_with(new), glob);
                    self.dropped += subscriber.queue.push(queued, bounds);
                }
            }
        };
        if kind == EventKind::ShardMessage {
            self.index.shards.get(topic).inspect(|ids| tell(ids, None));
            return;
        }
        let is_change = kind != EventKind::Message;
        if is_change && !self.index.topics.is_empty() {
            for_each_wildcard(topic, &mut self.scratch.1, |pattern| {
                self.index.topics.get(pattern).inspect(|ids| tell(ids, None));
            });
        }
        self.index.channels.get(topic).inspect(|ids| tell(ids, None));
        for (text, listeners) in &mut self.index.globs {
            if listeners.glob.matches(topic) {
                listeners.matches_tables |= is_change && topic.starts_with(b"t:");
                tell(&listeners.ids, Some(text));
            }
        }
    }

    /// The new event's mark, and how many events and bytes may now wait for one subscriber.
    pub(super) fn begin_event(&mut self) -> (EventMark, (usize, usize)) {
        self.last_mark += 1;
        let crowded = self.bytes_in_all.load(Ordering::Relaxed) > MAX_QUEUED_BYTES_IN_ALL.0;
        let bytes = if crowded { MAX_QUEUED_BYTES_IN_ALL.1 } else { MAX_QUEUED_BYTES };
        (EventMark(self.last_mark), (self.capacity, bytes))
    }
}

/// Whether the cache's own events can come on this channel.
pub fn is_topic(rule: KeyRule, channel: &[u8]) -> bool {
    str::from_utf8(channel).is_ok_and(|name| rule.is_subscribable(name) && !name.ends_with(":*"))
}

/// The names that carry the changes of a region, or all. Only `default` has more than its `topic`.
fn of_region<'h>(
    names: &'h ByName,
    region: Option<&str>,
    topic: &[u8],
) -> Vec<(&'h Arc<[u8]>, &'h SubscriberSet)> {
    let is_default = |name: &[u8]| name == DEFAULT_TOPIC || !name.starts_with(b"r:");
    match region {
        None => names.iter().collect(),
        Some(DEFAULT_REGION) => names.iter().filter(|(name, _)| is_default(name)).collect(),
        Some(_) => Vec::from_iter(names.get_key_value(topic)),
    }
}

/// Visits the topic itself and each wildcard that covers it.
fn for_each_wildcard(topic: &[u8], scratch: &mut Vec<u8>, mut visit: impl FnMut(&[u8])) {
    visit(topic);
    for colon in (0..topic.len()).filter(|&at| topic[at] == b':') {
        scratch.clear();
        scratch.extend_from_slice(&topic[..=colon]);
        scratch.push(b'*');
        visit(scratch);
    }
}

#[cfg(test)]
mod tests {
    use super::super::index::MAX_SUBSCRIBED_BYTES_IN_ALL;
    use super::*;
    use crate::model::Role;

    fn subscribe(hub: &mut Hub, topic: &[u8]) -> Result<SubscriberId> {
        let (mut id, reader) = (None, Peer::with(Grant::everywhere(Role::Reader)));
        hub.subscribe(&mut id, &reader, Interest::Topic, topic).map(|()| id.unwrap())
    }

    #[test]
    fn all_subscriptions_together_are_bounded_and_their_room_comes_back() {
        let (mut hub, topic) = (Hub::new(1, KeyRule::Strict), vec![b't'; MAX_SUBSCRIBED_BYTES]);
        let count = MAX_SUBSCRIBED_BYTES_IN_ALL / MAX_SUBSCRIBED_BYTES;
        let ids: Vec<_> = (0..count).map(|_| subscribe(&mut hub, &topic).unwrap()).collect();
        assert!(matches!(subscribe(&mut hub, b"t:*"), Err(Refusal::Limit(_))));
        hub.leave(ids[0]);
        subscribe(&mut hub, b"t:*").unwrap();
    }

    #[test]
    fn each_place_in_a_queue_counts_until_it_is_gone() {
        let mut hub = Hub::new(10, KeyRule::Strict);
        let ids = [(); 2].map(|()| subscribe(&mut hub, b"t:*").unwrap());
        hub.publish(EventKind::TableChanged, DEFAULT_REGION, b"a:b:c");
        let both = hub.bytes_in_all.load(Ordering::Relaxed);
        hub.leave(ids[0]);
        assert_eq!(hub.bytes_in_all.load(Ordering::Relaxed), both - size_of::<QueuedEvent>());
        drop(hub.next_notice(ids[1], Waker::noop()));
        assert_eq!(hub.bytes_in_all.load(Ordering::Relaxed), 0);
    }
}
