//! From a line to its command, and from the answer to a line.

use std::io::Write;
use std::os::fd::BorrowedFd;
use std::task::Poll;
use std::time::Duration;

use localcached_syntax::request::{Bounds, Dialect, Parser};
use localcached_syntax::{Args, integer};

use super::stats;
use crate::cache::{
    Action, CacheGuard, Caller, Expiry, Format, NO_ROOM, Notice, Op, Operation, Refusal, Result,
    disk_admin,
};
use crate::command::word::Word;
use crate::command::{Failure, Replied};
use crate::front::resp;
use crate::net::call::Call;
use crate::net::client::ClientState;
use crate::net::protocol::{Buffers, EncodeRefusal, Protocol, Served};

const NIL: &[u8] = b"(nil)";

/// A connection on which each request may be a line or RESP.
pub struct Session {
    /// It also keeps the selected region.
    resp: resp::Session,
    parser: Parser,
    latest: Framing,
}

/// How a request was sent, and so how it is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Framing {
    Resp,
    Lf,
    CrLf,
}

enum TextRequest<'a> {
    Set { key: &'a [u8], value: &'a [u8], seconds: Option<&'a [u8]> },
    Get(&'a [u8]),
    Del(&'a [u8]),
    GetMany(Args<'a>),
    Stats,
    Compact,
    Auth(Option<&'a [u8]>, &'a [u8]),
    Unknown,
}

impl Session {
    pub fn new(resp: resp::Session) -> Self {
        Self { resp, parser: Parser::default(), latest: Framing::Lf }
    }
}

impl Protocol for Session {
    fn open(&mut self, client: &ClientState, socket: BorrowedFd<'_>) {
        self.resp.open(client, socket);
    }

    fn begin_turn(&mut self, client: &mut ClientState) {
        self.resp.begin_turn(client);
    }

    fn end_turn(&mut self, client: &ClientState, buffers: Buffers) {
        self.resp.end_turn(client, buffers);
    }

    fn is_killed(&self) -> bool {
        self.resp.is_killed()
    }

    fn serve(&mut self, call: Call<'_, '_>, input: &[u8]) -> Option<(usize, Served)> {
        if input.starts_with(b"*") {
            self.latest = Framing::Resp;
            return self.resp.serve(call, input);
        }
        let bounds = resp::bounds(call.client);
        let bounds = Bounds { line_bytes: bounds.request_bytes, ..bounds };
        self.latest = Framing::Lf;
        let request = match self.parser.parse(input, Dialect::Text, bounds) {
            Ok(request) => request?,
            Err(error) => {
                write_error(call.out, error, "\n");
                return Some((0, Served::Last(Operation::Malformed)));
            }
        };
        let (len, start) = (request.len, call.out.len());
        let line_end = if input[..len].ends_with(b"\r\n") { "\r\n" } else { "\n" };
        self.latest = if line_end == "\n" { Framing::Lf } else { Framing::CrLf };
        let Some((command, served)) = TextRequest::parse(request.words) else {
            self.parser.advance();
            return Some((len, Served::Skipped));
        };
        let (name, Call { guard, client, out, .. }) = (command.name(), call);
        let mut call = Call { guard, client, out, region: self.resp.region() };
        let attempt = if self.resp.is_in_transaction() {
            Err(Failure::new("a transaction is open; end it first")).into()
        } else {
            command.carry_out(&mut call, line_end)
        };
        let Poll::Ready(replied) = attempt else { return Some((0, Served::Later)) };
        self.resp.note_line(name, guard);
        match replied {
            Ok(()) if name == "auth" => self.resp.note_login(client),
            Ok(()) => {}
            Err(failure) => {
                out.truncate(start);
                write_error(out, failure.without_err(), line_end);
            }
        }
        self.parser.advance();
        Some((len, served))
    }

    fn upcoming<'i>(&'i self, input: &'i [u8]) -> impl Iterator<Item = (&'i str, &'i [u8])> {
        self.resp.upcoming(input)
    }

    fn refusals(&self) -> EncodeRefusal {
        match self.latest {
            Framing::Resp => self.resp.refusals(),
            Framing::Lf => |out, refusal| write_refusal(out, refusal, "\n"),
            Framing::CrLf => |out, refusal| write_refusal(out, refusal, "\r\n"),
        }
    }

    fn push(&self, out: &mut Vec<u8>, notice: &Notice) -> bool {
        self.resp.push(out, notice)
    }

    fn held_bytes(&self) -> usize {
        self.resp.held_bytes()
    }

    fn close(&mut self, guard: &mut CacheGuard<'_>) {
        self.resp.close(guard);
    }
}

impl<'a> TextRequest<'a> {
    /// `None` for an empty line.
    fn parse(mut words: Args<'a>) -> Option<(Self, Served)> {
        use Served::{Done, Yield};
        let name = Word::of(words.next()?);
        let is_ex = words.get(2).is_some_and(|option| option.eq_ignore_ascii_case(b"ex"));
        Some(match (&*name, words.len()) {
            (b"set", 2 | 4) if words.len() == 2 || is_ex => {
                let (key, value, seconds) = (words.at(0), words.at(1), words.get(3));
                (Self::Set { key, value, seconds }, Done(Operation::Set))
            }
            (b"get", 1) => (Self::Get(words.at(0)), Done(Operation::Get)),
            (b"del", 1) => (Self::Del(words.at(0)), Done(Operation::Del)),
            (b"mget", 1..) => (Self::GetMany(words), Done(Operation::GetMany)),
            (b"stats", 0) => (Self::Stats, Yield(Operation::Stats)),
            (b"compact", 0) => (Self::Compact, Done(Operation::Administer)),
            (b"auth", 1) => (Self::Auth(None, words.at(0)), Yield(Operation::Auth)),
            (b"auth", 2) => (Self::Auth(words.get(0), words.at(1)), Yield(Operation::Auth)),
            _ => (Self::Unknown, Done(Operation::Malformed)),
        })
    }

    /// As CLIENT LIST shows it.
    fn name(&self) -> &'static str {
        match self {
            Self::Set { .. } => "set",
            Self::Get(_) => "get",
            Self::Del(_) => "del",
            Self::GetMany(_) => "mget",
            Self::Stats => "stats",
            Self::Compact => "compact",
            Self::Auth(..) => "auth",
            Self::Unknown => "NULL",
        }
    }

    fn carry_out(self, call: &mut Call<'_, '_>, line_end: &'static str) -> Poll<Replied> {
        let end_line = move |out: &mut Vec<u8>| out.extend(line_end.bytes());
        let ok = move |out: &mut Vec<u8>| out.extend("OK".bytes().chain(line_end.bytes()));
        let attempt = match self {
            Self::Unknown => return Err(Failure::new("Unknown command")).into(),
            Self::Auth(user, secret) => {
                return resp::log_in(call.guard, call.client, user, secret)
                    .map_ok(|()| ok(call.out));
            }
            _ if call.client.auth.needs_login() => return Err(Failure::NO_AUTH).into(),
            Self::Set { key, value, seconds } => {
                let expiry = Expiry::given(seconds.map(ttl_of).transpose()?);
                call.write(Op::new(key, Action::put(value, Format::Raw, expiry)), move |out, _| {
                    ok(out)
                })
            }
            Self::Del(key) => call.write(Op::new(key, Action::Remove), move |out, _| ok(out)),
            Self::Compact => {
                call.defer(disk_admin::compact(Caller::of(call.guard)), move |out, ()| ok(out))
            }
            Self::Get(key) => call.read([key], |transaction, out, room| {
                let value = transaction.read_bytes(key)?.map(|entry| entry.value);
                write_value(out, value, out.len() + room).map(|()| end_line(out))
            }),
            Self::GetMany(keys) => call.read(keys, |transaction, out, room| {
                let end = out.len() + room;
                for key in keys {
                    write_value(out, transaction.read(key)?.and_then(|it| it.value.bytes()), end)?;
                    out.push(b' ');
                }
                out.pop();
                end_line(out);
                Ok(())
            }),
            Self::Stats => {
                let line = stats::line(call) + line_end;
                call.out.extend(line.bytes());
                Ok(()).into()
            }
        };
        attempt.map_err(Failure::from)
    }
}

fn ttl_of(seconds: &[u8]) -> Result<Duration, Failure> {
    let seconds = integer(seconds).filter(|&seconds| seconds > 0);
    let invalid = Failure::new("EX takes a whole number of seconds, 1 or more");
    seconds.map(|seconds| Duration::from_secs(seconds as u64)).ok_or(invalid)
}

/// A value that is not plain text on one line is put in quotes, as SET takes it back.
fn write_value(out: &mut Vec<u8>, value: Option<&[u8]>, end: usize) -> Result<()> {
    let breaks_line =
        |letter: char| letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}');
    let is_plain = |text: &str| !text.contains(breaks_line) && text.as_bytes() != NIL;
    match value {
        None => out.extend_from_slice(NIL),
        Some(value) if out.len() + value.len() > end => return Err(NO_ROOM),
        Some(value) if str::from_utf8(value).is_ok_and(is_plain) => out.extend_from_slice(value),
        Some(value) => _ = write!(out, "\"{}\"", value.escape_ascii()),
    }
    Ok(())
}

fn write_refusal(out: &mut Vec<u8>, refusal: &Refusal, line_end: &str) {
    match refusal {
        // It refuses the connection, not a command, so it has no Redis error code.
        Refusal::NoRole => write_error(out, refusal, line_end),
        _ => write_error(out, Failure::from(refusal.clone()).without_err(), line_end),
    }
}

fn write_error(out: &mut Vec<u8>, message: impl std::fmt::Display, line_end: &str) {
    // Writing to a vector cannot fail.
    let _ = write!(out, "ERROR: {}{line_end}", message.to_string().replace(char::is_control, " "));
}
