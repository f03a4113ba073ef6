//! What each request does. There is no I/O here.

use std::os::fd::OwnedFd;
use std::task::Waker;

use localcached_protocol::request::Fetch;
use localcached_protocol::wire::Append;
use localcached_protocol::{Request, Status};
use localcached_shm_layout::{clock, header};

use super::encode::{self, Room, Style};
use super::replies::{Replies, Shape};
use super::translate::{self, ruled, ttl};
use crate::cache::{Action, EventMark, Op, Operation, Refusal, Role, SubscriberId, Turn};
use crate::front::limits::{ALLOWANCE_BYTES, Seat};

/// A connection takes no more requests while this much of its replies is unsent.
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// It takes events from its queue only while less than this is, so that they count there.
const MAX_UNSENT_FOR_EVENTS: usize = ALLOWANCE_BYTES / 2;

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Served {
    Done,
    /// Done, and it was enough work that other connections should have a turn.
    DoneAndYield,
    /// Not started: it must wait for the replies or events before it.
    Later,
}

pub(super) struct Session {
    pub(super) seat: Seat,
    pub(super) replies: Replies,
    /// To go with the first unsent byte.
    pub(super) descriptors: Option<[OwnedFd; 2]>,
    pub(super) subscriber: Option<SubscriberId>,
    /// The last event that a waiting UNSUBSCRIBE lets out first. Later ones cannot hold it up.
    unsubscribe_after: Option<EventMark>,
    attached: bool,
    /// Whether a pending request concerns all keys, so that no other may overtake it.
    exclusive: bool,
}

impl Session {
    pub(super) fn new(seat: Seat) -> Self {
        Self {
            seat,
            replies: Replies::default(),
            descriptors: None,
            subscriber: None,
            unsubscribe_after: None,
            attached: false,
            exclusive: false,
        }
    }

    /// Whether another request may be taken.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        let max_bytes = if self.seat.may_grow() { MAX_UNSENT_BYTES } else { ALLOWANCE_BYTES };
        !(self.replies.is_full(max_bytes) || self.exclusive && self.replies.any_pending())
    }

    #[inline]
    pub(super) fn serve(&mut self, turn: &mut Turn<'_>, frame: &[u8]) -> Served {
        let request = match Request::decode(frame) {
            Ok(request) => request,
            Err(fault) => {
                encode::error(self.replies.next(), fault.status, fault);
                turn.finish(Operation::Malformed);
                return Served::Done;
            }
        };
        let (operation, op, style) = match request {
            Request::Set(put) => (Operation::Set, translate::put(&put), Style::Basic),
            Request::Get(key) => {
                (Operation::Get, ruled(key.as_bytes(), Action::Get, false), Style::Basic)
            }
            Request::Del(key) => {
                (Operation::Del, ruled(key.as_bytes(), Action::Remove, false), Style::Basic)
            }
            Request::Put(put) => (Operation::Set, translate::put(&put), Style::EXTENDED),
            Request::Remove(remove) => {
                (Operation::Del, translate::remove(&remove), Style::EXTENDED)
            }
            Request::Fetch(request) => {
                let (op, style) = fetch(&request);
                (Operation::Get, op, style)
            }
            Request::Expire { key, ttl_ms } => (
                Operation::Expire,
                ruled(key, Action::Expire { ttl: ttl(ttl_ms) }, false),
                Style::EXTENDED,
            ),
            Request::Increment { quiet, key, delta, ttl_ms } => (
                Operation::Increment,
                ruled(key, Action::Increment { delta, ttl: ttl(ttl_ms) }, quiet),
                Style::EXTENDED,
            ),
            Request::FetchMany(items) => {
                return self.many(turn, Operation::GetMany, items.iter().map(fetch));
            }
            Request::PutMany(items) => {
                return self.many(
                    turn,
                    Operation::SetMany,
                    items.iter().map(|put| (translate::put(put), Style::EXTENDED)),
                );
            }
            Request::RemoveMany(items) => {
                let ops = items.iter().map(|remove| (translate::remove(remove), Style::EXTENDED));
                return self.many(turn, Operation::DelMany, ops);
            }
            other => return self.serve_in_sequence(turn, &other),
        };
        self.exclusive = false;
        self.replies.run(turn, operation, Shape::Single, self.room(), [(op, style)]);
        Served::Done
    }

    /// Moves events to the output while there is room. True if it moved any.
    pub(super) fn take_events(&mut self, turn: &mut Turn<'_>, waker: &Waker) -> bool {
        let Some(subscriber) = self.subscriber else { return false };
        let out = &mut self.replies.out;
        let before = out.len();
        while out.len() < MAX_UNSENT_FOR_EVENTS
            && let Some(notice) = turn.next_notice(subscriber, waker)
        {
            encode::notice(out.tail(), &notice);
        }
        out.len() > before
    }

    /// If one operation would be refused out of hand, the whole request is.
    fn many<'a>(
        &mut self,
        turn: &mut Turn<'_>,
        operation: Operation,
        ops: impl Iterator<Item = (Op<'a>, Style)> + Clone,
    ) -> Served {
        self.exclusive = false;
        if let Err(refusal) = ops.clone().try_for_each(|(op, _)| turn.admit(&op)) {
            return self.refuse(turn, operation, &refusal);
        }
        let shape = Shape::Nested { max_bytes: self.seat.limits.max_frame };
        self.replies.run(turn, operation, shape, self.room(), ops);
        Served::DoneAndYield
    }

    /// The requests that are not about given keys. Each waits until those before it are answered.
    fn serve_in_sequence(&mut self, turn: &mut Turn<'_>, request: &Request<'_>) -> Served {
        let needs_empty_output = matches!(request, Request::Attach { .. });
        if self.replies.any_pending() || needs_empty_output && self.replies.out.len() > 0 {
            return Served::Later;
        }
        self.exclusive = true;
        let (operation, served) = match *request {
            Request::Scan { prefix, cursor } => return self.scan(turn, prefix, cursor),
            Request::RemovePrefix { quiet, prefix, cursor } => {
                return self.remove_prefix(turn, prefix, cursor, quiet);
            }
            Request::Flush => {
                let answer = turn.flush();
                self.replies.answer(turn, Operation::Flush, self.room(), answer);
                return Served::DoneAndYield;
            }
            Request::Attach { layout_version } => {
                self.attach(turn, layout_version);
                (Operation::Attach, Served::Done)
            }
            Request::Subscribe(pattern) => {
                encode::done(self.replies.next(), turn.subscribe(&mut self.subscriber, pattern));
                (Operation::Subscribe, Served::Done)
            }
            Request::Unsubscribe(pattern) => {
                let until = *self.unsubscribe_after.get_or_insert(turn.latest_event());
                if self.subscriber.is_some_and(|id| turn.has_backlog(id, until)) {
                    return Served::Later;
                }
                self.unsubscribe_after = None;
                encode::done(self.replies.next(), turn.unsubscribe(self.subscriber, pattern));
                (Operation::Subscribe, Served::DoneAndYield)
            }
            Request::Stats => {
                encode::ok(self.replies.next(), |out| turn.stats().append(out));
                (Operation::Stats, Served::Done)
            }
            Request::Report => {
                let report = turn.report(self.seat.limits.report());
                encode::ok(self.replies.next(), |out| {
                    serde_json::to_writer(out, &report).expect("a report is plain data")
                });
                (Operation::Stats, Served::DoneAndYield)
            }
            Request::Hello => {
                let max_frame = self.seat.limits.max_frame as u32;
                encode::ok(self.replies.next(), |out| {
                    _ = out.u32(max_frame).key(env!("CARGO_PKG_VERSION").as_bytes())
                });
                (Operation::Ping, Served::Done)
            }
            Request::Ping => {
                encode::status(self.replies.next(), Status::OK);
                (Operation::Ping, Served::Done)
            }
            _ => unreachable!("`serve` takes the requests about given keys"),
        };
        turn.finish(operation);
        served
    }

    fn scan(&mut self, turn: &mut Turn<'_>, prefix: &[u8], cursor: u64) -> Served {
        let (cursor, keys) = match turn.scan(Role::Reader, prefix, cursor) {
            Ok(step) => step,
            Err(refusal) => return self.refuse(turn, Operation::Scan, &refusal),
        };
        encode::ok(self.replies.next(), |out| {
            keys.iter().fold(out.u64(cursor).u32(keys.len() as u32), |out, key| out.key(key));
        });
        turn.finish(Operation::Scan);
        Served::DoneAndYield
    }

    fn remove_prefix(
        &mut self,
        turn: &mut Turn<'_>,
        prefix: &[u8],
        cursor: u64,
        quiet: bool,
    ) -> Served {
        let (cursor, keys) = match turn.scan(Role::Writer, prefix, cursor) {
            Ok(step) => step,
            Err(refusal) => return self.refuse(turn, Operation::DelPrefix, &refusal),
        };
        let ops =
            keys.iter().map(|key| (Op { quiet, ..Op::new(key, Action::Remove) }, Style::EXTENDED));
        self.replies.run(turn, Operation::DelPrefix, Shape::Count { cursor }, self.room(), ops);
        Served::DoneAndYield
    }

    fn attach(&mut self, turn: &mut Turn<'_>, layout_version: u64) {
        let out = self.replies.next();
        if layout_version != header::LAYOUT_VERSION {
            return encode::error(
                out,
                Status::UNSUPPORTED_FORMAT,
                "the arena has another layout; read over the socket",
            );
        }
        if self.attached {
            return encode::error(out, Status::LIMIT, "a connection attaches only once");
        }
        match turn.attach() {
            Ok(descriptors) => {
                (self.descriptors, self.attached) = (Some(descriptors), true);
                encode::ok(out, |out| _ = out.u64(clock::now().micros()));
            }
            Err(refusal) => encode::refusal(out, &refusal),
        }
    }

    fn refuse(&mut self, turn: &mut Turn<'_>, operation: Operation, refusal: &Refusal) -> Served {
        encode::refusal(self.replies.next(), refusal);
        turn.finish(operation);
        Served::Done
    }

    #[inline]
    fn room(&self) -> Room {
        let bytes = if self.seat.may_grow() { usize::MAX } else { ALLOWANCE_BYTES };
        Room { bytes, otherwise: (Status::LIMIT, encode::BUFFERS_FULL) }
    }
}

fn fetch<'a>(fetch: &Fetch<'a>) -> (Op<'a>, Style) {
    (Op::new(fetch.key, Action::Get), Style::Extended { unless_version: fetch.unless_version })
}
