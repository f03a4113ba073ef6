//! What a front gives the connection that carries its protocol.

use std::os::fd::BorrowedFd;
use std::task::Poll;

use super::call::Call;
use super::client::ClientState;
use crate::cache::{CacheGuard, Notice, Operation, Refusal};

/// Appends a whole reply that says why a request was refused.
pub type EncodeRefusal = fn(&mut Vec<u8>, &Refusal);

/// One connection's side of a protocol. There is no I/O in it.
pub trait Protocol: Send + 'static {
    /// Whether a pipeline that is too long gets errors, by [`Protocol::skip`], before it is cut off.
    const CAN_SKIP: bool = false;

    /// Whether its connections are polled during a long script. It must then refuse whatever touches keys
    /// while the guard [is paused](CacheGuard::is_paused).
    const ANSWERS_WHILE_BUSY: bool = false;

    /// Called before the first request.
    fn open(&mut self, _client: &ClientState, _socket: BorrowedFd<'_>) {}

    /// Called whenever the connection runs again, before all else.
    fn begin_turn(&mut self, _client: &mut ClientState) {}

    /// Called whenever the connection lets others run.
    fn end_turn(&mut self, _client: &ClientState, _buffers: Buffers) {}

    /// Whether another connection has ended this one. That must also wake it.
    fn is_killed(&self) -> bool {
        false
    }

    /// Serves the request that `input` starts with, and gives its length. `None` if it has not all
    /// arrived.
    fn serve(&mut self, call: Call<'_, '_>, input: &[u8]) -> Option<(usize, Served)>;

    /// Passes over the request that `input` starts with. Gives its length, and whether it expects a
    /// reply. Pending if it has not all arrived, and `None` if the stream cannot go on.
    fn skip(&mut self, _client: &ClientState, _input: &[u8]) -> Poll<Option<(usize, bool)>> {
        Poll::Ready(None)
    }

    /// The regions and keys that the requests in `input` are probably about.
    fn upcoming<'i>(&'i self, input: &'i [u8]) -> impl Iterator<Item = (&'i str, &'i [u8])>;

    /// How to refuse the latest request, also if its pending reply fails.
    fn refusals(&self) -> EncodeRefusal;

    /// Appends a push. False if the subscriber cannot go on.
    fn push(&self, _out: &mut Vec<u8>, _notice: &Notice) -> bool {
        false
    }

    /// Appends the push that follows the end of an awaited lease.
    fn push_lease_news(&self, _out: &mut Vec<u8>) {}

    /// The length of the unfinished request in `input`, if the stream can go on without it.
    fn announced_len(&self, _input: &[u8]) -> Option<usize> {
        None
    }

    /// The memory that it keeps from earlier requests.
    fn held_bytes(&self) -> usize {
        0
    }

    /// Gives back what it has of the cache.
    fn close(&mut self, _guard: &mut CacheGuard<'_>) {}
}

/// What a connection's buffers hold, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Buffers {
    /// Read and not yet served, and the room after that.
    pub input: usize,
    pub input_free: usize,
    /// Ready and not yet sent.
    pub output: usize,
    pub output_capacity: usize,
    pub output_peak: usize,
    /// The number of replies that are not ready, and what waits with them.
    pub pending_replies: usize,
    pub pending_bytes: usize,
    /// The memory of all these, with what the protocol holds.
    pub total: usize,
}

/// What became of a request.
pub enum Served {
    Done(Operation),
    /// Done, and the turn must end: it was much work, or the peer has changed.
    Yield(Operation),
    /// It was empty, and gets no reply.
    Skipped,
    /// Not started. It is offered again once something that it waits for has happened.
    Later,
    /// Answered, and nothing after it is read.
    Last(Operation),
}

pub(super) fn refusal_bytes(encode: EncodeRefusal, refusal: &Refusal) -> Vec<u8> {
    let mut reply = Vec::new();
    encode(&mut reply, refusal);
    reply
}
