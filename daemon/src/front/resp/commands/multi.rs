//! MULTI, EXEC and WATCH.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use super::prelude::*;
use crate::cache::{KeyUse, NO_ROOM, Need, Part, Watch};
use crate::command::dispatch::{self, Queued};
use crate::command::table::uses;
use crate::front::resp::call::{Multi, Run};
use crate::front::resp::monitor;
use crate::net::limits::ALLOWANCE_BYTES;

pub(super) const COMMANDS: &[Row] = &[
    row("multi", 1, Operation::Transaction, multi).flags(flag::NEVER_QUEUED | flag::WHILE_BUSY),
    row("exec", 1, Operation::Transaction, exec).flags(flag::NEVER_QUEUED),
    row("discard", 1, Operation::Transaction, discard).flags(flag::NEVER_QUEUED | flag::WHILE_BUSY),
    row("watch", -2, Operation::Transaction, watch)
        .keys(1, -1, 1)
        .uses(uses::PRESENCE)
        .flags(flag::NEVER_QUEUED),
    row("unwatch", 1, Operation::Transaction, unwatch)
        .flags(flag::CHANGES_SESSION | flag::NO_SCRIPT | flag::WHILE_BUSY),
];

/// What the queued commands may take, besides the last. A connection's watches may take as much.
const MAX_HELD_BYTES: usize = 64 << 20;
/// What a queued command or a watch takes besides its words.
const OVERHEAD_BYTES: usize = 128;
/// Nobody else is served during EXEC, so it gets this long for its reads.
const MAX_READING_TIME: Duration = Duration::from_secs(1);

const ABORTED: Failure =
    Failure::coded("EXECABORT", "Transaction discarded because of previous errors.");

pub(in crate::front::resp) fn queue(
    call: &mut RespCall<'_, '_>,
    command: &'static Row,
    args: Args<'_>,
) -> Replied {
    let selects = command.is(flag::SELECTS_NUMBER | flag::SELECTS_NAME);
    let selected =
        selects.then(|| call.region_to_select(command.is(flag::SELECTS_NAME), args.at(1)));
    let multi = call.session.multi.as_mut().expect("commands are queued only after MULTI");
    check_room(multi.bytes, call.client.permit.may_grow()).inspect_err(|_| multi.abort())?;
    if !multi.is_aborted {
        multi.changes_pushes |= command.is(flag::CHANGES_PUSHES);
        let kept = args.to_owned();
        multi.bytes += kept.memory_bytes() + OVERHEAD_BYTES;
        multi.queued.push((command, kept, Arc::clone(&multi.region)));
    }
    if let Some(Ok(region)) = selected {
        multi.region = region.into();
    }
    call.out.status("QUEUED")
}

/// Gives the error for a request that was neither run nor queued, which also aborts a MULTI.
pub(in crate::front::resp) fn reject(
    call: &mut RespCall<'_, '_>,
    args: Args<'_>,
    failure: Failure,
) -> Failure {
    if &*Word::of(args.at(0)) != b"exec" {
        call.session.multi.iter_mut().for_each(Multi::abort);
        return failure;
    }
    call.session.discard(call.guard);
    Failure::new(format!("Transaction discarded because of: {}", failure.without_err()))
        .with_code("EXECABORT")
}

fn check_room(held_bytes: usize, may_grow: bool) -> Replied {
    match held_bytes {
        MAX_HELD_BYTES.. => {
            Err(Failure::new("a transaction, or its watches, may take at most 64 MiB"))
        }
        ALLOWANCE_BYTES.. if !may_grow => Err(NO_ROOM.into()),
        _ => Ok(()),
    }
}

fn multi(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    if call.session.multi.is_some() {
        return Err(Failure::new("MULTI calls can not be nested"));
    }
    call.session.multi = Some(Multi { region: call.region.into(), ..Multi::default() });
    call.out.ok()
}

fn exec(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let multi = call.session.multi.take().ok_or(Failure::new("EXEC without MULTI"))?;
    let watches = std::mem::take(&mut call.session.watches);
    let replied = try_exec(call, &multi, &watches);
    call.session.watches = watches;
    let Poll::Ready(replied) = replied else {
        (call.session.multi, call.session.then) = (Some(multi), Then::Wait);
        return Ok(());
    };
    call.session.discard(call.guard);
    replied
}

fn try_exec(call: &mut RespCall<'_, '_>, multi: &Multi, watches: &[Watch]) -> Poll<Replied> {
    if multi.is_aborted {
        return Err(ABORTED).into();
    }
    let queued =
        multi.queued.iter().map(|(command, args, region)| (*command, args.args(), &**region));
    let (need, keys) = dispatch::plan_multi(call.guard, queued.clone())?;
    let watched = watches.iter().map(|it| KeyUse::read(&it.region, &it.key).part(Part::PRESENCE));
    call.execute(need, keys.chain(watched), |call| {
        let mut call = call.for_queued();
        let (start, replied) = (call.out.len(), run_all(&mut call, queued, watches, need));
        call.out.end(start, replied);
    })
}

fn run_all<'c, 'a: 'c>(
    call: &mut RespCall<'c, '_>,
    queued: impl ExactSizeIterator<Item = Queued<'a, Run>> + Clone,
    watches: &[Watch],
    need: Need,
) -> Replied {
    if !watches.iter().all(|watch| {
        call.guard.transaction(&watch.region, Role::Reader).is_ok_and(|it| it.is_unchanged(watch))
    }) {
        return call.out.null_array();
    }
    if let later @ Some(_) = dispatch::run_multi_elsewhere(call.guard, queued.clone(), &call.out)? {
        call.reply_later(later, need == Need::Write);
        return Ok(());
    }
    call.out.array(queued.len());
    let began = Instant::now();
    for (command, args, region) in queued {
        call.region = region;
        let start = call.out.len();
        // Leaving a read out changes nothing, where leaving a write out would split the transaction.
        let is_read =
            command.role == Role::Reader && !command.is(flag::CHANGES_SESSION | flag::MAY_WRITE);
        if is_read && call.out.room() == 0 {
            call.out.end(call.out.len(), Err(NO_ROOM.into()));
        } else if is_read && began.elapsed() > MAX_READING_TIME {
            let failure = Failure::new(
                "the transaction has run for a second, so its further reads are refused",
            );
            call.out.end(call.out.len(), Err(failure));
        } else {
            call.run_nested(command, args);
        }
        if call.is_error_from(start) {
            monitor::with(|monitor| monitor.counts.add_error(&call.out.bytes()[start..]));
        }
    }
    Ok(())
}

fn discard(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.session.multi.as_ref().ok_or(Failure::new("DISCARD without MULTI"))?;
    unwatch(call, args)
}

fn watch(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let session = &mut *call.session;
    if session.multi.is_some() {
        return Err(Failure::new("WATCH inside MULTI is not allowed"));
    }
    let bytes = args.from(1).map(|key| 2 * key.len() + OVERHEAD_BYTES).sum::<usize>();
    check_room(session.watched_bytes + bytes, call.client.permit.may_grow())?;
    let mut keys = call.guard.transaction(call.region, Role::Reader)?;
    for key in args.from(1) {
        session.watches.push(keys.watch(key)?);
    }
    session.watched_bytes += bytes;
    call.out.ok()
}

fn unwatch(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    call.session.discard(call.guard);
    call.out.ok()
}
