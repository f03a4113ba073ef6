//! The commands that describe the daemon.

use std::time::SystemTime;

use super::info;
use super::manual::{COMMAND, help};
use super::prelude::*;
use crate::cache::{Caller, disk_admin};
use crate::command::keys::MEMORY_USAGE;
use crate::front::resp::call::Run;

pub(super) const COMMANDS: &[Row] = &[
    row("info", -1, Operation::Stats, info::info).flags(flag::COUNTS | flag::SLOW),
    row("compact", 1, Operation::Administer, compact).role(Role::Admin).flags(flag::NOT_IN_MULTI),
    row("replinfo", 1, Operation::Stats, info::replinfo).flags(flag::SLOW),
    row("time", 1, Operation::Ping, time),
    row("role", 1, Operation::Stats, role).flags(flag::NO_SCRIPT),
    row("memory", -2, Operation::Inspect, help).subcommands(MEMORY),
    COMMAND,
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

/// A primary with no replicas, as INFO says too.
fn role(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    call.out.array(3).key("master").integer(0)?;
    call.out.empty_array()
}
