//! One connection's reading and writing.

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use localcached_protocol::frame::{self, Split};
use localcached_protocol::{Request, Status};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::UnixStream;
use tokio::time::Sleep;
use tracing::debug;

use super::buffer::Buffer;
use super::encode;
use super::session::{Served, Session};
use crate::cache::{Cache, PREFETCH_KEYS, Peer};
use crate::front::limits::{ALLOWANCE_BYTES, Seat};

/// The least room that a read is given. It grows with what arrives, never with what is announced.
const MIN_READ_BYTES: usize = 2 << 10;
/// Requests that a connection has served before the others get a turn.
const TURN_REQUESTS: usize = 256;
/// How long a peer that is being cut off may go on sending, so that it can still read why.
const LINGER: Duration = Duration::from_secs(1);
/// How long a stalled peer may hold a share of the buffer budget once that is spent.
const STALL_TIME: Duration = Duration::from_secs(5);

pub(super) async fn serve(stream: UnixStream, cache: Cache, peer: Peer, seat: Seat) {
    let mut connection = Connection {
        stream,
        cache,
        peer,
        session: Session::new(seat),
        input: Buffer::default(),
        read_bytes: MIN_READ_BYTES,
        to_skip: 0,
        intake: Intake::Open,
        peer_gone: false,
        stall: None,
    };
    while let Next::Yield = std::future::poll_fn(|context| connection.poll_turn(context)).await {
        tokio::task::yield_now().await;
    }
    if connection.intake == Intake::Broken {
        let _ = connection.stream.shutdown().await;
        let _ = tokio::time::timeout(
            LINGER,
            tokio::io::copy(&mut connection.stream, &mut tokio::io::sink()),
        )
        .await;
    }
}

enum Next {
    Yield,
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intake {
    Open,
    /// The peer has sent all it will.
    Ended,
    /// A frame had a length that the stream cannot go on from.
    Broken,
}

/// Why no more requests were served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pause {
    NeedInput,
    /// Earlier replies must leave first.
    Backlog,
    TurnOver,
}

struct Connection {
    stream: UnixStream,
    cache: Cache,
    peer: Peer,
    session: Session,
    input: Buffer,
    read_bytes: usize,
    /// What is left of a frame that was refused before it had all arrived.
    to_skip: usize,
    intake: Intake,
    /// Whether replies can no longer be sent. Requests that did arrive are still carried out.
    peer_gone: bool,
    /// Runs while the connection holds a share of the buffer budget and makes no progress.
    stall: Option<Pin<Box<Sleep>>>,
}

impl Connection {
    /// Makes all the progress it can, until it must wait or has had its share of time.
    fn poll_turn(&mut self, context: &mut Context<'_>) -> Poll<Next> {
        let mut requests_left = TURN_REQUESTS;
        loop {
            let pause = self.serve_requests(&mut requests_left);
            let mut progressed = false;
            while self.session.replies.out.len() < ALLOWANCE_BYTES
                && self.session.replies.poll_queued(context)
            {
                progressed = true;
            }
            let took_events = self.session.subscriber.is_some()
                && self.session.take_events(&mut self.cache.turn(&self.peer), context.waker());
            let wrote = self.write(context);

            let replies = &self.session.replies;
            let owes = replies.out.len() > 0 || replies.any_pending();
            // After a write there may be room for more events, or for a queued reply.
            progressed |= wrote
                && (pause == Pause::Backlog
                    || replies.any_pending()
                    || self.session.subscriber.is_some());
            progressed |=
                pause == Pause::NeedInput && self.intake == Intake::Open && self.read(context);
            self.note_buffers(owes);
            self.stall.take_if(|_| wrote || progressed);

            if pause == Pause::TurnOver || took_events && progressed {
                return Poll::Ready(Next::Yield);
            }
            if !progressed {
                let finished = self.intake != Intake::Open && pause == Pause::NeedInput && !owes;
                return if finished || self.is_hoarding(context) {
                    Poll::Ready(Next::Close)
                } else {
                    Poll::Pending
                };
            }
        }
    }

    fn serve_requests(&mut self, requests_left: &mut usize) -> Pause {
        let skipped = self.to_skip.min(self.input.len());
        self.input.consume(skipped);
        self.to_skip -= skipped;
        let max_frame = self.session.seat.limits.max_frame;
        let (mut turn, mut prefetched) = (None, 0);
        let (status, message) = loop {
            let frame = match frame::split(self.input.unconsumed(), max_frame) {
                Split::Frame(frame) => frame,
                Split::Incomplete => {
                    drop(turn);
                    self.refuse_if_unaffordable();
                    return Pause::NeedInput;
                }
                Split::Empty => break (Status::BAD_PAYLOAD, "a frame cannot be empty"),
                Split::TooLong => {
                    break (Status::TOO_LARGE, "the frame is longer than --max-frame");
                }
            };
            if !self.session.has_room() {
                return Pause::Backlog;
            }
            let turn = turn.get_or_insert_with(|| self.cache.turn(&self.peer));
            if prefetched == 0 && self.input.len() > frame::LENGTH_BYTES + frame.len() {
                let ahead = frame::each(self.input.unconsumed()).take(PREFETCH_KEYS);
                turn.prefetch(ahead.filter_map(Request::peek_key).map(|(_, key)| key));
                prefetched = PREFETCH_KEYS;
            }
            prefetched = prefetched.saturating_sub(1);
            let served = self.session.serve(turn, frame);
            if served == Served::Later {
                return Pause::Backlog;
            }
            // Large values take longer, so they count for more.
            *requests_left = requests_left.saturating_sub(1 + frame.len() / 1024);
            self.input.consume(frame::LENGTH_BYTES + frame.len());
            if served == Served::DoneAndYield
                || *requests_left == 0
                || self.session.replies.is_full(4 * ALLOWANCE_BYTES)
            {
                return Pause::TurnOver;
            }
        };
        debug!(uid = self.peer.uid, "closing a connection: {message}");
        encode::error(self.session.replies.next(), status, message);
        (self.intake, self.input) = (Intake::Broken, Buffer::default());
        Pause::NeedInput
    }

    /// Answers a long frame before its end has arrived, if the buffers cannot take any more of it.
    fn refuse_if_unaffordable(&mut self) {
        let Some(length) =
            self.input.unconsumed().first_chunk().filter(|_| self.input.len() > ALLOWANCE_BYTES)
        else {
            return;
        };
        if !self.session.seat.may_grow() {
            self.to_skip =
                frame::LENGTH_BYTES + u32::from_le_bytes(*length) as usize - self.input.len();
            self.input = Buffer::default();
            encode::error(self.session.replies.next(), Status::LIMIT, encode::BUFFERS_FULL);
        }
    }

    /// True if bytes arrived or the stream ended.
    fn read(&mut self, context: &mut Context<'_>) -> bool {
        self.input.compact();
        let input = self.input.tail();
        input.reserve(self.read_bytes);
        match pin!(self.stream.read_buf(input)).poll(context) {
            Poll::Pending => return false,
            Poll::Ready(Ok(count @ 1..)) => {
                self.read_bytes = self.read_bytes.max(2 * count).min(ALLOWANCE_BYTES / 2)
            }
            Poll::Ready(_) => self.intake = Intake::Ended,
        }
        true
    }

    /// True if any output was sent, or dropped for want of a peer.
    fn write(&mut self, context: &mut Context<'_>) -> bool {
        let out = &mut self.session.replies.out;
        let before = out.len();
        while out.len() > 0 {
            let written = match &self.session.descriptors {
                _ if self.peer_gone => Poll::Ready(Ok(out.len())),
                Some(descriptors) => {
                    poll_send_with(&self.stream, out.unconsumed(), descriptors, context)
                }
                None => Pin::new(&mut self.stream).poll_write(context, out.unconsumed()),
            };
            match written {
                Poll::Ready(Ok(count)) => out.consume(count),
                Poll::Ready(Err(error)) => {
                    debug!(uid = self.peer.uid, "cannot write to a connection: {error}");
                    self.peer_gone = true;
                    // If the fault is ours, the peer must not be left waiting for replies.
                    let _ = nix::sys::socket::shutdown(
                        self.stream.as_raw_fd(),
                        nix::sys::socket::Shutdown::Both,
                    );
                }
                Poll::Pending => break,
            }
            self.session.descriptors = None;
        }
        let wrote = out.len() < before;
        out.compact();
        wrote
    }

    fn is_hoarding(&mut self, context: &mut Context<'_>) -> bool {
        let seat = &self.session.seat;
        while seat.holds_excess() {
            let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_TIME)));
            if stall.as_mut().poll(context).is_pending() {
                break;
            }
            if seat.budget_is_spent() {
                debug!(
                    uid = self.peer.uid,
                    "closing a stalled connection whose buffers others need"
                );
                return true;
            }
            self.stall = None;
        }
        false
    }

    fn note_buffers(&mut self, owes: bool) {
        let replies = &self.session.replies;
        let buffered = self.input.excess()
            + replies.out.excess()
            + replies.queued_bytes().saturating_sub(ALLOWANCE_BYTES);
        self.session.seat.update(buffered, owes);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(subscriber) = self.session.subscriber {
            self.cache.turn(&self.peer).leave(subscriber);
        }
    }
}

fn poll_send_with(
    stream: &UnixStream,
    bytes: &[u8],
    descriptors: &[OwnedFd; 2],
    context: &mut Context<'_>,
) -> Poll<io::Result<usize>> {
    let descriptors = descriptors.each_ref().map(AsRawFd::as_raw_fd);
    let rights = [ControlMessage::ScmRights(&descriptors)];
    let send = || {
        Ok(sendmsg::<()>(
            stream.as_raw_fd(),
            &[IoSlice::new(bytes)],
            &rights,
            MsgFlags::MSG_NOSIGNAL,
            None,
        )?)
    };
    loop {
        ready!(stream.poll_write_ready(context))?;
        match stream.try_io(Interest::WRITABLE, send) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            sent => return Poll::Ready(sent),
        }
    }
}
