//! From a connection's input to its output: requests are served in order, in batches.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use localcached_protocol::names::DEFAULT_REGION;
use tokio::time::{Sleep, sleep};

use super::buffer::Buffer;
use super::call::Call;
use super::client::ClientState;
use super::limits::ALLOWANCE_BYTES;
use super::protocol::{Buffers, Protocol, Served, refusal_bytes};
use super::read_ahead::ReadAhead;
use super::replies::Replies;
use crate::busy;
use crate::cache::{
    CacheGuard, Caller, NO_ROOM, Operation, PREFETCH_KEYS, Refusal, Result, SubscriberId, claims,
    executor,
};

/// A connection serves no more requests while this much of its replies is unsent, unless it has
/// read further ahead.
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// A turn ends once it has made this much of replies.
const TURN_REPLY_BYTES: usize = 4 * ALLOWANCE_BYTES;
/// Events leave their queue only while less than this is unsent, so that they count there.
const MAX_UNSENT_FOR_EVENTS: usize = ALLOWANCE_BYTES / 2;
/// How soon a message that the buffers had no room for is tried again.
const NOTICE_RETRY: Duration = Duration::from_millis(10);
/// While one request waits for a tier, the keys of so many after it are loaded too.
const LOOKAHEAD_REQUESTS: usize = 128;
/// The most turns that a connection gives up to the blocked requests that it has woken. One may be waiting for a tier.
const MAX_TURNS_GIVEN_UP: usize = 4096;
const TOO_LONG: Refusal = Refusal::Limit(
    "the pipeline is too long for --max-buffered, so this command and the rest were not carried out",
);

/// Whether more requests may come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InputState {
    Open,
    /// The peer has sent all it will.
    Ended,
    /// The stream cannot go on, or is not to.
    Broken,
}

/// Why no more requests were served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    NeedInput,
    /// Earlier replies must leave first, or the next request waits for something.
    Backlog,
    TurnOver,
}

/// A connection without its socket: bytes come into `input`, and leave from `replies`. It holds the
/// cache's lock for a batch of requests, and never across a wait.
pub struct Pipeline<P: Protocol> {
    pub protocol: P,
    pub client: ClientState,
    pub input: Buffer,
    /// What follows `input`.
    pub ahead: ReadAhead,
    pub replies: Replies,
    pub input_state: InputState,
    /// Set once the pipeline has proved too long, to the number of errors that are yet to be written.
    pub refusals_owed: Option<usize>,
    /// What is left of a request that was refused before it had all arrived.
    to_skip: usize,
    /// Whether the last pending reply is of a request that is still at work.
    is_deferring: bool,
    notice_retry: Option<Pin<Box<Sleep>>>,
    /// After it has woken blocked requests, their mark and how many more turns it may give up to them.
    giving_way: Option<(u64, usize)>,
}

impl<P: Protocol> Pipeline<P> {
    pub fn new(client: ClientState, protocol: P) -> Self {
        let (input, ahead, replies) = Default::default();
        Self {
            protocol,
            client,
            input,
            ahead,
            replies,
            input_state: InputState::Open,
            refusals_owed: None,
            to_skip: 0,
            is_deferring: false,
            notice_retry: None,
            giving_way: None,
        }
    }

    pub fn serve_requests(&mut self, requests_left: &mut usize) -> Pause {
        if P::CAN_SKIP && self.refusals_owed.is_some() {
            return self.refuse_requests(requests_left);
        }
        let skipped = self.to_skip.min(self.input.len());
        self.input.consume(skipped);
        self.to_skip -= skipped;
        if self.input.len() == 0 {
            return Pause::NeedInput;
        }
        // A request that is under way cannot be refused as busy, so it waits for the script's end.
        if (self.client.is_blocked() || self.client.uncommitted.is_some()) && busy::is_on() {
            return Pause::Backlog;
        }
        let caller = self.caller();
        self.client.auth.note_use();
        let guard = &mut caller.lock();
        if let Some((mark, turns_left @ 1..)) = self.giving_way.take()
            && guard.blocked().any_due(mark)
        {
            self.giving_way = Some((mark, turns_left - 1));
            return Pause::TurnOver;
        }
        let pause = self.serve_in(guard, requests_left);
        self.giving_way = guard.blocked().woken_mark().map(|mark| (mark, MAX_TURNS_GIVEN_UP));
        pause
    }

    fn serve_in(&mut self, guard: &mut CacheGuard<'_>, requests_left: &mut usize) -> Pause {
        // The first request is often the only one, which is not worth looking ahead for.
        let mut prefetched = 1;
        let (max_unsent, turn_end) =
            (self.max_unsent_bytes(), self.replies.unsent_bytes() + TURN_REPLY_BYTES);
        while self.input.len() > 0 {
            // A blocked request must take its turn, since those behind it in line wait for that.
            if self.replies.is_full(max_unsent) && !self.client.is_blocked()
                || self.is_deferring && self.replies.any_pending()
            {
                return Pause::Backlog;
            }
            let input = self.input.unconsumed();
            if prefetched == 0 {
                guard.prefetch(self.protocol.upcoming(input));
                prefetched = PREFETCH_KEYS;
            }
            prefetched -= 1;
            let client = &mut self.client;
            client.follows_pending = self.replies.any_pending();
            client.follows_unsent = self.replies.out.len() > 0;
            client.execution.set_follows_pending(client.follows_pending);
            let call = Call { guard, client, out: self.replies.next(), region: DEFAULT_REGION };
            let start = call.out.len();
            let Some((len, served)) = self.protocol.serve(call, input) else {
                self.refuse_if_unaffordable();
                break;
            };
            if matches!(served, Served::Later) {
                if self.client.execution.is_loading() {
                    let upcoming = self.protocol.upcoming(input);
                    executor::load_ahead(guard, upcoming.take(LOOKAHEAD_REQUESTS));
                }
                return Pause::Backlog;
            }
            self.input.consume(len);
            // Large values take longer, so they count for more.
            *requests_left = requests_left.saturating_sub(1 + len / 1024);
            if self.conclude(guard, start, served)
                || *requests_left == 0
                || guard.is_overdue()
                || self.replies.is_full(turn_end)
            {
                return Pause::TurnOver;
            }
        }
        Pause::NeedInput
    }

    /// Counts requests in place of keeping them, so that the peer can finish writing however many
    /// there are. The last error waits for the end of the input, or the peer might send more after it.
    #[cold]
    fn refuse_requests(&mut self, requests_left: &mut usize) -> Pause {
        if self.client.is_blocked() {
            drop(self.client.finish(&mut self.caller().lock()));
        }
        while *requests_left > 0
            && let Some(owed) = &mut self.refusals_owed
        {
            *requests_left -= 1;
            let held_back = usize::from(self.input_state == InputState::Open);
            if *owed > held_back && !self.replies.is_full(ALLOWANCE_BYTES) {
                *owed -= 1;
                self.protocol.refusals()(self.replies.next(), &TOO_LONG);
                continue;
            }
            if self.input.len() == 0 {
                return Pause::NeedInput;
            }
            match self.protocol.skip(&self.client, self.input.unconsumed()) {
                Poll::Ready(Some((len, expects_reply))) => {
                    *owed += usize::from(expects_reply);
                    *requests_left = requests_left.saturating_sub(len / 1024);
                    self.input.consume(len);
                }
                Poll::Ready(None) => self.cut_off(),
                Poll::Pending => return Pause::NeedInput,
            }
        }
        Pause::TurnOver
    }

    /// Ends a request whose reply begins at `start`. True if the turn must end too.
    #[inline]
    fn conclude(&mut self, guard: &mut CacheGuard<'_>, start: usize, served: Served) -> bool {
        let receipt = self.client.finish(guard);
        self.is_deferring = false;
        let (operation, ends_turn) = match served {
            Served::Done(operation) => (operation, false),
            Served::Yield(operation) => (operation, true),
            Served::Last(operation) => {
                self.cut_off();
                (operation, false)
            }
            Served::Skipped | Served::Later => return false,
        };
        // Such a reply makes sure itself of what it relies on.
        if let Some((reply, is_deferred)) = self.client.later.take() {
            self.is_deferring = is_deferred;
            self.push_pending(guard, operation, reply, 0);
            return ends_turn || is_deferred;
        }
        let Some(receipt) = receipt else {
            guard.count(operation);
            return ends_turn;
        };
        let reply = self.replies.next().split_off(start);
        let held_bytes = reply.len();
        self.push_pending(guard, operation, async { receipt.await.map(|()| reply) }, held_bytes);
        ends_turn
    }

    fn push_pending(
        &mut self,
        guard: &mut CacheGuard<'_>,
        operation: Operation,
        reply: impl Future<Output = Result<Vec<u8>>> + Send + 'static,
        held_bytes: usize,
    ) {
        let (count, refuse) = (guard.count_later(operation), self.protocol.refusals());
        let timed = async move {
            let reply = reply.await;
            count();
            reply.unwrap_or_else(|refusal| refusal_bytes(refuse, &refusal))
        };
        self.replies.push(Box::pin(timed), held_bytes);
    }

    /// Moves events to the output while there is room. True if it moved any.
    pub fn take_events(&mut self) -> bool {
        if !self.client.is_pushed_to() || self.input_state == InputState::Broken {
            return false;
        }
        let caller = self.caller();
        let (mut guard, before) = (caller.lock(), self.replies.out.len());
        if before < MAX_UNSENT_FOR_EVENTS
            && let Some(claimant) = self.client.claimant
            && claims::take_news(&mut guard, claimant, &self.client.waker)
        {
            self.protocol.push_lease_news(self.replies.out.tail());
        }
        let owes_replies = self.replies.any_pending() || self.client.uncommitted.is_some();
        while self.replies.out.len() < MAX_UNSENT_FOR_EVENTS
            && let Some(subscriber) = self.client.subscriber
            && !(owes_replies && guard.hub().must_follow_replies(subscriber))
            && self.has_room_for_notice(&guard, subscriber)
            && let Some(notice) = guard.hub_mut().next_notice(subscriber, &self.client.waker)
        {
            if !self.protocol.push(self.replies.out.tail(), &notice) {
                self.cut_off();
                return true;
            }
        }
        self.replies.out.len() > before
    }

    /// While the buffers are full, a large message stays in its queue, where all share one copy.
    fn has_room_for_notice(&mut self, guard: &CacheGuard<'_>, subscriber: SubscriberId) -> bool {
        if self.client.permit.may_grow()
            || guard.hub().next_notice_bytes(subscriber) <= MAX_UNSENT_FOR_EVENTS
        {
            return true;
        }
        let retry = self.notice_retry.insert(Box::pin(sleep(NOTICE_RETRY)));
        if retry.as_mut().poll(&mut Context::from_waker(&self.client.waker)).is_ready() {
            self.client.waker.wake_by_ref();
        }
        false
    }

    pub fn note_buffers(&mut self, owes: bool) {
        let held = self.replies.queued_bytes() + self.protocol.held_bytes();
        let buffered = self.input.excess()
            + self.ahead.bytes()
            + self.replies.out.excess()
            + held.saturating_sub(ALLOWANCE_BYTES);
        self.client.permit.update(buffered, owes, self.client.auth.needs_login());
    }

    #[inline]
    pub fn end_turn(&mut self) {
        let Self { protocol, client, input, ahead, replies, .. } = self;
        let (output_capacity, pending_bytes) = (replies.out.capacity(), replies.queued_bytes());
        let held = ahead.bytes() + pending_bytes + protocol.held_bytes();
        let buffers = Buffers {
            input: input.len() + ahead.bytes(),
            input_free: input.capacity() - input.len(),
            output: replies.out.len(),
            output_capacity,
            output_peak: replies.peak_bytes,
            pending_replies: replies.pending_count(),
            pending_bytes,
            total: input.capacity() + output_capacity + held,
        };
        protocol.end_turn(client, buffers);
    }

    /// Gives back all that the connection has of the cache.
    pub fn leave(&mut self) {
        let caller = self.caller();
        let mut guard = caller.lock();
        self.protocol.close(&mut guard);
        drop(self.client.finish(&mut guard));
        self.client.subscriber.take().inspect(|&subscriber| guard.hub_mut().leave(subscriber));
        self.client.claimant.take().inspect(|&claimant| claims::withdraw(&mut guard, claimant));
        drop(guard);
        (self.input, self.replies) = Default::default();
        self.ahead.discard();
        self.note_buffers(false);
    }

    fn caller(&self) -> Caller {
        Caller { cache: self.client.services.cache.clone(), peer: self.client.auth.peer() }
    }

    /// It holds for a turn, which ends when the peer changes.
    #[inline]
    fn max_unsent_bytes(&self) -> usize {
        let permit = &self.client.permit;
        if self.client.auth.needs_login() {
            // Well within its allowance, so that before a login nothing is taken from the shared budget.
            return ALLOWANCE_BYTES / 4;
        }
        let usual = if permit.budget_is_ample() { MAX_UNSENT_BYTES } else { ALLOWANCE_BYTES };
        usual.max(self.ahead.room_for_replies(permit))
    }

    /// Moves queued replies that are ready to the output, while there is room. True if it moved any.
    #[inline]
    pub fn take_ready_replies(&mut self, context: &mut Context<'_>) -> bool {
        let room = ALLOWANCE_BYTES.max(self.ahead.room_for_replies(&self.client.permit));
        let mut has_moved = false;
        // Working one out may look at keys.
        while self.replies.out.len() < room && !busy::is_on() && self.replies.poll_queued(context) {
            has_moved = true;
        }
        has_moved
    }

    /// Answers a long request before its end has arrived, if the buffers cannot take more of it.
    fn refuse_if_unaffordable(&mut self) {
        if self.input.len() <= ALLOWANCE_BYTES || self.client.permit.may_grow() {
            return;
        }
        self.protocol.refusals()(self.replies.next(), &NO_ROOM);
        match self.protocol.announced_len(self.input.unconsumed()) {
            Some(len) => self.to_skip = len - std::mem::take(&mut self.input).len(),
            None => self.cut_off(),
        }
    }

    pub fn cut_off(&mut self) {
        (self.input_state, self.input) = (InputState::Broken, Buffer::default());
    }
}
