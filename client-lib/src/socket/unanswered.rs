//! Writes that have been sent without waiting for their replies.
//!
//! They all go over one connection, so they keep their order. Every other call waits for their replies before
//! it sends anything, since it uses another connection and could overtake them.

use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::wait::WaitMode;
use crate::error::{Error, Result};
use crate::process::{ForkSafe, Generation};

/// The most writes that may be unanswered. Their replies all fit into the socket, so the daemon need keep none.
pub(super) const MAX_UNANSWERED: usize = 128;

/// A client's unanswered writes. One caller at a time may [take](Unanswered::take) them.
#[derive(Debug, Default)]
pub(super) struct Unanswered {
    /// Spares other calls the lock. It is set from before a write is sent until all are answered.
    any: AtomicBool,
    /// How many have ever been sent whole.
    sent: AtomicUsize,
    state: ForkSafe<State>,
}

#[derive(Debug, Default)]
struct State {
    /// The process that sent them.
    generation: Option<Generation>,
    connection: Option<Connection>,
    /// Whether the connection ends in a part of a request, which the daemon will never carry out.
    is_cut_off: bool,
    count: usize,
    /// The first failure that has not been reported, and how many writes have failed since it, itself included.
    failure: Option<(Error, usize)>,
}

/// The state, which goes back when this is dropped, so that a cancelled call loses no earlier write.
pub(super) struct Writes<'a> {
    home: &'a Unanswered,
    state: State,
}

impl Unanswered {
    pub(super) fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// How many have ever been sent, in a count that wraps.
    pub(super) fn sent(&self) -> usize {
        self.sent.load(Relaxed)
    }

    /// A forked child starts with none.
    pub(super) fn take(&self) -> Writes<'_> {
        let (mut state, generation) = (self.state.with(mem::take), Some(Generation::current()));
        if state.generation != generation {
            state = State { generation, ..State::default() };
        }
        Writes { home: self, state }
    }
}

impl Writes<'_> {
    #[cfg(feature = "bindings")]
    pub(super) fn connection(&mut self) -> &mut Option<Connection> {
        &mut self.state.connection
    }

    /// Sends the one request that `encode` writes, for which there must be room. After an error it is certain
    /// not to be carried out.
    pub(super) async fn send(
        &mut self,
        endpoint: &Endpoint,
        mut encode: impl FnMut(&mut Vec<u8>, usize) -> Result<()>,
    ) -> Result<()> {
        loop {
            if self.state.is_cut_off {
                self.wait(endpoint.mode, endpoint.timeout, 0).await?;
                (self.state.connection, self.state.is_cut_off) = (None, false);
            }
            let is_new = self.state.connection.is_none();
            let connection = match &mut self.state.connection {
                Some(connection) => connection,
                none => none.insert(Connection::open(endpoint).await?),
            };
            let max_frame = connection.max_frame();
            encode(connection.outbox(), max_frame)?;
            self.home.any.store(true, Relaxed);
            if connection.flush().is_ok() && !connection.is_closed() {
                self.state.count += 1;
                self.wait(endpoint.mode, endpoint.timeout, MAX_UNANSWERED).await?;
                self.home.sent.fetch_add(1, Relaxed);
                return Ok(());
            }
            // The daemon has gone, perhaps for a new one. It may have answered the earlier writes.
            connection.withdraw();
            self.state.is_cut_off = true;
            if is_new {
                return Err(Error::unavailable("it closed the connection"));
            }
        }
    }

    /// Waits until all is sent, and no more than `most` writes are unanswered or have been lost with the connection.
    pub(super) async fn wait(
        &mut self,
        mode: WaitMode,
        timeout: Duration,
        most: usize,
    ) -> Result<()> {
        let State { connection: slot, is_cut_off, count, failure, .. } = &mut self.state;
        let mut note = |error, writes| failure.get_or_insert((error, 0)).1 += writes;
        while let Some(connection) = slot
            && (*count > most || connection.has_unsent())
        {
            let advanced = match connection.flush() {
                Ok(()) if *count <= most && !connection.has_unsent() => break,
                Ok(()) => connection.wait_for_reply(mode, timeout).await,
                Err(error) => Err(error),
            };
            for reply in connection.take_frames() {
                *count = count.saturating_sub(1);
                reply.ok().err().into_iter().for_each(|error| note(error, 1));
            }
            match advanced {
                Ok(true) => connection.shrink_buffers(),
                Ok(false) => return Err(Error::timeout()),
                // The call was begun before a fork, and only the parent may go on with it.
                Err(error) if connection.is_inherited() => return Err(error),
                Err(error) => {
                    if *count > 0 {
                        note(error.possibly_applied(true), mem::take(count));
                    }
                    (*slot, *is_cut_off) = (None, false);
                }
            }
        }
        Ok(())
    }

    /// Reports the failures since the last call.
    pub(super) fn check(&mut self) -> Result<()> {
        self.state.failure.take().map_or(Ok(()), |(first, writes)| {
            let message =
                format_args!("{writes} of the writes by set_nowait failed; the first: {first}");
            let may_have_applied = first.may_have_applied() || writes > 1;
            Err(Error::new(first.kind(), message).possibly_applied(may_have_applied))
        })
    }
}

impl Drop for Writes<'_> {
    fn drop(&mut self) {
        if self.state.generation == Some(Generation::current()) {
            let State { connection, is_cut_off, count, .. } = &mut self.state;
            // Left for the next call, it could overwrite a newer value hours from now.
            if let Some(connection) = connection.as_mut().filter(|it| it.has_unsent()) {
                (*is_cut_off, *count) = (!connection.withdraw(), count.saturating_sub(1));
            }
            self.home.any.store(*count > 0, Relaxed);
            self.home.state.with(|state| mem::swap(state, &mut self.state));
        }
    }
}
