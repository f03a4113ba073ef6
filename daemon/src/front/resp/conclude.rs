//! What follows every answered request: it is counted, and its reply is dropped if the client wants none.

use localcached_syntax::Args;

use super::call::{RespCall, Row};
use super::monitor;
use crate::cache::{Interest, Operation, PendingReply};
use crate::command::Failure;
use crate::command::table::flag;

/// For a command that has run. Its reply begins at `start`.
#[inline]
pub(super) fn ran(call: &mut RespCall<'_, '_>, command: &Row, args: Args<'_>, start: usize) {
    let (elapsed, has_failed) = (call.guard.stop_clock(), call.is_error_from(start));
    monitor::record((command.name, args), elapsed, has_failed, &call.session.registration);
    if command.is(flag::CHANGES_PUSHES) {
        note_subscriptions(call);
    }
    // These replies are pushes, which CLIENT REPLY lets through.
    let is_push = command.operation == Operation::Subscribe && !has_failed;
    finish(call, command.name, start, is_push);
}

/// For a request that was queued by MULTI, or refused before it could run.
#[inline(never)]
pub(super) fn not_run(call: &mut RespCall<'_, '_>, args: Args<'_>, start: usize) {
    let name = name_of(call, args);
    if let Some(name) = name.filter(|_| call.is_error_from(start)) {
        monitor::with(|monitor| monitor.counts.of(name).rejected += 1);
    }
    finish(call, name.unwrap_or("NULL"), start, false);
}

/// The command or subcommand that a request names, whatever its number of words.
fn name_of(call: &RespCall<'_, '_>, args: Args<'_>) -> Option<&'static str> {
    let command = call.session.table.named(args.at(0))?;
    match args.get(1).filter(|_| !command.subcommands.is_empty()) {
        Some(name) => command.subcommand(name).map(|it| it.name),
        None => Some(command.name),
    }
}

#[inline]
fn finish(call: &mut RespCall<'_, '_>, name: &'static str, start: usize, is_push: bool) {
    call.session.latest = Some((name, call.guard.request_start()));
    if call.is_error_from(start) {
        monitor::with(|monitor| monitor.counts.add_error(&call.out.bytes()[start..]));
    }
    let is_muted = call.session.reply_mode.advance() && !is_push;
    call.session.is_muted = is_muted;
    if is_muted {
        call.out.bytes().truncate(start);
    }
    call.client.map_later(|reply| finish_later(reply, name, is_muted));
}

#[inline(never)]
fn finish_later(reply: PendingReply, name: &'static str, is_muted: bool) -> PendingReply {
    Box::pin(async move {
        let reply = reply.await.unwrap_or_else(|refusal| {
            let mut error = Vec::new();
            Failure::from(refusal).write(&mut error);
            error
        });
        if reply.starts_with(b"-") {
            monitor::with(|monitor| {
                monitor.counts.of(name).failed += 1;
                monitor.counts.add_error(&reply);
            });
        }
        Ok(if is_muted { Vec::new() } else { reply })
    })
}

#[cold]
fn note_subscriptions(call: &mut RespCall<'_, '_>) {
    let counts = [Interest::Channel, Interest::Glob, Interest::Shard]
        .map(|it| call.subscription_count(&[it]));
    call.session.registration.edit(|info| [info.channels, info.globs, info.shards] = counts);
}
