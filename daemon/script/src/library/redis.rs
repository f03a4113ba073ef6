//! The `redis` table.

use tracing::{debug, info, trace, warn};

use super::{Functions, add_texts, push_library};
use crate::lua::{Error, Frame, Result, Type, print_number};
use crate::reply::{self, before_zero, push_tagged, to_integer, write_bulk, write_header};
use crate::{REDIS_VERSION, sha1_hex};

const FUNCTIONS: Functions = &[
    ("call", |lua| if command(lua)? { Ok(1) } else { Err(Error::Top) }),
    ("pcall", |lua| command(lua).map(|_| 1)),
    ("sha1hex", sha1hex),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("log", log),
    ("setresp", setresp),
    ("set_repl", set_repl),
    ("acl_check_cmd", acl_check_cmd),
    ("replicate_commands", |lua| lua.push_boolean(true).map(|()| 1)),
    // As in Redis without its debugger.
    ("breakpoint", |lua| lua.push_boolean(false).map(|()| 1)),
    ("debug", |_| Ok(0)),
];

const NUMBERS: &[(&str, u32)] = &[
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", REDIS_VERSION.1),
];

/// A buffer that has grown beyond this is not kept for the next command.
const MAX_KEPT_BUFFER_BYTES: usize = 64 << 10;
/// What one run may log. Each line counts for a little more than its text.
const MAX_LOGGED_BYTES: usize = 64 << 10;
const LINE_OVERHEAD_BYTES: usize = 64;

pub fn push(lua: &mut Frame<'_>) -> Result<i32> {
    push_library(lua, FUNCTIONS)?;
    let table = lua.top();
    for &(name, number) in NUMBERS {
        lua.push_number(number.into())?;
        lua.set_field(table, name)?;
    }
    add_texts(lua, &[("REDIS_VERSION", REDIS_VERSION.0)]).map(|()| 1)
}

/// Raises an error in the form of a command's.
fn refuse<T>(lua: &mut Frame<'_>, line: &str) -> Result<T> {
    push_tagged(lua, "err", line.as_bytes()).and(Err(Error::Top))
}

/// Runs the arguments as a command, and pushes its reply. False if that is an error.
fn command(lua: &mut Frame<'_>) -> Result<bool> {
    let run = lua.run();
    let (mut request, mut reply) = (run.request.take(), run.reply.take());
    if let Some(error) = write_request(lua, &mut request)? {
        return push_tagged(lua, "err", error.as_bytes()).map(|()| false);
    }
    lua.with_host(|host| host.call(&request, run.is_resp3.get(), &mut reply))?;
    lua.truncate(0);
    reply::push(lua, &mut &reply[..])?;
    let is_ok = !reply.starts_with(b"-");
    for (mut buffer, place) in [(request, &run.request), (reply, &run.reply)] {
        if buffer.capacity() <= MAX_KEPT_BUFFER_BYTES {
            buffer.clear();
            place.set(buffer);
        }
    }
    Ok(is_ok)
}

/// Appends the arguments as RESP, or gives the error for them.
fn write_request(lua: &Frame<'_>, request: &mut Vec<u8>) -> Result<Option<&'static str>> {
    if lua.top() == 0 {
        return Ok(Some("ERR Please specify at least one argument for this redis lib call"));
    }
    write_header(request, b'*', lua.top());
    let mut digits = Vec::new();
    for at in 1..=lua.top() {
        let word = if let Some(word) = lua.string(at) {
            word
        } else if let Some(number) = lua.number(at) {
            digits.clear();
            print_number(number, 17, &mut digits);
            &digits
        } else {
            return Ok(Some("ERR Lua redis lib command arguments must be strings or integers"));
        };
        lua.check_room(request.len() + word.len())?;
        write_bulk(request, word);
    }
    Ok(None)
}

fn acl_check_cmd(lua: &mut Frame<'_>) -> Result<i32> {
    let mut request = Vec::new();
    if let Some(error) = write_request(lua, &mut request)? {
        return refuse(lua, error);
    }
    match lua.with_host(|host| Ok(host.allows(&request)))? {
        Some(is_allowed) => lua.push_boolean(is_allowed).map(|()| 1),
        None => refuse(lua, "ERR Invalid command passed to redis.acl_check_cmd()"),
    }
}

fn sha1hex(lua: &mut Frame<'_>) -> Result<i32> {
    if lua.top() != 1 {
        return refuse(lua, "ERR wrong number of arguments");
    }
    let bytes = lua.lend(1).unwrap_or_default();
    lua.spend(bytes.len())?;
    lua.push_string(sha1_hex(bytes)).map(|()| 1)
}

fn only_string<'a>(lua: &mut Frame<'a>) -> Option<&'a [u8]> {
    (lua.top() == 1 && lua.type_of(1) == Type::String).then(|| lua.lend(1))?
}

const WRONG_ARGUMENTS: &[u8] = b"ERR wrong number or type of arguments";

/// The first word is the code. A single word gets the general one.
fn error_reply(lua: &mut Frame<'_>) -> Result<i32> {
    let text = before_zero(only_string(lua).unwrap_or(WRONG_ARGUMENTS));
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let (code, mut message) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    push_tagged(lua, "err", &[code, b" ", message].concat()).map(|()| 1)
}

fn status_reply(lua: &mut Frame<'_>) -> Result<i32> {
    let (name, text) = only_string(lua).map_or(("err", WRONG_ARGUMENTS), |text| ("ok", text));
    push_tagged(lua, name, text).map(|()| 1)
}

fn log(lua: &mut Frame<'_>) -> Result<i32> {
    if lua.top() < 2 {
        return refuse(lua, "ERR redis.log() requires two arguments or more.");
    }
    let Some(level) = lua.number(1).map(to_integer) else {
        return refuse(lua, "ERR First argument must be a number (log level).");
    };
    if !(0..=3).contains(&level) {
        return refuse(lua, "ERR Invalid debug level.");
    }
    let logged_bytes = &lua.run().logged_bytes;
    let Some(room) = MAX_LOGGED_BYTES.checked_sub(logged_bytes.get()) else { return Ok(0) };
    let words = (2..=lua.top()).filter_map(|at| lua.lend(at));
    let bytes: Vec<_> =
        words.flat_map(|word| b" ".iter().chain(word)).skip(1).take(room).copied().collect();
    logged_bytes.update(|logged| logged + bytes.len() + LINE_OVERHEAD_BYTES);
    // It is quoted and escaped, so that it can neither forge a line nor steer a terminal.
    let text = String::from_utf8_lossy(&bytes);
    match level {
        0 => trace!(?text, "a script logs"),
        1 => debug!(?text, "a script logs"),
        2 => info!(?text, "a script logs"),
        _ => warn!(?text, "a script logs"),
    }
    Ok(0)
}

fn setresp(lua: &mut Frame<'_>) -> Result<i32> {
    match lua.number(1).map(to_integer) {
        _ if lua.top() != 1 => refuse(lua, "ERR redis.setresp() requires one argument."),
        Some(version @ (2 | 3)) => {
            lua.run().is_resp3.set(version == 3);
            Ok(0)
        }
        _ => refuse(lua, "ERR RESP version must be 2 or 3."),
    }
}

/// There are no replicas, and the disk gets every write.
fn set_repl(lua: &mut Frame<'_>) -> Result<i32> {
    match lua.number(1).map_or(0, to_integer) {
        _ if lua.top() != 1 => refuse(lua, "ERR redis.set_repl() requires two arguments."),
        0..=3 => Ok(0),
        _ => refuse(
            lua,
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ),
    }
}
