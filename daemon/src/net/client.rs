//! What the daemon keeps for one connection, whatever its protocol.

use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::task::Waker;

use tokio::time::Sleep;

use super::auth::AuthState;
use super::limits::{ALLOWANCE_BYTES, ConnectionPermit};
use super::services::Services;
use crate::cache::executor::{self, Execution};
use crate::cache::{
    CacheGuard, ClaimantId, EventMark, Pending, PendingReply, Result, SubscriberId, Waiter,
};

/// Who a connection's peer is, what it holds in the cache, and how far its current request has got.
/// [`Pipeline::leave`](super::pipeline::Pipeline::leave) must give back what it holds.
pub struct ClientState {
    pub services: Services,
    pub permit: ConnectionPermit,
    pub auth: AuthState,
    pub waker: Waker,
    /// Whether replies to earlier requests are pending, and whether any that are ready are unsent.
    pub follows_pending: bool,
    pub(super) follows_unsent: bool,
    pub(super) execution: Execution,
    /// The reply and the result of a run that has yet to be committed.
    pub(super) uncommitted: Option<(Vec<u8>, Result<()>)>,
    pub subscriber: Option<SubscriberId>,
    pub claimant: Option<ClaimantId>,
    /// While the current request waits for elements, its place in line and its timeout.
    pub blocked: Option<(Waiter, Option<Pin<Box<Sleep>>>)>,
    /// While it waits for them on an upstream instead, its reply. Dropping that cancels it there.
    pub blocked_upstream: Option<PendingReply>,
    /// The last event that a waiting request lets out first. Later ones cannot hold it up.
    events_until: Option<EventMark>,
    /// Whether the current request cannot start until the peer has read more.
    pub(super) waits_for_peer: bool,
    /// The reply to the current request if it comes later, and whether later requests must wait for it.
    pub(super) later: Option<(PendingReply, bool)>,
    /// Whether it keeps its buffers even while it is stalled and others need them.
    pub is_never_evicted: bool,
    /// To go with the first unsent byte.
    pub descriptors: Option<[OwnedFd; 2]>,
}

impl ClientState {
    pub fn new(services: Services, permit: ConnectionPermit, auth: AuthState) -> Self {
        Self {
            services,
            permit,
            auth,
            waker: Waker::noop().clone(),
            follows_pending: false,
            follows_unsent: false,
            execution: Execution::default(),
            uncommitted: None,
            subscriber: None,
            claimant: None,
            blocked: None,
            blocked_upstream: None,
            events_until: None,
            waits_for_peer: false,
            later: None,
            is_never_evicted: false,
            descriptors: None,
        }
    }

    /// For a write that is under way, and stays in order with later ones by itself.
    pub fn acknowledge_later(&mut self, reply: PendingReply) {
        self.later = Some((reply, false));
    }

    /// For a reply that is worked out while others are served. Later requests wait for it.
    pub fn defer(&mut self, reply: PendingReply) {
        self.later = Some((reply, true));
    }

    /// Replaces the reply to the current request, if that comes later.
    #[inline]
    pub fn map_later(&mut self, map: impl FnOnce(PendingReply) -> PendingReply) {
        if let Some((reply, is_deferred)) = self.later.take() {
            self.later = Some((map(reply), is_deferred));
        }
    }

    /// Whether the current request has run, and waits for its commit.
    pub fn is_committing(&self) -> bool {
        self.uncommitted.is_some()
    }

    /// Ends the current request. See [`executor::finish`].
    #[inline]
    pub(super) fn finish(&mut self, guard: &mut CacheGuard<'_>) -> Option<Pending<()>> {
        if self.is_blocked() {
            self.unblock(guard);
        }
        self.finish_attempt(guard)
    }

    #[cold]
    fn unblock(&mut self, guard: &mut CacheGuard<'_>) {
        self.blocked_upstream = None;
        self.blocked.take().into_iter().for_each(|(waiter, _)| guard.blocked().leave(waiter));
    }

    /// Whether the current request waits for elements, so that it is void once the peer has gone.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        self.blocked.is_some() || self.blocked_upstream.is_some()
    }

    /// Ends one run of the current request, which may be run again.
    #[inline]
    pub fn finish_attempt(&mut self, guard: &mut CacheGuard<'_>) -> Option<Pending<()>> {
        (self.uncommitted, self.events_until) = (None, None);
        executor::finish(guard, &mut self.execution)
    }

    #[inline]
    pub fn is_pushed_to(&self) -> bool {
        self.subscriber.is_some() || self.claimant.is_some()
    }

    /// Whether events from before the current request have yet to be sent.
    #[inline]
    pub fn has_earlier_events(&mut self, guard: &CacheGuard<'_>) -> bool {
        self.waits_for_peer =
            self.subscriber.is_some_and(|id| guard.hub().has_backlog(id, &mut self.events_until));
        self.waits_for_peer
    }

    /// Whether replies from before the current request have yet to be sent.
    pub fn has_earlier_replies(&mut self) -> bool {
        self.waits_for_peer = self.follows_unsent;
        self.waits_for_peer || self.follows_pending
    }

    /// The most bytes of values that the next reply may carry.
    #[inline]
    pub fn room(&self) -> usize {
        if self.permit.may_grow() { self.permit.limits.max_reply() } else { ALLOWANCE_BYTES }
    }
}
