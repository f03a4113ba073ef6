//! From a RESP request to its command.

use std::sync::Arc;
use std::task::Poll;

use localcached_protocol::names::DEFAULT_REGION;
use localcached_syntax::Args;
use localcached_syntax::request::{self, Bounds, Dialect, Error, Parser};
use tracing::debug;

use super::blocking;
use super::call::{RespCall, Row, SessionState, Then};
use super::clients::Clients;
use super::commands::table::{TABLE, find_foreign};
use super::commands::{multi, pubsub, scripts};
use crate::cache::{CacheGuard, Notice, Operation};
use crate::command::table::flag;
use crate::command::{Failure, Out};
use crate::net::call::Call;
use crate::net::client::ClientState;
use crate::net::protocol::{EncodeRefusal, Protocol, Served};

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
        let served = serve(RespCall::new(&mut call, &mut self.state), request.words);
        if let Some(region) = self.state.selected.take() {
            self.region = region;
        }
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
        Poll::Ready(Some(skipped))
    }

    fn upcoming<'i>(&'i self, input: &'i [u8]) -> impl Iterator<Item = (&'i str, &'i [u8])> {
        request::likely_keys(input).map(|key| (self.region(), key))
    }

    fn refusals(&self) -> EncodeRefusal {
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
    }
}

#[inline(always)]
fn serve(mut call: RespCall<'_, '_>, args: Args<'_>) -> Served {
    if args.is_empty() {
        return Served::Skipped;
    }
    call.session.registration.note_address(call.client);
    if !call.client.is_blocked() && call.client.has_earlier_events(call.guard) {
        return Served::Later;
    }
    let (start, table) = (call.out.len(), call.session.table);
    let found = table.find(args).or_else(|unknown| find_foreign(&call, args, unknown));
    let command = match found.and_then(|command| admit(&call, command, args)) {
        Ok(command) => command,
        Err(failure) => {
            call.session.undeclared = Default::default();
            multi::reject(&mut call, args, failure).write(call.out.bytes());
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
        Some(_) => multi::queue(&mut call, command, args),
    };
    call.out.end(start, replied);
    match std::mem::take(&mut call.session.then) {
        Then::Continue => Served::Done(command.operation),
        Then::Yield => Served::Yield(command.operation),
        Then::Wait => Served::Later,
        Then::Close => Served::Last(command.operation),
    }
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
