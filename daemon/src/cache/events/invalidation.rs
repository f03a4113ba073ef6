//! How the hub tells trackers that their copies are out of date.

use super::event::{Event, EventKind, Invalidation, QueuedEvent};
use super::hub::Hub;
use super::subscriber::SubscriberId;
use super::trackers::Tracker;

impl Hub {
    /// `None` unless the subscriber has turned tracking on.
    pub fn tracker(&self, id: SubscriberId) -> Option<&Tracker> {
        self.trackers.by_id.get(&id)
    }

    /// Says whether CLIENT CACHING applies to the tracker's next command.
    pub fn set_opted(&mut self, id: SubscriberId, has_opted: bool) {
        self.trackers.by_id.entry(id).and_modify(|tracker| tracker.has_opted = has_opted);
    }

    /// Whether the subscriber's next notice may be an invalidation, which must not overtake a reply.
    pub fn must_follow_replies(&self, id: SubscriberId) -> bool {
        self.subscribers[&id].queue.has_had_invalidations
    }

    /// How many connections have turned tracking on.
    pub fn tracker_count(&self) -> usize {
        self.trackers.by_id.len()
    }

    /// For a subscriber. Gives its settings, which are the default ones if tracking was off.
    pub(in crate::cache) fn enable_tracking(
        &mut self,
        id: SubscriberId,
        prefixes: &[&[u8]],
    ) -> &mut Tracker {
        self.trackers.enable(id, prefixes)
    }

    pub(in crate::cache) fn disable_tracking(&mut self, id: SubscriberId) {
        self.trackers.disable(id);
    }

    /// Notes that a tracker has read a key. Whatever the table forgets in return is invalidated.
    pub(in crate::cache) fn track(&mut self, id: SubscriberId, key: &[u8]) {
        self.trackers.remember(id, key);
        while let Some((key, readers)) = self.trackers.take_excess() {
            self.tell_trackers(readers, Invalidation::Key, &key);
        }
    }

    /// Tells those who follow a key that it has changed. `writer` is the tracker that changed it.
    pub(in crate::cache) fn invalidate(
        &mut self,
        region: &str,
        key: &[u8],
        writer: Option<SubscriberId>,
    ) {
        if self.trackers.by_id.is_empty() {
            return;
        }
        let may_see = |id| self.subscribers[&id].grant.covers(region);
        let mut followers = self.trackers.take_followers(key, may_see);
        followers.retain(|id| Some(*id) != writer || !self.trackers.by_id[id].skips_own);
        self.tell_trackers(followers, Invalidation::Key, key);
    }

    /// Tells the trackers that may read a region which `is_meant` to drop all their copies.
    pub(in crate::cache) fn invalidate_all(&mut self, is_meant: impl Fn(&str) -> bool) {
        let reads_any = |id: &SubscriberId| {
            let regions = self.subscribers[id].grant.regions.as_ref();
            regions.is_none_or(|regions| regions.iter().any(|region| is_meant(region)))
        };
        let ids = self.trackers.by_id.keys().copied().filter(reads_any).collect();
        self.flush_trackers(ids);
    }

    pub(super) fn flush_trackers(&mut self, ids: Vec<SubscriberId>) {
        ids.iter().for_each(|&id| self.trackers.forget_keys_of(id));
        self.tell_trackers(ids, Invalidation::All, b"");
    }

    pub(in crate::cache) fn tell_trackers(
        &mut self,
        ids: Vec<SubscriberId>,
        what: Invalidation,
        key: &[u8],
    ) {
        let ((mark, bounds), mut shared) = (self.begin_event(), None);
        let new = |what, key: &[u8]| {
            Event::new(EventKind::Tracking(what), b"", key, mark, &self.bytes_in_all)
        };
        for id in ids {
            let tracker = self.trackers.by_id.get_mut(&id).expect("it is a tracker");
            let (target, grant) = (tracker.redirect.unwrap_or(id), &self.subscribers[&id].grant);
            // Either of the two may have logged in as somebody else since.
            let is_reached = self.subscribers.get(&target).is_some_and(|it| it.grant.spans(grant));
            tracker.is_redirect_broken |= !is_reached;
            let (to, mut queued) = if is_reached {
                (target, QueuedEvent::new(shared.get_or_insert_with(|| new(what, key)), None))
            } else {
                let broken = new(Invalidation::RedirectBroken(target.connection()), b"");
                (id, QueuedEvent::new(&broken, None))
            };
            queued.is_message = is_reached && tracker.redirect.is_some();
            let queue = &mut self.subscribers.get_mut(&to).expect("it has been seen").queue;
            self.dropped += queue.push_invalidation(queued, bounds, || new(Invalidation::All, b""));
        }
    }
}
