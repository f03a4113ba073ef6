//! Replies, in the order of their requests, though some have to wait.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::buffer::Buffer;

/// Replies that may queue behind a pending one before the connection stops taking requests.
const MAX_QUEUED: usize = 256;

type FutureBytes = Pin<Box<dyn Future<Output = Vec<u8>> + Send>>;

/// A reply that is pending, and the ready ones that follow it.
struct QueuedReply {
    pending: FutureBytes,
    held_bytes: usize,
    following: Vec<u8>,
}

/// A connection's unsent replies. One that is ready never overtakes one that is pending.
#[derive(Default)]
pub struct Replies {
    /// Whole replies that are ready for the socket.
    pub out: Buffer,
    /// The most that `out` has held before a write.
    pub peak_bytes: usize,
    queue: VecDeque<QueuedReply>,
    /// What the queue holds, without the ready replies at its end.
    queued_bytes: usize,
}

impl Replies {
    #[inline]
    pub fn any_pending(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn pending_count(&self) -> usize {
        self.queue.len()
    }

    /// Whether `max_bytes` are waiting to be sent, or too many replies are queued.
    #[inline]
    pub fn is_full(&self, max_bytes: usize) -> bool {
        self.queue.len() >= MAX_QUEUED || self.unsent_bytes() >= max_bytes
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.out.len() + self.queued_bytes()
    }

    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes + self.queue.back().map_or(0, |last| last.following.len())
    }

    /// Where the next reply is to be written.
    #[inline]
    pub fn next(&mut self) -> &mut Vec<u8> {
        match self.queue.back_mut() {
            Some(last) => &mut last.following,
            None => self.out.tail(),
        }
    }

    /// Adds a reply that is not ready, and which holds about this much memory meanwhile.
    pub fn push(&mut self, pending: FutureBytes, held_bytes: usize) {
        self.queued_bytes = self.queued_bytes() + held_bytes;
        self.queue.push_back(QueuedReply { pending, held_bytes, following: Vec::new() });
    }

    /// Moves the first queued reply to the output, if it is ready. True if it was.
    pub fn poll_queued(&mut self, context: &mut Context<'_>) -> bool {
        let Some(first) = self.queue.front_mut() else { return false };
        let Poll::Ready(reply) = first.pending.as_mut().poll(context) else { return false };
        let QueuedReply { held_bytes, following, .. } =
            self.queue.pop_front().expect("it is first");
        self.queued_bytes -= held_bytes + if self.any_pending() { following.len() } else { 0 };
        self.out.tail().extend_from_slice(&reply);
        self.out.tail().extend_from_slice(&following);
        true
    }
}
