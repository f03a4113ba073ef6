//! Publish and subscribe. The cache's own topics are channels too.

use localcached_syntax::Glob;

use super::manual::help;
use super::prelude::*;
use super::tracking;
use crate::cache::{EventKind, Interest, Notice, pubsub};

const SUBSCRIBING: u32 =
    flag::WHILE_SUBSCRIBED | flag::NOT_IN_MULTI | flag::CHANGES_PUSHES | flag::SLOW;

pub(super) const COMMANDS: &[Row] = &[
    row("subscribe", -2, Operation::Subscribe, subscribe).flags(SUBSCRIBING),
    row("psubscribe", -2, Operation::Subscribe, subscribe).flags(SUBSCRIBING),
    row("ssubscribe", -2, Operation::Subscribe, subscribe).flags(SUBSCRIBING),
    row("unsubscribe", -1, Operation::Subscribe, unsubscribe).flags(SUBSCRIBING),
    row("punsubscribe", -1, Operation::Subscribe, unsubscribe).flags(SUBSCRIBING),
    row("sunsubscribe", -1, Operation::Subscribe, unsubscribe).flags(SUBSCRIBING),
    row("publish", 3, Operation::Publish, publish).role(Role::Writer),
    row("spublish", 3, Operation::Publish, publish).role(Role::Writer),
    row("pubsub", -2, Operation::Stats, help).subcommands(PUBSUB),
];

const PUBSUB: &[Row] = &[
    row("pubsub|channels", -2, Operation::Stats, channels).flags(flag::SLOW),
    row("pubsub|numsub", -2, Operation::Stats, numsub),
    row("pubsub|shardchannels", -2, Operation::Stats, channels).flags(flag::SLOW),
    row("pubsub|shardnumsub", -2, Operation::Stats, numsub),
    row("pubsub|numpat", 2, Operation::Stats, |call, _| {
        call.out.integer(pubsub::glob_count(call.guard)?)
    }),
    row("pubsub|help", 2, Operation::Stats, help),
];

/// False if messages were lost, which Redis clients learn only from losing the connection.
pub(in crate::front::resp) fn push(out: &mut Out<'_>, notice: &Notice) -> bool {
    let Notice::Event(event) = notice else {
        tracing::debug!("closing a subscriber that fell too far behind");
        return false;
    };
    let prefix: &[u8] = match event.kind {
        EventKind::TableChanged => b"table_changed ",
        EventKind::Invalidate => b"invalidate ",
        EventKind::Lagged => b"lagged",
        EventKind::Message | EventKind::ShardMessage => b"",
        EventKind::Tracking(what) => {
            return tracking::push(out, what, &event.key, event.is_message).is_ok();
        }
    };
    let started = match &event.glob {
        Some(glob) => out.push(4).key("pmessage").text(glob),
        None if event.kind == EventKind::ShardMessage => out.push(3).text("smessage"),
        None => out.push(3).text("message"),
    };
    started.and(out.text(&event.topic)).and(out.text([prefix, &event.key].concat())).is_ok()
}

/// The kind of name that a command or subcommand takes.
fn interest(command: &[u8]) -> Interest {
    match &*Word::of(command) {
        b"psubscribe" | b"punsubscribe" => Interest::Glob,
        b"ssubscribe" | b"sunsubscribe" | b"spublish" | b"shardchannels" | b"shardnumsub" => {
            Interest::Shard
        }
        _ => Interest::Channel,
    }
}

fn subscribe(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let interest = interest(args.at(0));
    args.from(1).try_for_each(|name| pubsub::check(call.guard, interest, name))?;
    call.client.subscriber = Some(call.session.subscriber_id());
    // Each name has a reply of its own, so one that meets a limit does not undo the others.
    for name in args.from(1) {
        let start = call.out.len();
        let added = pubsub::subscribe(call.guard, &mut call.client.subscriber, interest, name);
        let replied = added.map_err(Failure::from).and_then(|()| confirm(call, args, Some(name)));
        call.out.end(start, replied);
    }
    Ok(())
}

fn unsubscribe(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let (subscriber, interest) = (call.client.subscriber, interest(args.at(0)));
    let all = call.guard.hub().subscriptions(subscriber, interest).filter(|_| args.len() == 1);
    let all: Vec<_> = all.cloned().collect();
    if args.len() == 1 && all.is_empty() {
        return confirm(call, args, None);
    }
    let confirmed = all.iter().map(|name| &**name).chain(args.from(1)).try_for_each(|name| {
        call.guard.hub_mut().unsubscribe(subscriber, interest, name);
        confirm(call, args, Some(name))
    });
    call.guard.hub_mut().drop_unwanted(subscriber);
    confirmed
}

fn confirm(call: &mut RespCall<'_, '_>, args: Args<'_>, name: Option<&[u8]>) -> Replied {
    call.out.push(3).text(&*Word::of(args.at(0)))?;
    match name {
        Some(name) => call.out.text(name),
        None => call.out.null(),
    }?;
    call.out.integer(call.subscription_count(match interest(args.at(0)) {
        Interest::Shard => &[Interest::Shard],
        _ => &[Interest::Channel, Interest::Glob],
    }))
}

fn publish(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.out.integer(pubsub::send_message(
        call.guard,
        interest(args.at(0)),
        args.at(1),
        args.at(2),
    )?)
}

fn channels(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    if args.len() > 3 {
        return Err(super::manual::bad_subcommand(args));
    }
    let glob = args.get(2).map(Glob::new).transpose()?;
    let is_wanted = |name: &[u8]| glob.as_ref().is_none_or(|glob| glob.matches(name));
    let names: Vec<_> =
        pubsub::channels(call.guard, interest(args.at(1))).filter(|name| is_wanted(name)).collect();
    call.out.bulks(names.iter())
}

fn numsub(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.out.array(2 * (args.len() - 2));
    args.from(2).try_for_each(|name| {
        call.out.bulk(name)?;
        call.out.integer(pubsub::subscribers_of(call.guard, interest(args.at(1)), name)?)
    })
}
