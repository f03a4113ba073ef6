//! From a RESP request to its command.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::task::Poll;

use localcached_protocol::names::DEFAULT_REGION;
use localcached_syntax::Args;
use localcached_syntax::request::{self, Bounds, Dialect, Error, Parser};
use tracing::debug;

use super::call::{ReplyMode, RespCall, Row, SessionState, Then};
use super::clients::Clients;
use super::commands::table::{TABLE, find_foreign};
use super::commands::{multi, pubsub, scripts, tracking};
use super::{blocking, conclude};
use crate::cache::{CacheGuard, Notice, Operation};
use crate::command::table::flag;
use crate::command::{Failure, Out};
use crate::credentials::Source;
use crate::net::call::Call;
use crate::net::client::ClientState;
use crate::net::protocol::{Buffers, EncodeRefusal, Protocol, Served};
use crate::net::stream;

const MAX_WORDS: usize = 1 << 20;
const MAX_INLINE_BYTES: usize = 64 << 10;
/// Enough for HELLO with credentials and a name.
const BOUNDS_BEFORE_LOGIN: Bounds =
    Bounds { words: 10, request_bytes: 16 << 10, line_bytes: 16 << 10 };

const BUSY: Failure = Failure::coded(
    "BUSY",
    "Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
);

/// A connection that speaks RESP.
pub struct Session {
    parser: Parser,
    /// It is apart from `state`, so that a command can borrow it while it changes that.
    region: Arc<str>,
    state: SessionState,
}

impl Session {
    pub fn new(clients: &Clients) -> Self {
        let state = SessionState::new(&TABLE, clients.register());
        Self { parser: Parser::default(), region: DEFAULT_REGION.into(), state }
    }

    pub(in crate::front) fn region(&self) -> &str {
        &self.region
    }

    pub(in crate::front) fn is_in_transaction(&self) -> bool {
        self.state.multi.is_some()
    }

    /// Takes note of a request that the text front has served.
    pub(in crate::front) fn note_line(&mut self, name: &'static str, guard: &CacheGuard<'_>) {
        self.state.latest = Some((name, guard.request_start()));
    }

    /// Takes note of who the peer is now.
    pub(in crate::front) fn note_login(&mut self, client: &ClientState) {
        self.state.note_peer(client);
        self.take_up_region();
    }

    #[inline]
    fn take_up_region(&mut self) {
        if let Some(region) = self.state.selected.take() {
            self.region = region;
        }
    }
}

pub(in crate::front) fn bounds(client: &ClientState) -> Bounds {
    if client.auth.needs_login() {
        return BOUNDS_BEFORE_LOGIN;
    }
    let request_bytes = client.permit.limits.max_frame;
    Bounds { words: MAX_WORDS, request_bytes, line_bytes: MAX_INLINE_BYTES.min(request_bytes) }
}

impl Protocol for Session {
    /// Redis libraries send a pipeline again, many times, if it ends without all its replies.
    const CAN_SKIP: bool = true;
    const ANSWERS_WHILE_BUSY: bool = true;

    fn open(&mut self, client: &ClientState, socket: BorrowedFd<'_>) {
        self.state.registration.edit(|info| {
            [info.address, info.local_address] = stream::addresses(socket);
            info.descriptor = socket.as_raw_fd();
            if let Source::Local(uid) = client.auth.source() {
                info.uid = Some(uid);
            }
        });
        self.note_login(client);
    }

    #[inline]
    fn end_turn(&mut self, client: &ClientState, buffers: Buffers) {
        let activity = self.state.activity(client);
        self.state.registration.edit(|info| {
            info.unblock.take_if(|_| !client.is_blocked());
            (info.activity, info.buffers) = (activity, buffers);
            info.waker.get_or_insert_with(|| client.waker.clone()).clone_from(&client.waker);
        });
    }

    #[inline]
    fn is_killed(&self) -> bool {
        self.state.registration.is_killed()
    }

    #[inline]
    fn begin_turn(&mut self, client: &mut ClientState) {
        if self.state.registration.take_redirection() {
            client.subscriber = Some(self.state.subscriber_id());
        }
    }

    #[inline]
    fn serve(&mut self, call: Call<'_, '_>, input: &[u8]) -> Option<(usize, Served)> {
        let request = match self.parser.parse(input, Dialect::Redis, bounds(call.client)) {
            Ok(request) => request?,
            Err(error) => {
                debug!("closing a connection: {error}");
                protocol_error(error, call.client.auth.needs_login()).write(call.out);
                return Some((0, Served::Last(Operation::Malformed)));
            }
        };
        let (len, mut call) = (request.len, Call { region: &self.region, ..call });
        if self.state.is_tracking {
            tracking::begin(call.guard, &self.state);
        }
        let served = serve(RespCall::new(&mut call, &mut self.state), request.words);
        if self.state.is_tracking {
            tracking::end(call.guard, &self.state, !matches!(served, Served::Later));
        }
        self.take_up_region();
        if !matches!(served, Served::Later) {
            self.parser.advance();
        }
        Some((len, served))
    }

    fn skip(&mut self, client: &ClientState, input: &[u8]) -> Poll<Option<(usize, bool)>> {
        let skipped = match self.parser.parse(input, Dialect::Redis, bounds(client)) {
            Ok(Some(request)) => (request.len, !request.words.is_empty()),
            Ok(None) => return Poll::Pending,
            Err(_) => return Poll::Ready(None),
        };
        self.parser.advance();
        self.state.is_muted = self.state.reply_mode == ReplyMode::Off;
        Poll::Ready(Some(skipped))
    }

    fn upcoming<'i>(&'i self, input: &'i [u8]) -> impl Iterator<Item = (&'i str, &'i [u8])> {
        request::likely_keys(input).map(|key| (self.region(), key))
    }

    fn refusals(&self) -> EncodeRefusal {
        if self.state.is_muted {
            return |_, _| {};
        }
        |out, refusal| Failure::from(refusal.clone()).write(out)
    }

    fn push(&self, out: &mut Vec<u8>, notice: &Notice) -> bool {
        pubsub::push(&mut Out::new(out, self.state.is_resp3, usize::MAX), notice)
    }

    fn held_bytes(&self) -> usize {
        self.state.multi.as_ref().map_or(0, |multi| multi.bytes) + self.state.watched_bytes
    }

    fn close(&mut self, guard: &mut CacheGuard<'_>) {
        self.state.discard(guard);
        self.state.registration.leave();
    }
}

#[inline(always)]
fn serve(mut call: RespCall<'_, '_>, args: Args<'_>) -> Served {
    if args.is_empty() {
        return Served::Skipped;
    }
    if !call.client.is_blocked() && call.client.has_earlier_events(call.guard) {
        return Served::Later;
    }
    let (start, table) = (call.out.len(), call.session.table);
    let found = table.find(args).or_else(|unknown| find_foreign(&call, args, unknown));
    // A script for an upstream runs by another row than the one that it is counted under.
    let (named, command) = match found.and_then(|named| Ok((named, admit(&call, named, args)?))) {
        Ok(rows) => rows,
        Err(failure) => {
            call.session.undeclared = Default::default();
            multi::reject(&mut call, args, failure).write(call.out.bytes());
            conclude::not_run(&mut call, args, start);
            return Served::Done(Operation::Malformed);
        }
    };
    // Pushes do not queue behind replies, so those before a change to them must have left.
    if call.client.follows_pending
        && (command.is(flag::CHANGES_PUSHES)
            || call.session.multi.as_ref().is_some_and(|it| it.changes_pushes))
    {
        return Served::Later;
    }
    let replied = match call.session.multi {
        None => {
            let attempt = match command.blocking {
                Some(how) => blocking::attempt(&mut call, command, args, how),
                None if command.is(flag::RUNS_SCRIPT) => scripts::attempt(&mut call, command, args),
                None => {
                    let keys = command.key_uses(call.region, args);
                    call.execute(command.need(), keys, |call| call.run(command, args))
                }
            };
            match attempt {
                Poll::Ready(replied) => replied,
                Poll::Pending => return Served::Later,
            }
        }
        // EXEC declares the keys of its commands itself.
        Some(_) if command.is(flag::NEVER_QUEUED) => {
            call.run(command, args);
            Ok(())
        }
        Some(_) => {
            let replied = multi::queue(&mut call, command, args);
            call.out.end(start, replied);
            conclude::not_run(&mut call, args, start);
            return Served::Done(command.operation);
        }
    };
    call.out.end(start, replied);
    let served = match std::mem::take(&mut call.session.then) {
        Then::Continue => Served::Done(command.operation),
        Then::Yield => Served::Yield(command.operation),
        Then::Wait => return Served::Later,
        Then::Close => Served::Last(command.operation),
    };
    conclude::ran(&mut call, named, args, start);
    served
}

/// The checks that come before a command runs or is queued.
#[inline]
fn admit(
    call: &RespCall<'_, '_>,
    command: &'static Row,
    args: Args<'_>,
) -> Result<&'static Row, Failure> {
    if call.client.auth.needs_login() && !command.is(flag::BEFORE_AUTH) {
        return Err(Failure::NO_AUTH);
    }
    call.guard.peer().grant.require(command.role)?;
    if call.session.multi.is_some() && command.is(flag::NOT_IN_MULTI) {
        return Err(Failure::NOT_IN_MULTI);
    }
    if !command.is(flag::WHILE_SUBSCRIBED) && call.takes_only_pushes() {
        return Err(Failure::new(format!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            command.name
        )));
    }
    if call.guard.is_paused() && !command.is(flag::WHILE_BUSY) {
        return Err(BUSY);
    }
    if command.is(flag::RUNS_SCRIPT) { scripts::route(call, command, args) } else { Ok(command) }
}

fn protocol_error(error: Error, needs_login: bool) -> Failure {
    let fault = match error {
        Error::Marker(byte) => format!("expected '$', got '{}'", String::from_utf8_lossy(&[byte])),
        Error::TooManyWords if needs_login => "unauthenticated multibulk length".into(),
        Error::TooLong if needs_login => "unauthenticated bulk length".into(),
        error => error.to_string(),
    };
    Failure::new(format!("Protocol error: {fault}"))
}
