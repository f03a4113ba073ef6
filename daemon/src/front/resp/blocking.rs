//! Has a command such as BLPOP wait. It stays in its connection's input, and runs again whenever it has its turn
//! in line, until it finds an element or its time is up. In front of an upstream that runs commands, it waits there.

use std::task::{Context, Poll, ready};

use localcached_syntax::Args;

use super::call::{RespCall, Row};
use super::clients::Unblock;
use crate::cache::delegate;
use crate::command::table::{Blocking, word_at};
use crate::command::{Failure, Replied, dispatch, word};

/// The most keys that one command waits for.
const MAX_KEYS: usize = 1024;

const UNBLOCKED: Failure = Failure::coded("UNBLOCKED", "client unblocked via CLIENT UNBLOCK");

#[inline(never)]
pub(super) fn attempt(
    call: &mut RespCall<'_, '_>,
    command: &Row,
    args: Args<'_>,
    Blocking { format, timeout_at, has_one_source }: Blocking,
) -> Poll<Replied> {
    if call.guard.has_delegate() {
        return attempt_upstream(call, command, args);
    }
    if call.client.is_blocked() {
        match call.session.registration.edit(|info| info.unblock.take()) {
            Some(Unblock::Timeout) => return call.out.null_array().into(),
            Some(Unblock::Error) => return Err(UNBLOCKED).into(),
            None => {}
        }
    }
    let sources = command.key_places(args).take(if has_one_source { 1 } else { usize::MAX });
    let sources = sources.map(|at| args.at(at));
    let enter = |call: &mut RespCall<'_, '_>| {
        // The command itself reports a timeout that is not valid.
        let timeout = word::timeout(args.at(word_at(timeout_at, args))).unwrap_or_default();
        let waiter =
            call.guard.blocked().enter((call.region, format), sources.clone(), &call.client.waker);
        call.client.blocked = Some((waiter, timeout.map(|it| Box::pin(tokio::time::sleep(it)))));
    };
    if sources.clone().nth(MAX_KEYS).is_some() {
        return Err(Failure::new("a blocking command takes at most 1,024 keys")).into();
    }
    if !call.client.is_blocked() && call.guard.blocked().is_awaited(call.region, sources.clone()) {
        enter(call);
    }
    let is_time_up = is_time_up(call);
    let waiter = call.client.blocked.as_ref().map(|(waiter, _)| waiter);
    if waiter.is_some_and(|waiter| !call.guard.blocked().has_turn(waiter, is_time_up)) {
        return Poll::Pending;
    }

    let (start, keys) = (call.out.len(), command.key_uses(call.region, args));
    call.guard.blocked().set_running(waiter);
    let attempt = call.execute(command.need(), keys, |call| call.run(command, args));
    call.guard.blocked().set_running(None);
    ready!(attempt)?;
    if !call.out.is_null_from(start) {
        return Ok(()).into();
    }
    call.out.bytes().truncate(start);
    if is_time_up {
        return call.out.null_array().into();
    }
    // Nothing is answered, so there is no commit to wait for.
    drop(call.client.finish_attempt(call.guard));
    if !call.client.is_blocked() {
        enter(call);
    }
    let (waiter, _) = call.client.blocked.as_mut().expect("it has just entered");
    call.guard.blocked().wait(waiter);
    if self::is_time_up(call) {
        call.client.waker.wake_by_ref();
    }
    Poll::Pending
}

/// The upstream keeps it in no order with other commands, so it is sent once the earlier ones are answered.
fn attempt_upstream(call: &mut RespCall<'_, '_>, command: &Row, args: Args<'_>) -> Poll<Replied> {
    if !call.client.is_blocked() {
        if call.client.follows_pending {
            return Poll::Pending;
        }
        let mut sent = Ok(());
        ready!(call.execute(command.need(), command.key_uses(call.region, args), |call| {
            if !delegate::is_wanted(call.guard) {
                // It has no key that the peer may use, and says so itself.
                return call.run(command, args);
            }
            sent = dispatch::run_elsewhere(call.guard, (command, args, call.region), &call.out)
                .map(|reply| call.client.blocked_upstream = Some(reply));
        }))?;
        sent?;
    }
    let Some(reply) = &mut call.client.blocked_upstream else { return Ok(()).into() };
    let reply = ready!(reply.as_mut().poll(&mut Context::from_waker(&call.client.waker)))?;
    call.out.bytes().extend(reply);
    Ok(()).into()
}

/// If not, the connection is woken when it is.
fn is_time_up(call: &mut RespCall<'_, '_>) -> bool {
    let Some((_, Some(timeout))) = &mut call.client.blocked else { return false };
    timeout.as_mut().poll(&mut Context::from_waker(&call.client.waker)).is_ready()
}
