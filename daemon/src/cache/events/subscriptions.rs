//! Subscribing, within bounds and permissions, and publishing messages.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Waker;

use localcached_protocol::names::DEFAULT_REGION;
use localcached_store::MAX_KEY_BYTES;
use localcached_syntax::Glob;

use super::subscriber::Subscriber;
use super::{
    EventMark, GlobListeners, Hub, Listeners, Notice, SubscriberId, for_each_wildcard, region_of,
};
use crate::cache::{Grant, Refusal, Role, Turn};

/// Subscriptions that one subscriber may have, and the bytes of their names together.
const MAX_SUBSCRIPTIONS: usize = 16_384;
const MAX_SUBSCRIBED_BYTES: usize = 1 << 20;
/// The memory of all subscriptions together, and what one takes besides its name.
const MAX_SUBSCRIBED_BYTES_IN_ALL: usize = 256 << 20;
const SUBSCRIPTION_OVERHEAD_BYTES: usize = 256;
/// The cost of the different globs of all subscribers. Every change and message is tried against each.
const MAX_GLOB_COST: usize = 1024;

/// How a subscription's name is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// A topic, or the start of one and a `*` part. Each event comes once, however many match.
    Topic,
    /// A topic, or any other name that messages are published to.
    Channel,
    /// A pattern of channels.
    Glob,
}

impl Turn<'_> {
    /// Adds a subscription, making the subscriber if this is its first.
    pub fn subscribe(
        &mut self,
        subscriber: &mut Option<SubscriberId>,
        interest: Interest,
        name: &[u8],
    ) -> Result<(), Refusal> {
        self.check_subscription(interest, name)?;
        let id = *subscriber.get_or_insert_with(|| self.state.hub.join(self.peer.grant.clone()));
        self.state.hub.subscribe(id, interest, name)
    }

    /// Whether the peer may have this subscription. One that spans regions gets only the peer's.
    pub fn check_subscription(&self, interest: Interest, name: &[u8]) -> Result<(), Refusal> {
        let hub = &self.state.hub;
        let region = match interest {
            Interest::Topic
                if !str::from_utf8(name).is_ok_and(|name| hub.rule.is_subscribable(name)) =>
            {
                return Err(Refusal::Topic);
            }
            Interest::Topic if name == b"r:*" => return Ok(()),
            Interest::Glob => return compile(name).map(drop),
            Interest::Channel if name.len() > MAX_KEY_BYTES => return Err(LONG_CHANNEL),
            Interest::Channel if !hub.is_topic(name) && self.has_upstream() => {
                return Err(NO_MESSAGES);
            }
            Interest::Topic | Interest::Channel => hub.owner_of(interest, name),
        };
        self.peer.grant.require_in(region, Role::Reader)
    }

    /// Ends a subscription. [`Turn::drop_unwanted`] must follow the last of them.
    pub fn unsubscribe(
        &mut self,
        subscriber: Option<SubscriberId>,
        interest: Interest,
        name: &[u8],
    ) {
        subscriber.inspect(|&id| self.state.hub.unsubscribe(id, interest, name));
    }

    /// Drops the queued events that no subscription matches any more.
    pub fn drop_unwanted(&mut self, subscriber: Option<SubscriberId>, interest: Interest) {
        subscriber.inspect(|&id| self.state.hub.drop_unwanted(id, interest));
    }

    /// A subscriber's channels, or else its globs.
    pub fn subscriptions(
        &self,
        subscriber: Option<SubscriberId>,
        interest: Interest,
    ) -> impl ExactSizeIterator<Item = &Arc<[u8]>> {
        let subscriber = subscriber.map(|id| &self.state.hub.subscribers[&id]);
        let names =
            subscriber.map(|it| if interest == Interest::Glob { &it.globs } else { &it.channels });
        names.map(|names| names.iter()).unwrap_or_default()
    }

    /// Gives a subscriber the regions of a peer that has shown other credentials.
    pub fn regrant(&mut self, subscriber: SubscriberId, grant: Grant) {
        self.state.hub.subscribers.entry(subscriber).and_modify(|it| it.grant = grant);
    }

    /// The latest event so far.
    pub fn latest_event(&self) -> EventMark {
        EventMark(self.state.hub.last_mark)
    }

    /// Whether the subscriber has yet to be told of an event, or a gap, up to `until`.
    pub fn has_backlog(&self, subscriber: SubscriberId, until: EventMark) -> bool {
        self.state.hub.subscribers[&subscriber].next_mark().is_some_and(|mark| mark <= until)
    }

    /// Forgets a subscriber and all its subscriptions.
    pub fn leave(&mut self, subscriber: SubscriberId) {
        self.state.hub.leave(subscriber);
    }

    /// The subscriber's next notice. If there is none, `waker` is woken when there is.
    pub fn next_notice(&mut self, subscriber: SubscriberId, waker: &Waker) -> Option<Notice> {
        self.state.hub.next_notice(subscriber, waker)
    }

    /// The size of the subscriber's next event, or zero.
    pub fn next_notice_bytes(&self, subscriber: SubscriberId) -> usize {
        self.state.hub.subscribers[&subscriber].queue.front().map_or(0, |event| event.key.len())
    }

    /// Publishes a message, and returns how many subscriptions it reaches.
    pub fn send_message(&mut self, channel: &[u8], payload: &[u8]) -> Result<usize, Refusal> {
        self.peer.grant.require_in(DEFAULT_REGION, Role::Writer)?;
        if self.has_upstream() {
            return Err(NO_MESSAGES);
        }
        let state = &mut *self.state;
        if channel.len() > MAX_KEY_BYTES {
            return Err(LONG_CHANNEL);
        }
        if state.hub.is_topic(channel) {
            return Err(Refusal::Invalid(
                "that channel is a topic, on which only the cache publishes",
            ));
        }
        let is_held = match &mut state.backing {
            Some(backing) => backing.journal.hold_message(channel, payload, self.now)?,
            None => false,
        };
        if !is_held {
            state.hub.send(channel, payload);
        }
        let hub = &state.hub;
        let by_glob = hub.globs.values().filter(|it| it.glob.matches(channel)).map(|it| &it.ids);
        let ids = hub.channels.get(channel).into_iter().chain(by_glob).flatten();
        Ok(ids.filter(|id| hub.subscribers[id].grant.covers(DEFAULT_REGION)).count())
    }

    /// The channels that have subscribers, among those that the peer may use.
    pub fn channels(&self) -> impl Iterator<Item = &[u8]> {
        let names = self.state.hub.channels.keys().map(|name| &**name);
        names.filter(|name| self.check_subscription(Interest::Channel, name).is_ok())
    }

    pub fn subscribers_of(&self, channel: &[u8]) -> Result<usize, Refusal> {
        self.check_subscription(Interest::Channel, channel)?;
        Ok(self.state.hub.channels.get(channel).map_or(0, Listeners::len))
    }

    /// How many different globs have subscribers.
    pub fn glob_count(&self) -> Result<usize, Refusal> {
        self.peer.grant.require_in(DEFAULT_REGION, Role::Reader)?;
        Ok(self.state.hub.globs.len())
    }
}

const LONG_CHANNEL: Refusal = Refusal::Invalid("a channel's name is at most 65,535 bytes long");

const NO_MESSAGES: Refusal = Refusal::Invalid(
    "with an upstream only the cache's topics are channels; use the upstream itself for messages",
);

fn compile(glob: &[u8]) -> Result<Glob, Refusal> {
    Ok(Glob::new(glob)?)
}

impl Hub {
    /// Channels that are not topics belong to `default`.
    fn owner_of<'n>(&self, interest: Interest, name: &'n [u8]) -> &'n str {
        let is_topic = interest == Interest::Topic || self.is_topic(name);
        str::from_utf8(region_of(name)).ok().filter(|_| is_topic).unwrap_or(DEFAULT_REGION)
    }

    fn join(&mut self, grant: Grant) -> SubscriberId {
        self.last_id += 1;
        self.subscribers.insert(SubscriberId(self.last_id), Subscriber::new(grant));
        SubscriberId(self.last_id)
    }

    fn leave(&mut self, id: SubscriberId) {
        let Some(Subscriber { topics, channels, globs, .. }) = self.subscribers.remove(&id) else {
            return;
        };
        topics.iter().for_each(|name| self.unlist(id, Interest::Topic, name));
        channels.iter().for_each(|name| self.unlist(id, Interest::Channel, name));
        globs.iter().for_each(|name| self.unlist(id, Interest::Glob, name));
    }

    fn subscribe(
        &mut self,
        id: SubscriberId,
        interest: Interest,
        name: &[u8],
    ) -> Result<(), Refusal> {
        let subscriber = self.subscribers.get_mut(&id).expect("it has joined");
        if subscriber.has(interest, name) {
            return Ok(());
        }
        if subscriber.subscriptions() >= MAX_SUBSCRIPTIONS
            || subscriber.subscribed_bytes + name.len() > MAX_SUBSCRIBED_BYTES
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
        let name: Arc<[u8]> = name.into();
        let listeners = match interest {
            Interest::Topic => {
                subscriber.topics.insert(Arc::clone(&name));
                self.topics.entry(Arc::clone(&name)).or_default()
            }
            Interest::Channel => {
                subscriber.channels.insert(Arc::clone(&name));
                self.channels.entry(Arc::clone(&name)).or_default()
            }
            Interest::Glob => {
                let new = GlobListeners {
                    glob: compile(&name)?,
                    ids: Listeners::new(),
                    matches_tables: false,
                };
                let cost = || self.globs.values().map(|it| it.glob.cost()).sum::<usize>();
                if !self.globs.contains_key(&name) && cost() + new.glob.cost() > MAX_GLOB_COST {
                    return Err(Refusal::Limit(
                        "the daemon takes at most 1,024 different patterns, or fewer costly ones",
                    ));
                }
                subscriber.globs.insert(Arc::clone(&name));
                &mut self.globs.entry(Arc::clone(&name)).or_insert(new).ids
            }
        };
        listeners.insert(id);
        subscriber.subscribed_bytes += name.len();
        self.subscribed_bytes += name.len() + SUBSCRIPTION_OVERHEAD_BYTES;
        Ok(())
    }

    fn unsubscribe(&mut self, id: SubscriberId, interest: Interest, name: &[u8]) {
        let subscriber = self.subscribers.get_mut(&id).expect("it has joined");
        let had = match interest {
            Interest::Topic => subscriber.topics.remove(name),
            Interest::Channel => subscriber.channels.remove(name),
            Interest::Glob => subscriber.globs.remove(name),
        };
        if !had {
            return;
        }
        subscriber.subscribed_bytes -= name.len();
        self.unlist(id, interest, name);
    }

    fn drop_unwanted(&mut self, id: SubscriberId, interest: Interest) {
        let subscriber = self.subscribers.get_mut(&id).expect("it has joined");
        subscriber.retain(|subscriber, event| match (interest, &event.glob) {
            (Interest::Topic, _) => {
                let mut is_wanted = false;
                for_each_wildcard(&event.topic, &mut self.scratch.1, |topic| {
                    is_wanted |= subscriber.topics.contains(topic)
                });
                is_wanted
            }
            (_, Some(glob)) => subscriber.globs.contains(glob),
            (_, None) => subscriber.channels.contains(&*event.topic),
        });
    }

    fn unlist(&mut self, id: SubscriberId, interest: Interest, name: &[u8]) {
        self.subscribed_bytes -= name.len() + SUBSCRIPTION_OVERHEAD_BYTES;
        let was_last = |ids: &mut Listeners| ids.remove(&id) && ids.is_empty();
        let unlist_from = |map: &mut HashMap<Arc<[u8]>, Listeners>| {
            if map.get_mut(name).is_some_and(was_last) {
                map.remove(name);
            }
        };
        match interest {
            Interest::Topic => unlist_from(&mut self.topics),
            Interest::Channel => unlist_from(&mut self.channels),
            Interest::Glob => {
                if self.globs.get_mut(name).is_some_and(|listeners| was_last(&mut listeners.ids)) {
                    self.globs.remove(name);
                }
            }
        }
    }
}

impl Subscriber {
    fn has(&self, interest: Interest, name: &[u8]) -> bool {
        match interest {
            Interest::Topic => self.topics.contains(name),
            Interest::Channel => self.channels.contains(name),
            Interest::Glob => self.globs.contains(name),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering;

    use localcached_protocol::names::KeyRule;

    use super::super::subscriber::Queued;
    use super::*;
    use crate::cache::EventKind;

    const READER: Grant = Grant::everywhere(Role::Reader);

    #[test]
    fn all_subscriptions_together_are_bounded_and_their_room_comes_back() {
        let (mut hub, topic) = (Hub::new(1, KeyRule::Strict), vec![b't'; MAX_SUBSCRIBED_BYTES]);
        let count = MAX_SUBSCRIBED_BYTES_IN_ALL / MAX_SUBSCRIBED_BYTES;
        let ids: Vec<_> = (0..=count).map(|_| hub.join(READER)).collect();
        let (&last, others) = ids.split_last().unwrap();
        others.iter().for_each(|&id| hub.subscribe(id, Interest::Topic, &topic).unwrap());
        assert!(matches!(hub.subscribe(last, Interest::Topic, b"t:*"), Err(Refusal::Limit(_))));
        hub.leave(ids[0]);
        hub.subscribe(last, Interest::Topic, b"t:*").unwrap();
    }

    #[test]
    fn each_place_in_a_queue_counts_until_it_is_gone() {
        let mut hub = Hub::new(10, KeyRule::Strict);
        let ids = [hub.join(READER), hub.join(READER)];
        ids.iter().for_each(|&id| hub.subscribe(id, Interest::Topic, b"t:*").unwrap());
        hub.publish(EventKind::TableChanged, DEFAULT_REGION, b"a:b:c");
        let both = hub.bytes_in_all.load(Ordering::Relaxed);
        hub.leave(ids[0]);
        assert_eq!(hub.bytes_in_all.load(Ordering::Relaxed), both - size_of::<Queued>());
        drop(hub.next_notice(ids[1], Waker::noop()));
        assert_eq!(hub.bytes_in_all.load(Ordering::Relaxed), 0);
    }
}
