//! One connection's reading and writing, for any protocol.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::AsRawFd;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::time::Sleep;
use tracing::{debug, warn};

use super::client::ClientState;
use super::limits::ALLOWANCE_BYTES;
use super::pipeline::{InputState, Pause, Pipeline};
use super::protocol::Protocol;
use super::read_ahead::has_input;
use super::stream::{self, Stream};

/// The least room that a read is given. It grows with what arrives, never with what is announced.
const MIN_READ_BYTES: usize = 2 << 10;
/// Requests that a connection has served before the others get a turn.
const TURN_REQUESTS: usize = 256;
/// How long a stalled peer may hold a share of the buffer budget once that is spent.
const STALL_TIME: Duration = Duration::from_secs(5);

/// Serves a connection until it ends.
pub async fn serve(stream: Box<dyn Stream>, client: ClientState, mut protocol: impl Protocol) {
    protocol.open(&client, stream.socket());
    let mut connection = Connection {
        stream,
        pipeline: Pipeline::new(client, protocol),
        read_bytes: MIN_READ_BYTES,
        is_flushed: true,
        peer_gone: false,
        stall: None,
    };
    let mut take_turn = |context: &mut Context<'_>| {
        let turn = connection.poll_turn(context);
        connection.pipeline.end_turn();
        turn
    };
    while std::future::poll_fn(&mut take_turn).await.is_continue() {
        tokio::task::yield_now().await;
    }
    connection.pipeline.leave();
    stream::close(connection.stream, connection.pipeline.input_state == InputState::Broken).await;
}

/// Moves bytes between a stream and its pipeline, and decides when the connection ends.
struct Connection<P: Protocol> {
    stream: Box<dyn Stream>,
    pipeline: Pipeline<P>,
    read_bytes: usize,
    /// TLS keeps what the socket does not take at once.
    is_flushed: bool,
    /// Whether replies can no longer be sent. Requests that did arrive are still carried out.
    peer_gone: bool,
    /// Runs while the connection holds a share of the buffer budget and makes no progress.
    stall: Option<Pin<Box<Sleep>>>,
}

impl<P: Protocol> Connection<P> {
    /// Makes all the progress it can, until it must wait, has had its turn (`Continue`) or must close.
    fn poll_turn(&mut self, context: &mut Context<'_>) -> Poll<ControlFlow<()>> {
        self.pipeline.protocol.begin_turn(&mut self.pipeline.client);
        if self.pipeline.protocol.is_killed()
            || self.pipeline.client.auth.must_close(context)
            || self.has_left_while_blocked(context)
        {
            return Poll::Ready(ControlFlow::Break(()));
        }
        self.pipeline.client.waker.clone_from(context.waker());
        let mut requests_left = TURN_REQUESTS;
        loop {
            let pause = self.pipeline.serve_requests(&mut requests_left);
            let mut progressed = self.pipeline.take_ready_replies(context);
            let took_events = self.pipeline.take_events();
            let wrote = self.write(context);
            if self.read_ahead_if_blocked(wrote, context).is_err() {
                return Poll::Ready(ControlFlow::Break(()));
            }

            let Pipeline { replies, client, input_state, .. } = &self.pipeline;
            let owes = replies.out.len() > 0 || replies.any_pending() || !self.is_flushed;
            let is_idle = pause == Pause::NeedInput && !owes;
            // After a write there may be room for more events, or for a queued reply.
            progressed |= (wrote || took_events)
                && (pause == Pause::Backlog || replies.any_pending() || client.is_pushed_to());
            progressed |=
                pause == Pause::NeedInput && *input_state == InputState::Open && self.read(context);
            if P::CAN_SKIP && self.pipeline.refusals_owed.is_some() {
                progressed = progressed || wrote || is_idle && self.end_refused_input();
            }
            if wrote || progressed {
                self.pipeline.client.permit.limits.served.notify_one();
            }
            self.pipeline.note_buffers(owes);
            self.stall.take_if(|_| wrote || progressed);

            if pause == Pause::TurnOver || took_events && progressed {
                return Poll::Ready(ControlFlow::Continue(()));
            }
            if !progressed {
                let is_finished = is_idle && self.pipeline.input_state != InputState::Open;
                let closes = is_finished
                    || self.has_left_while_blocked(context)
                    || self.is_stalled_over_budget(context);
                return if closes { Poll::Ready(ControlFlow::Break(())) } else { Poll::Pending };
            }
        }
    }

    /// Whether the peer of a request that waits for elements has gone, and so must not get one.
    #[inline]
    fn has_left_while_blocked(&mut self, context: &mut Context<'_>) -> bool {
        if !self.pipeline.client.is_blocked() {
            return false;
        }
        // The end of the stream comes after all that was sent, and only reading has the task woken by it.
        while self.pipeline.input_state == InputState::Open {
            let Pipeline { input, client, .. } = &self.pipeline;
            if input.len() >= ALLOWANCE_BYTES && !client.permit.may_grow() {
                debug!("closing a blocked connection that sends more than --max-buffered can hold");
                return true;
            }
            if !self.read(context) {
                return stream::has_hung_up(self.stream.socket());
            }
            self.pipeline.note_buffers(true);
        }
        true
    }

    /// True if bytes arrived or the stream ended.
    fn read(&mut self, context: &mut Context<'_>) -> bool {
        self.pipeline.input.compact();
        let input = self.pipeline.input.tail();
        let (before, traffic) = (input.len(), &self.pipeline.client.permit.limits.traffic);
        if self.pipeline.ahead.take(input) {
            traffic.bytes_in.fetch_add((input.len() - before) as u64, Relaxed);
            return true;
        }
        input.reserve(self.read_bytes);
        match pin!(self.stream.read_buf(input)).poll(context) {
            Poll::Pending => return false,
            Poll::Ready(Ok(count @ 1..)) => {
                traffic.bytes_in.fetch_add(count as u64, Relaxed);
                self.read_bytes = self.read_bytes.max(2 * count).min(ALLOWANCE_BYTES / 2)
            }
            Poll::Ready(_) => self.pipeline.input_state = InputState::Ended,
        }
        true
    }

    /// True if any output was sent, or dropped for want of a peer.
    fn write(&mut self, context: &mut Context<'_>) -> bool {
        let out = &mut self.pipeline.replies.out;
        let before = out.len();
        self.pipeline.replies.peak_bytes = self.pipeline.replies.peak_bytes.max(before);
        while out.len() > 0 {
            let written = match &self.pipeline.client.descriptors {
                _ if self.peer_gone => Poll::Ready(Ok(out.len())),
                Some(descriptors) => {
                    self.stream.poll_write_with(context, out.unconsumed(), descriptors)
                }
                None => Pin::new(&mut self.stream).poll_write(context, out.unconsumed()),
            };
            match written {
                Poll::Ready(Ok(count)) => {
                    let sent = if self.peer_gone { 0 } else { count as u64 };
                    self.pipeline.client.permit.limits.traffic.bytes_out.fetch_add(sent, Relaxed);
                    out.consume(count);
                }
                Poll::Ready(Err(error)) => {
                    debug!("cannot write to a connection: {error}");
                    self.peer_gone = true;
                    // If the fault is ours, the peer must not be left waiting for replies.
                    let _ = shutdown(self.stream.socket().as_raw_fd(), Shutdown::Both);
                }
                Poll::Pending => break,
            }
            self.pipeline.client.descriptors = None;
        }
        let wrote = out.len() < before;
        out.compact();
        if wrote || !self.is_flushed {
            self.is_flushed = Pin::new(&mut self.stream).poll_flush(context).is_ready();
        }
        wrote
    }

    #[inline]
    fn read_ahead_if_blocked(&mut self, wrote: bool, context: &mut Context<'_>) -> io::Result<()> {
        let Pipeline { ahead, replies, client, input_state, refusals_owed, .. } =
            &mut self.pipeline;
        let is_blocked = replies.out.len() > 0 || !self.is_flushed;
        if wrote || !is_blocked {
            ahead.note_write();
        }
        if is_blocked {
            // Requests that can be served as things are must not take the room of their replies.
            let wanted_bytes =
                if client.waits_for_peer { usize::MAX } else { replies.unsent_bytes() };
            ahead.while_blocked(&mut self.stream, &client.permit, wanted_bytes, context)?;
            if refusals_owed.is_some() {
                if ahead.has_waited_enough(&client.permit) {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            } else if P::CAN_SKIP && ahead.is_deadlocked(self.stream.socket(), &client.permit) {
                warn!("refusing the rest of a pipeline that --max-buffered cannot hold");
                *refusals_owed = Some(0);
                context.waker().wake_by_ref();
            }
        }
        // However much follows a broken request, its sender gets to read why.
        if *input_state == InputState::Broken {
            ahead.discard();
        }
        Ok(())
    }

    /// Call it once the peer has taken the replies to a refused pipeline, and so has written it all.
    /// Nothing more is served, since it might be the end of a transaction. True if the input ended.
    fn end_refused_input(&mut self) -> bool {
        let ends =
            self.pipeline.input_state == InputState::Open && !has_input(self.stream.socket());
        if ends {
            self.pipeline.cut_off();
        }
        ends
    }

    /// Whether it has made no progress for [`STALL_TIME`], while it holds buffers that others need.
    fn is_stalled_over_budget(&mut self, context: &mut Context<'_>) -> bool {
        let permit = &self.pipeline.client.permit;
        while permit.holds_excess() && !self.pipeline.client.is_never_evicted {
            let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_TIME)));
            if stall.as_mut().poll(context).is_pending() {
                break;
            }
            let is_reading = self.pipeline.ahead.stalled_for().is_some_and(|it| it < STALL_TIME);
            if permit.budget_is_spent() && !is_reading {
                debug!("closing a stalled connection whose buffers others need");
                return true;
            }
            self.stall = None;
        }
        false
    }
}
