//! Runs a command here, or hands it to an upstream that can run it, and passes that one's reply back.

use localcached_syntax::Args;

use super::failure::{Failure, Replied};
use super::foreign;
use super::out::Out;
use super::table::{Command, Handler, flag};
use crate::cache::{
    CROSS_SLOT, CacheGuard, Delegation, KeyUse, Need, Operation, PendingReply, RedisCommand,
    Refusal, Response, Role, delegate, notifications, tracking,
};

/// One command of a MULTI, with the region that is selected when it runs.
pub type Queued<'a, R> = (&'a Command<R>, Args<'a>, &'a str);

/// Runs a command whose keys the executor has prepared. It writes its reply, or returns it.
#[inline]
pub fn run<R: Copy>(
    guard: &mut CacheGuard<'_>,
    (command, args, region): Queued<'_, R>,
    handler: Handler,
    out: &mut Out<'_>,
) -> Result<Option<PendingReply>, Failure> {
    if delegate::is_wanted(guard) {
        return hand_over(guard, std::iter::once((command, args, region)), false, out).map(Some);
    }
    if notifications::is_observed(guard) {
        return run_observed(guard, (command, args, region), handler, out).map(|()| None);
    }
    handler(&mut guard.transaction(region, command.role)?, args, out).map(|()| None)
}

/// Runs a command while keyspace notifications are on, or some connection tracks keys.
#[cold]
fn run_observed<R: Copy>(
    guard: &mut CacheGuard<'_>,
    (command, args, region): Queued<'_, R>,
    handler: Handler,
    out: &mut Out<'_>,
) -> Replied {
    let only_reads = command.role == Role::Reader;
    let mut keys = guard.transaction(region, command.role)?;
    let replied = keys.as_command((command.event, only_reads), |keys| handler(keys, args, out));
    if only_reads {
        tracking::note_reads(guard, region, command.key_places(args).map(|at| args.at(at)), false);
    }
    replied
}

/// What the commands of a MULTI need together, and all their keys.
pub fn plan_multi<'a, R: Copy + 'static, Q: Iterator<Item = Queued<'a, R>> + Clone>(
    guard: &CacheGuard<'_>,
    queued: Q,
) -> Result<(Need, impl Iterator<Item = KeyUse<'a>> + Clone + use<'a, R, Q>), Failure> {
    let commands = queued.clone().map(|(command, ..)| command);
    if delegate::is_confined(guard)
        && commands.clone().any(|command| command.has_keys() || command.role > Role::Reader)
        && let Some(Command { name, .. }) =
            commands.clone().find(|command| !command.is(flag::REDIS))
    {
        let message =
            format!("Transaction discarded, since the upstream cannot run '{name}' within it.");
        return Err(Failure::new(message).with_code("EXECABORT"));
    }
    let keys = queued.flat_map(|(command, args, region)| command.key_uses(region, args));
    Ok((
        commands.map(Command::need).fold(Need::Snapshot, Need::max),
        keys.map(|used| used.delegation(Delegation::Always)),
    ))
}

/// The reply to a planned MULTI, unless its commands are to run here, one by one.
pub fn run_multi_elsewhere<'a, R: Copy + 'static>(
    guard: &mut CacheGuard<'_>,
    queued: impl Iterator<Item = Queued<'a, R>> + Clone,
    out: &Out<'_>,
) -> Result<Option<PendingReply>, Failure> {
    delegate::is_wanted(guard).then(|| hand_over(guard, queued, true, out)).transpose()
}

/// Hands a command over alone, even if it may block. Dropping the reply then cancels it.
pub fn run_elsewhere<R: Copy + 'static>(
    guard: &mut CacheGuard<'_>,
    queued: Queued<'_, R>,
    out: &Out<'_>,
) -> Result<PendingReply, Failure> {
    hand_over(guard, std::iter::once(queued), false, out)
}

#[cold]
fn hand_over<'a, R: Copy + 'static>(
    guard: &mut CacheGuard<'_>,
    queued: impl Iterator<Item = Queued<'a, R>> + Clone,
    is_multi: bool,
    out: &Out<'_>,
) -> Result<PendingReply, Failure> {
    let spell = |(command, args, region): Queued<'a, R>| {
        if command.name == foreign::NAME {
            // The table may have changed since the command was queued.
            return foreign::describe(guard, args)?.ok_or(Failure::new("unknown command"));
        }
        let mut words: Vec<_> = args.map(<[u8]>::to_vec).collect();
        (command.rewrite)(args, &mut words)?;
        let effects = command.key_uses(region, args).map(|used| used.effect);
        let keys = command
            .key_places(args)
            .zip(effects)
            .filter(|_| !command.is(flag::STAND_IN_KEY))
            .collect();
        let (is_write, may_block) = (command.role > Role::Reader, command.blocking.is_some());
        Ok(RedisCommand { words, keys, is_write, may_block })
    };
    let commands = queued.clone().map(spell).collect::<Result<Vec<_>, Failure>>()?;
    for ((row, _, region), RedisCommand { words, keys, is_write, .. }) in
        queued.clone().zip(&commands)
    {
        // A script may read any of its keys.
        if !is_write || row.operation == Operation::Script {
            tracking::note_reads(guard, region, keys.iter().map(|&(at, _)| &*words[at]), true);
        }
    }
    let (.., region) = queued.into_iter().next().expect("one of them has a key");
    let keys = &mut guard.transaction(region, Role::Reader)?;
    let replies = delegate::commands(keys, commands, is_multi, out.is_resp3)?;
    Ok(out.later(async { Ok(replies.await) }, move |replies, out| {
        let replies = match replies {
            Err(Refusal::Tier(error)) if error.0 == CROSS_SLOT => {
                return out.relayed_error(CROSS_SLOT);
            }
            replies => replies?,
        };
        if is_multi {
            out.array(replies.len());
        }
        for reply in replies {
            let (start, relayed) = (out.len(), relay(out, &reply));
            out.end(start, relayed);
        }
        Ok(())
    }))
}

/// The upstream has answered in the client's protocol. Even so, a RESP2 client never gets a type of RESP3.
fn relay(out: &mut Out<'_>, reply: &Response) -> Replied {
    match reply {
        Response::Nil => out.null(),
        Response::NilArray => out.null_array(),
        Response::Integer(number) => out.integer(*number),
        Response::Bytes(bytes) => out.bulk(bytes),
        Response::Status(text) => out.status(text),
        Response::Error(text) => out.relayed_error(text),
        Response::Array(items) => relay_all(out.array(items.len()), items),
        Response::Set(items) => relay_all(out.set(items.len()), items),
        Response::Map(pairs) => {
            relay_all(out.map(pairs.len()), pairs.iter().flat_map(|(key, value)| [key, value]))
        }
        Response::Boolean(is_true) if !out.is_resp3 => out.integer(*is_true),
        Response::Double(text) | Response::BigNumber(text) if !out.is_resp3 => out.bulk(text),
        Response::Verbatim(bytes) if !out.is_resp3 || bytes.len() > out.room() => {
            out.bulk(Response::verbatim_text(bytes))
        }
        Response::Boolean(is_true) => line(out, "#", if *is_true { b"t" } else { b"f" }),
        Response::Double(text) => line(out, ",", text),
        Response::BigNumber(text) => line(out, "(", text),
        Response::Verbatim(bytes) => line(out, &format!("={}\r\n", bytes.len()), bytes),
    }
}

fn relay_all<'r>(out: &mut Out<'_>, items: impl IntoIterator<Item = &'r Response>) -> Replied {
    items.into_iter().try_for_each(|item| relay(out, item))
}

fn line(out: &mut Out<'_>, head: &str, text: &[u8]) -> Replied {
    out.bytes().extend([head.as_bytes(), text, b"\r\n"].concat());
    Ok(())
}
