//! Replies, in the order of their requests, though some have to wait on a tier.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use localcached_protocol::wire::Append;
use localcached_protocol::{Status, frame};

use super::buffer::Buffer;
use super::encode::{self, Room, Style};
use crate::cache::{Answer, Op, Operation, Outcome, Pending, Reply, Turn};

/// Replies that may queue behind a pending one before the connection stops taking requests.
const MAX_QUEUED: usize = 128;

/// How the answers to a request's operations make up its reply.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    /// The one answer is the reply.
    Single,
    /// An OK frame that holds each answer as a frame. Values stop once it is this long.
    Nested { max_bytes: usize },
    /// A scan's cursor, and how many operations found their key.
    Count { cursor: u64 },
}

enum Queued {
    Ready(Vec<u8>),
    Pending(Pin<Box<dyn Future<Output = Vec<u8>> + Send>>),
}

/// An answer that is pending, and the bytes of the ready ones that follow it in the same reply.
struct Waiting {
    pending: Pending,
    style: Style,
    following: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Replies {
    /// Whole frames that are ready for the socket.
    pub(super) out: Buffer,
    /// Empty, or starting with a pending reply.
    queue: VecDeque<Queued>,
}

impl Replies {
    pub(super) fn any_pending(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Whether `max_bytes` are waiting to be sent, or too many replies are queued.
    #[inline]
    pub(super) fn is_full(&self, max_bytes: usize) -> bool {
        self.queue.len() >= MAX_QUEUED || self.out.len() + self.queued_bytes() >= max_bytes
    }

    #[inline]
    pub(super) fn queued_bytes(&self) -> usize {
        self.queue
            .iter()
            .map(|queued| if let Queued::Ready(bytes) = queued { bytes.len() } else { 0 })
            .sum()
    }

    /// Where the next reply is to be written.
    #[inline]
    pub(super) fn next(&mut self) -> &mut Vec<u8> {
        if matches!(self.queue.back(), Some(Queued::Pending(_))) {
            self.queue.push_back(Queued::Ready(Vec::new()));
        }
        match self.queue.back_mut() {
            Some(Queued::Ready(bytes)) => bytes,
            _ => self.out.tail(),
        }
    }

    /// Runs a request's operations and replies to it. Nothing is allocated unless one has to wait.
    #[inline]
    pub(super) fn run<'a>(
        &mut self,
        turn: &mut Turn<'_>,
        operation: Operation,
        shape: Shape,
        room: Room,
        ops: impl IntoIterator<Item = (Op<'a>, Style)>,
    ) {
        let out = self.next();
        let mut assembly = Assembly::begin(out, shape, room);
        for (op, style) in ops {
            assembly.take(out, style, turn.execute(op));
        }
        self.end(turn, operation, assembly);
    }

    /// Replies to a request that is not an operation on a key.
    pub(super) fn answer(
        &mut self,
        turn: &mut Turn<'_>,
        operation: Operation,
        room: Room,
        answer: Answer<'_>,
    ) {
        let out = self.next();
        let mut assembly = Assembly::begin(out, Shape::Single, room);
        assembly.take(out, Style::EXTENDED, answer);
        self.end(turn, operation, assembly);
    }

    #[inline]
    fn end(&mut self, turn: &mut Turn<'_>, operation: Operation, mut assembly: Assembly) {
        if assembly.waiting.is_empty() {
            assembly.end(self.next());
            return turn.finish(operation);
        }
        let mut frame = self.next().split_off(std::mem::take(&mut assembly.start));
        let finish = turn.defer(operation);
        self.queue.push_back(Queued::Pending(Box::pin(async move {
            for Waiting { pending, style, following } in std::mem::take(&mut assembly.waiting) {
                let reply = pending.await;
                assembly.add(&mut frame, style, &reply);
                frame.extend_from_slice(&following);
            }
            assembly.end(&mut frame);
            finish();
            frame
        })));
    }

    /// Moves the first queued reply to the output, if it is finished. True if it was.
    pub(super) fn poll_queued(&mut self, context: &mut Context<'_>) -> bool {
        let bytes = match self.queue.front_mut() {
            Some(Queued::Ready(bytes)) => std::mem::take(bytes),
            Some(Queued::Pending(pending)) => match pending.as_mut().poll(context) {
                Poll::Ready(bytes) => bytes,
                Poll::Pending => return false,
            },
            None => return false,
        };
        self.queue.pop_front();
        self.out.tail().extend_from_slice(&bytes);
        true
    }
}

/// A reply in the making.
struct Assembly {
    shape: Shape,
    room: Room,
    start: usize,
    /// The bytes of the nested answers so far, wherever they are kept.
    nested_bytes: usize,
    waiting: Vec<Waiting>,
    found: u32,
    refused: bool,
}

impl Assembly {
    #[inline]
    fn begin(out: &mut Vec<u8>, shape: Shape, room: Room) -> Self {
        let start = if matches!(shape, Shape::Nested { .. }) {
            frame::begin(out, Status::OK.0)
        } else {
            out.len()
        };
        Self { shape, room, start, nested_bytes: 0, waiting: Vec::new(), found: 0, refused: false }
    }

    /// A ready answer is encoded at once, so that a value with no room in the reply is never copied.
    #[inline]
    fn take(&mut self, out: &mut Vec<u8>, style: Style, answer: Answer<'_>) {
        match answer {
            Answer::Ready(reply) => match self.waiting.pop() {
                None => self.add(out, style, &reply),
                Some(mut last) => {
                    self.add(&mut last.following, style, &reply);
                    self.waiting.push(last);
                }
            },
            Answer::Pending(pending) => {
                self.waiting.push(Waiting { pending, style, following: Vec::new() })
            }
        }
    }

    #[inline]
    fn add(&mut self, out: &mut Vec<u8>, style: Style, reply: &Reply<'_>) {
        match (self.shape, reply) {
            (Shape::Single, _) => encode::reply(out, style, self.room, reply),
            (Shape::Nested { max_bytes }, _) => {
                let (so_far, before) = (self.nested_bytes, out.len());
                let room = if so_far > max_bytes {
                    Room {
                        bytes: 0,
                        otherwise: (Status::TOO_LARGE, "the reply is full; ask for this key again"),
                    }
                } else {
                    Room { bytes: self.room.bytes.saturating_sub(so_far), ..self.room }
                };
                encode::reply(out, style, room, reply);
                self.nested_bytes += out.len() - before;
            }
            (Shape::Count { .. }, Ok(outcome)) => {
                self.found += u32::from(*outcome != Outcome::Missing)
            }
            (Shape::Count { .. }, Err(refusal)) => {
                if !std::mem::replace(&mut self.refused, true) {
                    encode::refusal(out, refusal);
                }
            }
        }
    }

    #[inline]
    fn end(self, out: &mut Vec<u8>) {
        match self.shape {
            Shape::Nested { .. } => frame::end(out, self.start),
            Shape::Count { cursor } if !self.refused => {
                encode::ok(out, |out| _ = out.u64(cursor).u32(self.found))
            }
            Shape::Single | Shape::Count { .. } => {}
        }
    }
}
