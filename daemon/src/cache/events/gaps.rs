//! Telling subscribers that they have missed changes.

use std::collections::HashMap;
use std::sync::Arc;

use localcached_protocol::names::DEFAULT_REGION;

use super::subscriber::{Event, Queued, Subscriber};
use super::{EventKind, EventMark, GlobListeners, Hub, Listeners, SubscriberId, region_of};

impl Hub {
    /// Tells those who follow a region, or any, to drop what they have derived from it. A named
    /// region's followers are looked up as for a change, since one purge may empty every region.
    pub(in crate::cache) fn publish_gap(&mut self, region: Option<&str>) {
        self.last_mark += 1;
        let (mark, allowance) = (EventMark(self.last_mark), self.allowance());
        let topic = format!("r:{}", region.unwrap_or(DEFAULT_REGION));
        let may_hear = |it: &Subscriber| region.is_none_or(|region| it.grant.covers(region));

        let mut channels = of_region(&self.channels, region, &topic);
        channels.retain(|(channel, _)| self.is_topic(channel));
        channels.sort_unstable_by_key(|&(channel, _)| channel);
        let globs = self.globs.iter().filter(|(text, it)| it.follow(text, region, &topic));
        let by_channel = channels.into_iter().map(|(channel, ids)| (channel, None, ids));
        let by_glob = globs.map(|(text, it)| (topic.as_bytes(), Some(text), &it.ids));
        for (channel, glob, ids) in by_channel.chain(by_glob) {
            let event = self.lagged(channel, mark);
            for id in ids {
                let subscriber = self.subscribers.get_mut(id).expect("listed subscribers exist");
                if may_hear(subscriber) {
                    self.dropped += subscriber.push(Queued::new(&event, glob), allowance);
                }
            }
        }

        let by_topic = of_region(&self.topics, region, &topic).into_iter().map(|(_, ids)| ids);
        for id in by_topic.chain(self.topics.get(&b"r:*"[..])).flatten() {
            let subscriber = self.subscribers.get_mut(id).expect("listed subscribers exist");
            if may_hear(subscriber) {
                // The notice makes its queued events moot.
                subscriber.gap = subscriber.next_mark().or(Some(mark));
                while subscriber.pop().is_some() {}
                subscriber.wake();
            }
        }
    }

    /// A notice for each channel and glob by which a subscriber follows any region.
    pub(super) fn lagged_notices(&self, id: SubscriberId, mark: EventMark) -> Vec<Queued> {
        let (subscriber, topic) = (&self.subscribers[&id], format!("r:{DEFAULT_REGION}"));
        let notice = |channel: &[u8], glob| Queued::new(&self.lagged(channel, mark), glob);
        let channels = subscriber.channels.iter().filter(|channel| self.is_topic(channel));
        let by_glob = subscriber.globs.iter().map(|text| notice(topic.as_bytes(), Some(text)));
        channels.map(|channel| notice(channel, None)).chain(by_glob).collect()
    }

    fn lagged(&self, channel: &[u8], mark: EventMark) -> Arc<Event> {
        Arc::new(Event::new(EventKind::Lagged, channel, b"", mark, &self.bytes_in_all))
    }
}

impl GlobListeners {
    /// Whether they follow the region that has this topic, or any.
    fn follow(&self, text: &[u8], region: Option<&str>, topic: &str) -> bool {
        match region {
            None => true,
            Some(DEFAULT_REGION) if self.matches_tables || text.starts_with(b"t:") => true,
            Some(_) => self.glob.matches(topic.as_bytes()),
        }
    }
}

/// The names that carry the changes of a region, or all. Only `default` has more than its `topic`.
fn of_region<'h>(
    names: &'h HashMap<Arc<[u8]>, Listeners>,
    region: Option<&str>,
    topic: &str,
) -> Vec<(&'h [u8], &'h Listeners)> {
    let all = names.iter().map(|(name, ids)| (&**name, ids));
    match region {
        None => all.collect(),
        Some(DEFAULT_REGION) => {
            all.filter(|(name, _)| region_of(name) == DEFAULT_REGION.as_bytes()).collect()
        }
        Some(_) => {
            Vec::from_iter(names.get_key_value(topic.as_bytes()).map(|(name, ids)| (&**name, ids)))
        }
    }
}
