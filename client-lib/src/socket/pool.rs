//! A client's connections for requests and replies.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use localcached_protocol::Request;

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::frames::{Frame, Frames};
use super::queue::{Permit, Queues, Resource};
#[cfg(feature = "bindings")]
use super::stepped::{self, Pause};
use super::unanswered::{MAX_UNANSWERED, Unanswered, Writes};
use super::wait::WaitMode;
use crate::error::{Error, ErrorKind, Result};
use crate::options::ConnectOptions;
use crate::process::ForkSafe;
#[cfg(feature = "bindings")]
use crate::process::Generation;

/// The connections that a client keeps for reuse.
const POOL_SIZE: usize = 16;
/// How often a stepped call looks whether another has taken the replies that it waits for.
#[cfg(feature = "bindings")]
const REPLIES_CHECK: Duration = Duration::from_millis(1);

/// A pool of connections. A call has one to itself, and gives it back only after its last reply,
/// so a call that timed out or was cancelled cannot leave a reply for the next.
#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) endpoint: Endpoint,
    idle: ForkSafe<Vec<Connection>>,
    queues: Queues,
    unanswered: Unanswered,
    /// Whether the last call to end had timed out.
    is_silent: AtomicBool,
}

/// The unanswered writes and the right to them. The writes go back first.
struct Held<'a> {
    writes: Writes<'a>,
    _permit: Permit<'a>,
}

impl Pool {
    pub(crate) fn new(options: &ConnectOptions, mode: WaitMode) -> Self {
        Self {
            endpoint: Endpoint::new(options, mode),
            idle: ForkSafe::default(),
            queues: Queues::default(),
            unanswered: Unanswered::default(),
            is_silent: AtomicBool::new(false),
        }
    }

    /// One request that addresses no region, and its reply.
    pub(crate) async fn call<T>(
        &self,
        request: &Request<'_>,
        decode: impl FnOnce(Frame<'_>) -> Result<T>,
    ) -> Result<T> {
        let encode = |out: &mut Vec<u8>, max_frame| {
            request.encode(out, max_frame).map(|()| 1).map_err(Error::unsendable)
        };
        self.pipeline(encode, |mut replies| decode(replies.expect_next()?)).await
    }

    /// Any number of requests at once. `encode` is given the daemon's frame limit and returns how
    /// many requests it wrote. It runs again if the pooled connection turns out to be dead.
    pub(crate) async fn pipeline<T>(
        &self,
        mut encode: impl FnMut(&mut Vec<u8>, usize) -> Result<usize>,
        decode: impl FnOnce(Frames<'_>) -> Result<T>,
    ) -> Result<T> {
        self.follow_unanswered().await?;
        #[cfg(feature = "bindings")]
        self.endpoint.mode.announce(Pause::Turn).await;
        let (_permit, left) = self.queue_for(Resource::RoundTrip).await?;
        let shortened = left.map(|left| self.endpoint.with_timeout(left));
        let endpoint = shortened.as_ref().unwrap_or(&self.endpoint);
        loop {
            let (mut connection, was_pooled) = self.take(endpoint).await?;
            let max_frame = connection.max_frame();
            let requests = encode(connection.outbox(), max_frame)?;
            match self.observe(connection.exchange(endpoint, requests).await) {
                Ok(()) => {
                    let result = decode(connection.take_frames());
                    self.keep(connection);
                    return result;
                }
                // Not a byte was sent, so nothing is repeated. Each retry uses up a pooled
                // connection, so the loop ends.
                Err(error) if was_pooled && !error.may_have_applied() && connection.is_closed() => {
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends one write, and leaves its reply for later.
    pub(crate) async fn send(
        &self,
        encode: impl FnMut(&mut Vec<u8>, usize) -> Result<()>,
    ) -> Result<()> {
        let has_room = || MAX_UNANSWERED - 1;
        let mut held = self.unanswered_within(has_room).await?;
        #[cfg(feature = "bindings")]
        if matches!(self.endpoint.mode, WaitMode::Stepped) && held.writes.connection().is_none() {
            drop(held);
            let connection = self.observe(Connection::open(&self.endpoint).await)?;
            held = self.unanswered_within(has_room).await?;
            held.writes.connection().get_or_insert(connection);
        }
        // That a request has been sent does not show that the daemon answers.
        held.writes.send(&self.endpoint, encode).await.or_else(|error| self.observe(Err(error)))
    }

    /// Waits for the replies to all that [`Pool::send`] has sent, and reports the failures among them.
    pub(crate) async fn wait_for_writes(&self) -> Result<()> {
        self.answered().await.map_err(|timeout| timeout.possibly_applied(true))?.writes.check()
    }

    /// What must come before any other request. It leaves failures to be reported.
    pub(crate) async fn follow_unanswered(&self) -> Result<()> {
        if !self.unanswered.any() {
            return Ok(());
        }
        // Boxed, so that the future of every call stays small.
        Box::pin(self.answered()).await.map(drop)
    }

    /// Waits for the answers to the writes so far. Later ones may stay unanswered.
    async fn answered(&self) -> Result<Held<'_>> {
        let earlier = self.unanswered.sent();
        self.unanswered_within(|| self.unanswered.sent().wrapping_sub(earlier)).await
    }

    /// Takes the unanswered writes, once there are no more than `most`.
    async fn unanswered_within(&self, most: impl Fn() -> usize) -> Result<Held<'_>> {
        #[cfg(feature = "bindings")]
        if matches!(self.endpoint.mode, WaitMode::Stepped) {
            return self.unanswered_stepwise(most).await.or_else(|error| self.observe(Err(error)));
        }
        let (_permit, left) = self.queue_for(Resource::Unanswered).await?;
        let mut held = Held { writes: self.unanswered.take(), _permit };
        let Endpoint { mode, timeout, .. } = self.endpoint;
        let waited = held.writes.wait(mode, left.unwrap_or(timeout), most()).await;
        waited.or_else(|error| self.observe(Err(error))).map(|()| held)
    }

    /// It holds nothing while it is paused, since its event loop may be blocked by another call that needs the writes.
    /// The other modes hold on to them, since a wait can last [`REPLIES_CHECK`] too long if another call takes its replies.
    #[cfg(feature = "bindings")]
    async fn unanswered_stepwise(&self, most: impl Fn() -> usize) -> Result<Held<'_>> {
        let (start, generation) = (Instant::now(), Generation::current());
        while !generation.is_inherited() {
            let mut watched = None;
            if let Some(_permit) = self.acquire(Resource::Unanswered, Duration::ZERO).await {
                let mut held = Held { writes: self.unanswered.take(), _permit };
                if held.writes.wait(WaitMode::Stepped, Duration::ZERO, most()).await.is_ok() {
                    return Ok(held);
                }
                let connection = held.writes.connection().as_ref();
                watched =
                    connection.and_then(|it| Some((it.stream().duplicate()?, it.poll_limit())));
            }
            match watched {
                _ if start.elapsed() >= self.endpoint.timeout => return Err(Error::timeout()),
                Some((socket, limit)) => {
                    _ = stepped::ready(&socket, false, REPLIES_CHECK, limit).await
                }
                None => stepped::sleep(REPLIES_CHECK).await,
            }
        }
        Err(Error::new(ErrorKind::Internal, "the call was begun before a fork, by the parent"))
    }

    /// Also gives what is left of the timeout, if the wait counts toward it.
    async fn queue_for(&self, resource: Resource) -> Result<(Permit<'_>, Option<Duration>)> {
        let start = Instant::now();
        let permit = self.acquire(resource, self.endpoint.timeout).await.ok_or_else(|| {
            Error::new(ErrorKind::Timeout, "the daemon did not answer earlier calls in time")
        })?;
        Ok((permit, self.time_left(start)))
    }

    /// Queues for a resource. `None` after `timeout`.
    pub(crate) async fn acquire(
        &self,
        resource: Resource,
        timeout: Duration,
    ) -> Option<Permit<'_>> {
        self.queues.acquire(resource, self.endpoint.mode, timeout).await
    }

    /// What a call that has queued since `start` has left of its timeout. `None` unless the last call
    /// timed out: while the daemon answers, time in the queue does not count, or a long queue would
    /// fail every call.
    pub(crate) fn time_left(&self, start: Instant) -> Option<Duration> {
        let left = || self.endpoint.timeout.saturating_sub(start.elapsed());
        self.is_silent.load(Ordering::Relaxed).then(left)
    }

    /// Notes the outcome of a wait for the daemon, for [`Pool::time_left`].
    pub(crate) fn observe<T>(&self, outcome: Result<T>) -> Result<T> {
        let timed_out = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Timeout);
        self.is_silent.store(timed_out, Ordering::Relaxed);
        outcome
    }

    /// A connection, and whether it is from the pool, where it may have outlived its daemon.
    pub(crate) async fn take(&self, endpoint: &Endpoint) -> Result<(Connection, bool)> {
        let pooled = self.idle.with(|idle| {
            idle.retain(|connection| !connection.is_inherited());
            idle.pop()
        });
        match pooled {
            Some(connection) => Ok((connection, true)),
            None => Ok((self.observe(Connection::open(endpoint).await)?, false)),
        }
    }

    /// Gives a connection back. It must have no reply outstanding.
    pub(crate) fn keep(&self, mut connection: Connection) {
        connection.shrink_buffers();
        self.idle.with(|idle| {
            if idle.len() < POOL_SIZE {
                idle.push(connection);
            }
        });
    }
}
