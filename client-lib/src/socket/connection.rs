//! One connection to the daemon, with its buffers.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use localcached_protocol::Request;
use localcached_protocol::frame::{self, Split};
use localcached_protocol::request::MAX_FRAME_BYTES;
use localcached_protocol::wire::Fields;

use super::busy_poll::BusyPoll;
use super::endpoint::Endpoint;
use super::frames::{Frame, Frames, MAX_REPLY_BYTES};
use super::stream::Stream;
use super::system;
use super::wait::WaitMode;
use crate::error::{Error, ErrorKind, Result};

/// The least room that a read is given, and the most that an idle connection's buffers keep.
const BUFFER_BYTES: usize = 32 << 10;
/// The longest that a wait for a reply polls, whatever the daemon says.
const MAX_BUSY_POLL: Duration = Duration::from_millis(1);

/// A connection that has said hello. One caller uses it at a time.
///
/// All its progress is kept in its buffers, so a wait can be cancelled without losing a byte.
#[derive(Debug)]
pub(crate) struct Connection {
    stream: Stream,
    /// The longest request that this daemon takes.
    max_frame: usize,
    /// The daemon's `--busy-poll`, which holds for its clients too.
    poll_limit: Duration,
    busy_poll: BusyPoll,
    /// Requests to send, and how many of their bytes have been sent.
    outbox: Vec<u8>,
    sent: usize,
    /// What has been received.
    inbox: Vec<u8>,
    /// How many whole frames the inbox starts with, and where they end.
    whole_frames: usize,
    whole_bytes: usize,
    /// Whether those frames have been handed out.
    taken: bool,
    /// Those that came with replies.
    descriptors: Vec<OwnedFd>,
    closed: bool,
}

impl Connection {
    /// Connects and says hello, so that a daemon that refuses us does so before any real request.
    pub(crate) async fn open(endpoint: &Endpoint) -> Result<Self> {
        let path = endpoint.address.trusted_path()?;
        let stream = system::connect(path).map_err(|error| {
            let cause = format_args!("{}: {error}", path.display());
            match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    Error::new(ErrorKind::Unauthorized, format_args!("cannot connect to {cause}"))
                }
                _ => Error::unavailable(cause),
            }
        })?;
        endpoint.address.check_listener(&stream)?;
        let mut connection = Self {
            stream,
            max_frame: MAX_FRAME_BYTES,
            poll_limit: Duration::ZERO,
            busy_poll: BusyPoll::default(),
            outbox: Vec::new(),
            sent: 0,
            inbox: Vec::new(),
            whole_frames: 0,
            whole_bytes: 0,
            taken: false,
            descriptors: Vec::new(),
            closed: false,
        };
        let hello =
            connection.call(endpoint, &Request::Hello).await.map_err(Error::certainly_unapplied)?;
        let mut fields = Fields(hello.ok()?);
        let max_frame = fields.u32().map_err(Error::bad_reply)? as usize;
        // An older daemon's reply ends with its version.
        let micros = fields.key().and_then(|_| fields.u32()).unwrap_or(0);
        connection.max_frame = max_frame;
        connection.poll_limit = Duration::from_micros(micros.into()).min(MAX_BUSY_POLL);
        Ok(connection)
    }

    pub(crate) fn max_frame(&self) -> usize {
        self.max_frame
    }

    /// Whether the connection is an ancestor's. It may then be closed, but never used or shut down.
    pub(crate) fn is_inherited(&self) -> bool {
        self.stream.is_inherited()
    }

    pub(crate) fn stream(&self) -> &Stream {
        &self.stream
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }

    /// Where to append requests.
    pub(crate) fn outbox(&mut self) -> &mut Vec<u8> {
        &mut self.outbox
    }

    /// One request and its reply, on a connection with nothing else under way.
    pub(crate) async fn call(
        &mut self,
        endpoint: &Endpoint,
        request: &Request<'_>,
    ) -> Result<Frame<'_>> {
        request.encode(&mut self.outbox, self.max_frame).map_err(Error::unsendable)?;
        self.exchange(endpoint, 1).await?;
        self.take_frames().expect_next()
    }

    /// Sends the outbox and waits for that many replies, reading while it writes so that neither
    /// side's buffers can stall the other.
    pub(crate) async fn exchange(&mut self, endpoint: &Endpoint, replies: usize) -> Result<()> {
        self.forget_taken();
        let to_send = self.outbox.len();
        while self.whole_frames < replies {
            let advanced = match self.flush() {
                Ok(()) => self.wait_for_reply(endpoint.mode, endpoint.timeout).await,
                Err(error) => Err(error),
            };
            let error = match advanced {
                Ok(true) => continue,
                Ok(false) => Error::timeout(),
                Err(error) => error,
            };
            return Err(error.possibly_applied(self.outbox.len() - self.sent < to_send));
        }
        Ok(())
    }

    /// Sends what it can, waits for the socket, and receives what it can. False after `timeout`.
    /// Cancelling it loses nothing.
    pub(crate) async fn advance(&mut self, mode: WaitMode, timeout: Duration) -> Result<bool> {
        self.flush()?;
        self.wait_and_receive(mode, timeout, Duration::ZERO).await
    }

    /// The first half of [`Connection::advance`]: sends what it can, without waiting.
    pub(super) fn flush(&mut self) -> Result<()> {
        self.check_ownership().map(|()| self.send())
    }

    /// Its second half, for a reply that is likely to come soon.
    pub(super) async fn wait_for_reply(
        &mut self,
        mode: WaitMode,
        timeout: Duration,
    ) -> Result<bool> {
        self.wait_and_receive(mode, timeout, self.poll_limit).await
    }

    #[cfg(feature = "bindings")]
    pub(super) fn poll_limit(&self) -> Duration {
        self.poll_limit
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Empties the outbox. False if a part of it has been sent, after which nothing more may be.
    pub(super) fn withdraw(&mut self) -> bool {
        self.outbox.clear();
        std::mem::take(&mut self.sent) == 0
    }

    async fn wait_and_receive(
        &mut self,
        mode: WaitMode,
        timeout: Duration,
        limit: Duration,
    ) -> Result<bool> {
        self.forget_taken();
        let failed = |error| {
            Error::new(ErrorKind::Internal, format_args!("cannot wait for the daemon: {error}"))
        };
        let (to_write, polling) = (!self.outbox.is_empty(), (&mut self.busy_poll, limit));
        if !self.closed
            && !mode.ready_soon(&self.stream, to_write, timeout, polling).await.map_err(failed)?
        {
            return Ok(false);
        }
        self.check_ownership()?;
        // Even after a failed send: a daemon that closes a connection says why first.
        self.receive().map(|()| true)
    }

    /// The whole frames received so far.
    pub(crate) fn take_frames(&mut self) -> Frames<'_> {
        self.forget_taken();
        self.taken = true;
        Frames(&self.inbox[..self.whole_bytes])
    }

    /// The socket, and the descriptors that came with replies.
    pub(crate) fn into_descriptors(self) -> (Stream, Vec<OwnedFd>) {
        (self.stream, self.descriptors)
    }

    pub(crate) fn shrink_buffers(&mut self) {
        self.forget_taken();
        self.inbox.shrink_to(BUFFER_BYTES);
        self.outbox.shrink_to(BUFFER_BYTES);
    }

    /// A descriptor that has been taken from us counts as a connection that the daemon has closed.
    fn check_ownership(&mut self) -> Result<()> {
        if self.stream.is_ours() {
            return Ok(());
        }
        self.closed = true;
        Err(Error::unavailable("this program has closed the connection's descriptor"))
    }

    fn forget_taken(&mut self) {
        if std::mem::take(&mut self.taken) {
            self.inbox.drain(..self.whole_bytes);
            (self.whole_frames, self.whole_bytes) = (0, 0);
        }
    }

    fn send(&mut self) {
        while self.sent < self.outbox.len() {
            match system::send(self.stream.as_fd(), &self.outbox[self.sent..]) {
                Ok(sent) => self.sent += sent,
                Err(error) => {
                    self.closed |= error.kind() != io::ErrorKind::WouldBlock;
                    return;
                }
            }
        }
        self.outbox.clear();
        self.sent = 0;
    }

    fn receive(&mut self) -> Result<()> {
        self.inbox
            .try_reserve(BUFFER_BYTES)
            .map_err(|error| Error::new(ErrorKind::Internal, error))?;
        match system::receive(self.stream.as_fd(), &mut self.inbox, &mut self.descriptors) {
            Ok(1..) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && !self.closed => {}
            _ => {
                self.closed = true;
                return Err(Error::unavailable("it closed the connection"));
            }
        }
        loop {
            match frame::split(&self.inbox[self.whole_bytes..], MAX_REPLY_BYTES) {
                Split::Frame(frame) => self.whole_bytes += frame::LENGTH_BYTES + frame.len(),
                Split::Incomplete => return Ok(()),
                Split::Empty | Split::TooLong => {
                    return Err(Error::bad_reply("a frame's length is out of range"));
                }
            }
            self.whole_frames += 1;
        }
    }
}
