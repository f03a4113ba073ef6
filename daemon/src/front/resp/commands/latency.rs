//! SLOWLOG and LATENCY.

use super::manual::{bad_subcommand, help};
use super::prelude::*;
use crate::front::resp::monitor;

pub(super) const COMMANDS: &[Row] = &[
    row("slowlog", -2, Operation::Stats, help).subcommands(SLOWLOG),
    row("latency", -2, Operation::Stats, help).subcommands(LATENCY),
];

const SLOWLOG: &[Row] = &[
    row("slowlog|get", -2, Operation::Stats, slowlog_get).flags(flag::SLOW),
    row("slowlog|len", 2, Operation::Stats, slowlog_len),
    row("slowlog|reset", 2, Operation::Administer, slowlog_reset).flags(flag::CHANGES_SESSION),
    row("slowlog|help", 2, Operation::Stats, help),
];

const LATENCY: &[Row] = &[
    row("latency|latest", 2, Operation::Stats, latest).flags(flag::NO_SCRIPT),
    row("latency|history", 3, Operation::Stats, history).flags(flag::NO_SCRIPT),
    row("latency|histogram", -2, Operation::Stats, histogram).flags(flag::NO_SCRIPT | flag::SLOW),
    row("latency|reset", -2, Operation::Administer, reset)
        .flags(flag::NO_SCRIPT | flag::CHANGES_SESSION),
    row("latency|help", 2, Operation::Stats, help),
];

/// The one kind of event that the latency monitor has.
const EVENT: &str = "command";

/// The log holds keys and values of every region.
fn slowlog_get(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    let count = match args.get(2).map(localcached_syntax::integer) {
        _ if args.len() > 3 => return Err(bad_subcommand(args)),
        None => 10,
        Some(Some(count @ -1..)) => usize::try_from(count).unwrap_or(usize::MAX),
        Some(_) => return Err(Failure::new("count should be greater than or equal to -1")),
    };
    let out = &mut call.out;
    monitor::with(|monitor| {
        let mut entries = monitor.slow_log.entries().iter().take(count);
        out.array(entries.len());
        entries.try_for_each(|entry| {
            out.array(6);
            [entry.id, entry.unix_seconds, entry.micros]
                .into_iter()
                .try_for_each(|it| out.integer(it))?;
            out.bulks(entry.words.iter())?;
            out.text(&entry.origin.0).and(out.text(&entry.origin.1))
        })
    })
}

fn slowlog_len(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    call.out.integer(monitor::with(|monitor| monitor.slow_log.entries().len()))
}

fn slowlog_reset(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    monitor::with(|monitor| monitor.slow_log.clear());
    call.out.ok()
}

fn latest(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    call.require_everywhere(Role::Reader)?;
    let latest = monitor::with(|it| Some((*it.spikes.samples.back()?, it.spikes.longest_millis)));
    let Some(((second, millis), longest)) = latest else { return call.out.empty_array() };
    call.out.array(1).array(4).text(EVENT)?;
    [second, millis, longest].into_iter().try_for_each(|number| call.out.integer(number))
}

fn history(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Reader)?;
    if args.at(2) != EVENT.as_bytes() {
        return call.out.empty_array();
    }
    let samples = monitor::with(|monitor| monitor.spikes.samples.clone());
    call.out.array(samples.len());
    samples.into_iter().try_for_each(|(second, millis)| {
        call.out.array(2).integer(second)?;
        call.out.integer(millis)
    })
}

fn reset(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    let is_named = args.len() == 2 || args.from(2).any(|event| event == EVENT.as_bytes());
    call.out.integer(is_named && monitor::with(|monitor| monitor.spikes.clear()))
}

/// A command's name stands for its subcommands too.
fn histogram(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Reader)?;
    let mut commands = monitor::with(|monitor| monitor.counts.by_name());
    let wanted: foldhash::HashSet<_> = args.from(2).map(|name| Word::of(name).to_vec()).collect();
    commands.retain(|name, counts| {
        let names = [*name, name.split('|').next().unwrap_or_default()];
        counts.calls > 0
            && (wanted.is_empty() || names.iter().any(|name| wanted.contains(name.as_bytes())))
    });
    let out = call.out.map(commands.len());
    commands.into_iter().try_for_each(|(name, counts)| {
        let buckets = counts.histogram();
        out.key(name).map(2).key("calls").integer(counts.calls)?;
        out.key("histogram_usec").map(buckets.len());
        buckets.into_iter().try_for_each(|(end, calls)| out.integer(end).and(out.integer(calls)))
    })
}
