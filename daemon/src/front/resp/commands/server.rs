//! The commands that describe the daemon.

use std::time::SystemTime;

use localcached_syntax::Glob;

use super::info;
use super::manual::{COMMAND, help};
use super::prelude::*;
use crate::cache::{Caller, MAX_REGIONS, disk_admin};
use crate::command::keys::MEMORY_USAGE;
use crate::front::resp::call::Run;

pub(super) const COMMANDS: &[Row] = &[
    row("info", -1, Operation::Stats, info::info).flags(flag::COUNTS | flag::SLOW),
    row("compact", 1, Operation::Administer, compact).role(Role::Admin).flags(flag::NOT_IN_MULTI),
    row("replinfo", 1, Operation::Stats, info::replinfo).flags(flag::SLOW),
    row("time", 1, Operation::Ping, time),
    row("config", -2, Operation::Stats, help).subcommands(CONFIG),
    row("memory", -2, Operation::Inspect, help).subcommands(MEMORY),
    COMMAND,
];

const CONFIG: &[Row] = &[
    row("config|get", -3, Operation::Stats, config_get).flags(flag::SLOW | flag::NO_SCRIPT),
    row("config|help", 2, Operation::Stats, help),
];

const MEMORY: &[Row] = &[
    MEMORY_USAGE.running(Run::Keys(MEMORY_USAGE.run)),
    row("memory|help", 2, Operation::Inspect, help),
];

fn compact(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let compacting = disk_admin::compact(Caller::of(call.guard));
    call.defer(async { Ok(compacting.await?) }, |(), out| out.ok())
}

fn time(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    call.out.bulks([now.as_secs(), now.subsec_micros().into()].iter().map(u64::to_string))
}

/// The settings of Redis that have a true answer here.
fn config_get(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let limits = &call.client.permit.limits;
    let report = call.client.services.report(call.guard);
    let settings = [
        ("appendonly", if report.disk.is_some() { "yes" } else { "no" }.to_owned()),
        ("cluster-enabled", "no".into()),
        ("databases", MAX_REGIONS.to_string()),
        ("maxclients", limits.max_connections.to_string()),
        ("maxmemory", report.memory.max_bytes.to_string()),
        ("maxmemory-policy", report.eviction.redis_policy().into()),
        ("notify-keyspace-events", String::new()),
        ("proto-max-bulk-len", limits.max_frame.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let mut is_wanted = settings.each_ref().map(|_| false);
    for pattern in args.from(2) {
        let glob = Glob::new(&pattern.to_ascii_lowercase())?;
        for (is_wanted, (name, _)) in is_wanted.iter_mut().zip(&settings) {
            *is_wanted |= glob.matches(name.as_bytes());
        }
    }
    let wanted = settings.iter().zip(is_wanted).filter(|(_, is_wanted)| *is_wanted);
    call.out.map(wanted.clone().count());
    wanted.into_iter().try_for_each(|((name, value), _)| call.out.key(name).text(value))
}
