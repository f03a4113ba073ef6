//! The commands that set a connection up.

use std::task::{Poll, ready};

use localcached_protocol::names::DEFAULT_REGION;

use super::clients::label;
use super::info::REDIS_VERSION;
use super::prelude::*;
use super::tracking;
use crate::cache::CacheGuard;
use crate::credentials::Denied;
use crate::front::resp::call::ReplyMode;
use crate::net::client::ClientState;

/// They can change who the peer is, which holds for a whole turn.
const LOGGING_IN: u32 = flag::BEFORE_AUTH | flag::WHILE_BUSY | flag::SLOW;
const AT_ANY_TIME: u32 =
    flag::BEFORE_AUTH | flag::NEVER_QUEUED | flag::WHILE_SUBSCRIBED | flag::WHILE_BUSY | flag::SLOW;

pub(super) const COMMANDS: &[Row] = &[
    row("hello", -1, Operation::Auth, hello).flags(LOGGING_IN | flag::CHANGES_PUSHES),
    row("auth", -2, Operation::Auth, auth).flags(LOGGING_IN | flag::NOT_IN_MULTI),
    row("quit", -1, Operation::Connection, quit).flags(AT_ANY_TIME),
    row("reset", 1, Operation::Connection, reset).flags(AT_ANY_TIME | flag::CHANGES_PUSHES),
    row("ping", -1, Operation::Ping, ping).flags(flag::WHILE_SUBSCRIBED | flag::REDIS),
    row("echo", 2, Operation::Ping, |call, args| call.out.bulk(args.at(1))).flags(flag::REDIS),
    row("select", 2, Operation::Connection, |call, args| select(call, false, args))
        .flags(flag::CHANGES_SESSION | flag::SELECTS_NUMBER),
    row("rselect", 2, Operation::Connection, |call, args| select(call, true, args))
        .flags(flag::CHANGES_SESSION | flag::SELECTS_NAME),
];

const WRONG_PASSWORD: Failure =
    Failure::coded("WRONGPASS", "invalid username-password pair or user is disabled.");

/// Checks AUTH's arguments. The turn must end after it.
pub(in crate::front) fn log_in(
    guard: &mut CacheGuard<'_>,
    client: &mut ClientState,
    user: Option<&[u8]>,
    secret: &[u8],
) -> Poll<Replied> {
    let Some(credentials) = &client.services.credentials else {
        // As Redis answers when it has no passwords.
        return Poll::Ready(match user {
            Some(b"default") => Ok(()),
            Some(_) => Err(WRONG_PASSWORD),
            None => Err(Failure::new(
                "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
            )),
        });
    };
    let verdict = ready!(client.auth.log_in(credentials, (user, secret), &client.waker));
    verdict.map_err(|denied| match denied {
        Denied::Wrong => WRONG_PASSWORD,
        Denied::Busy => Failure::new("too many logins are being checked; try again later"),
    })?;
    client.subscriber.inspect(|&id| guard.hub_mut().regrant(id, client.auth.peer().grant));
    client.is_never_evicted = false;
    Ok(()).into()
}

/// False while the check is still under way.
fn has_logged_in(
    call: &mut RespCall<'_, '_>,
    user: Option<&[u8]>,
    secret: &[u8],
) -> Result<bool, Failure> {
    if log_in(call.guard, call.client, user, secret)?.is_pending() {
        call.session.then = Then::Wait;
        return Ok(false);
    }
    call.session.note_peer(call.client);
    Ok(true)
}

fn auth(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let (user, secret) = match args.len() {
        2 => (None, args.at(1)),
        3 => (args.get(1), args.at(2)),
        _ => return Err(Failure::SYNTAX),
    };
    if has_logged_in(call, user, secret)? { call.out.ok() } else { Ok(()) }
}

fn hello(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let is_resp3 = match args.get(1).map(localcached_syntax::integer) {
        None => call.session.is_resp3,
        Some(Some(version @ (2 | 3))) => version == 3,
        Some(Some(_)) => return Err(Failure::coded("NOPROTO", "unsupported protocol version")),
        Some(None) => {
            return Err(Failure::new("Protocol version is not an integer or out of range"));
        }
    };
    let (mut options, mut login, mut name) = (args.from(2), None, None);
    while let Some(option) = options.next() {
        match (&*Word::of(option), options.len()) {
            (b"auth", 2..) => login = options.next().zip(options.next()),
            (b"setname", 1..) => {
                name = options.next().map(|name| label(name, "Client names")).transpose()?;
                // Redis keeps the name even if a later option is refused.
                if let Some(name) = name.take_if(|_| !call.client.auth.needs_login()) {
                    call.session.registration.edit(|info| info.name = name);
                }
            }
            _ => {
                let option = word::quoted(option);
                return Err(Failure::quoting("Syntax error in HELLO option '", option, "'"));
            }
        }
    }
    if login.is_some() && call.is_queued {
        return Err(Failure::NOT_IN_MULTI);
    }
    if let Some((user, secret)) = login
        && !has_logged_in(call, Some(user), secret)?
    {
        return Ok(());
    }
    if call.client.auth.needs_login() {
        return Err(Failure::coded(
            "NOAUTH",
            "HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    (call.session.is_resp3, call.out.is_resp3) = (is_resp3, is_resp3);
    call.session.registration.edit(|info| {
        info.is_resp3 = is_resp3;
        name.into_iter().for_each(|name| info.name = name);
    });
    let out = call.out.map(7);
    out.key("server").text("redis")?;
    out.key("version").text(REDIS_VERSION)?;
    out.key("proto").integer(2 + u8::from(is_resp3))?;
    out.key("id").integer(call.session.registration.id)?;
    out.key("mode").text("standalone")?;
    out.key("role").text("master")?;
    out.key("modules").array(0);
    Ok(())
}

fn quit(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    call.session.then = Then::Close;
    call.out.ok()
}

fn reset(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    tracking::turn_off(call);
    call.client.subscriber.take().inspect(|&subscriber| call.guard.hub_mut().leave(subscriber));
    call.client.auth.log_out();
    call.session.discard(call.guard);
    call.session.select(DEFAULT_REGION, false);
    call.session.note_peer(call.client);
    (call.session.is_resp3, call.client.is_never_evicted) = (false, false);
    if call.session.reply_mode == ReplyMode::Off {
        call.session.reply_mode = ReplyMode::On;
    }
    call.session.registration.edit(|it| (it.name, it.is_resp3) = (String::new(), false));
    call.out.status("RESET")
}

fn ping(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    match args.get(1) {
        _ if args.len() > 2 => Err(Failure::arity("ping")),
        message if call.takes_only_pushes() => {
            call.out.array(2).key("pong").bulk(message.unwrap_or_default())
        }
        Some(message) => call.out.bulk(message),
        None => call.out.status("PONG"),
    }
}

fn select(call: &mut RespCall<'_, '_>, is_name: bool, args: Args<'_>) -> Replied {
    let region = call.region_to_select(is_name, args.at(1))?;
    call.session.select(region, is_name || args.at(1) != b"0");
    call.out.ok()
}
