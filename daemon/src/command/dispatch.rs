//! Runs a command here, or hands it to an upstream that can run it, and passes that one's reply back.

use localcached_syntax::Args;

use super::failure::{Failure, Replied};
use super::out::Out;
use super::table::{Command, Handler, flag};
use crate::cache::{
    CacheGuard, Delegation, KeyUse, Need, PendingReply, RedisCommand, Response, Role, delegate,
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
    handler(&mut guard.transaction(region, command.role)?, args, out).map(|()| None)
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

#[cold]
fn hand_over<'a, R: Copy + 'static>(
    guard: &mut CacheGuard<'_>,
    queued: impl Iterator<Item = Queued<'a, R>> + Clone,
    is_multi: bool,
    out: &Out<'_>,
) -> Result<PendingReply, Failure> {
    let spell = |(command, args, region): Queued<'a, R>| {
        let mut words: Vec<_> = args.map(<[u8]>::to_vec).collect();
        (command.rewrite)(args, &mut words)?;
        let effects = command.key_uses(region, args).map(|used| used.effect);
        Ok(RedisCommand { words, keys: command.key_places(args).zip(effects).collect() })
    };
    let commands = queued.clone().map(spell).collect::<Result<_, Failure>>()?;
    let flattens: Vec<_> =
        queued.clone().map(|(command, ..)| command.is(flag::PAIRS) && !out.is_resp3).collect();
    let (.., region) = queued.into_iter().next().expect("one of them has a key");
    let replies = delegate::commands(&mut guard.transaction(region, Role::Reader)?, commands)?;
    Ok(out.later(async { Ok(replies.await?) }, move |replies, out| {
        if is_multi {
            out.array(replies.len());
        }
        for (reply, flattens) in replies.into_iter().zip(flattens) {
            let (start, relayed) =
                (out.len(), relay(out, &if flattens { flattened(reply) } else { reply }));
            out.end(start, relayed);
        }
        Ok(())
    }))
}

/// The upstream speaks RESP3, which nests a field with its value.
fn flattened(reply: Response) -> Response {
    let Response::Array(pairs) = reply else { return reply };
    let items = |pair| if let Response::Array(items) = pair { items } else { vec![pair] };
    Response::Array(pairs.into_iter().flat_map(items).collect())
}

fn relay(out: &mut Out<'_>, reply: &Response) -> Replied {
    match reply {
        Response::Nil => out.null(),
        Response::Integer(number) => out.integer(*number),
        Response::Bytes(bytes) => out.bulk(bytes),
        Response::Status(text) => out.status(text),
        Response::Error(text) => out.relayed_error(text),
        Response::Array(items) => {
            out.array(items.len());
            items.iter().try_for_each(|item| relay(out, item))
        }
        Response::Map(pairs) => {
            out.map(pairs.len());
            pairs
                .iter()
                .try_for_each(|(key, value)| relay(out, key).and_then(|()| relay(out, value)))
        }
    }
}
