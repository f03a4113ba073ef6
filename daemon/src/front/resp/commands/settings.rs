//! The settings of Redis that have a true answer here, and how those that may change are changed.

use super::prelude::*;
use crate::cache::eviction::{self, Eviction};
use crate::cache::{EventClasses, MAX_REGIONS, notifications};
use crate::front::resp::monitor;
use crate::report::Report;

/// A row of the table.
pub(super) struct Setting {
    pub(super) name: &'static str,
    /// The report is the one that the peer may see.
    pub(super) get: Get,
    /// `None` if it is fixed while the daemon runs.
    pub(super) prepare: Option<Prepare>,
}

type Get = fn(&RespCall<'_, '_>, &Report) -> String;
/// Checks a value, and changes nothing yet. The peer is an admin of the whole daemon.
pub(super) type Prepare = fn(&RespCall<'_, '_>, &[u8]) -> Prepared;
/// A change that cannot fail, or why the value is refused.
type Prepared = Result<Box<dyn FnOnce(&mut RespCall<'_, '_>)>, String>;

pub(super) const SETTINGS: &[Setting] = &[
    fixed("appendonly", |_, report| if report.disk.is_some() { "yes" } else { "no" }.into()),
    #[cfg(feature = "scripts")]
    busy_threshold("busy-reply-threshold"),
    fixed("cluster-enabled", |_, _| "no".into()),
    fixed("databases", |_, _| MAX_REGIONS.to_string()),
    changeable(
        "latency-monitor-threshold",
        |_, _| monitor::with(|it| it.spikes.threshold_millis.to_string()),
        |_, value| {
            let millis = at_least(0, value)?.unsigned_abs();
            change(move |_| monitor::with(|it| it.spikes.threshold_millis = millis))
        },
    ),
    #[cfg(feature = "scripts")]
    busy_threshold("lua-time-limit"),
    fixed("maxclients", |call, _| call.client.permit.limits.max_connections.to_string()),
    changeable("maxmemory", |_, report| report.memory.max_bytes.to_string(), max_memory),
    changeable("maxmemory-policy", |_, report| report.eviction.redis_policy().into(), policy),
    changeable(
        "notify-keyspace-events",
        |call, _| notifications::classes(call.guard).to_string(),
        event_classes,
    ),
    fixed("proto-max-bulk-len", |call, _| call.client.permit.limits.max_frame.to_string()),
    fixed("save", |_, _| String::new()),
    changeable(
        "slowlog-log-slower-than",
        |_, _| monitor::with(|it| it.slow_log.threshold_micros.to_string()),
        |_, value| {
            let micros = at_least(-1, value)?;
            change(move |_| monitor::with(|it| it.slow_log.threshold_micros = micros))
        },
    ),
    changeable(
        "slowlog-max-len",
        |_, _| monitor::with(|it| it.slow_log.max_len().to_string()),
        |_, value| {
            let len = usize::try_from(at_least(0, value)?).unwrap_or(usize::MAX);
            change(move |_| monitor::with(|it| it.slow_log.set_max_len(len)))
        },
    ),
    fixed("timeout", |_, _| "0".into()),
];

const fn fixed(name: &'static str, get: Get) -> Setting {
    Setting { name, get, prepare: None }
}

const fn changeable(name: &'static str, get: Get, prepare: Prepare) -> Setting {
    Setting { name, get, prepare: Some(prepare) }
}

fn change(apply: impl FnOnce(&mut RespCall<'_, '_>) + 'static) -> Prepared {
    Ok(Box::new(apply))
}

/// Redis has two names for it.
#[cfg(feature = "scripts")]
const fn busy_threshold(name: &'static str) -> Setting {
    changeable(
        name,
        |_, _| super::scripts::busy_threshold().as_millis().to_string(),
        |_, value| {
            let threshold = std::time::Duration::from_millis(at_least(0, value)?.unsigned_abs());
            change(move |_| super::scripts::set_busy_threshold(threshold))
        },
    )
}

fn max_memory(call: &RespCall<'_, '_>, value: &[u8]) -> Prepared {
    let bytes = memory_bytes(value).ok_or("argument must be a memory value")?;
    let budget = eviction::Budget::checked(call.guard, bytes).map_err(|it| it.to_string())?;
    change(move |call| eviction::set_budget(call.guard, budget))
}

fn policy(_: &RespCall<'_, '_>, value: &[u8]) -> Prepared {
    let mode = Eviction::from_redis_policy(value).ok_or(
        "argument(s) must be one of the following: volatile-lru, volatile-lfu, volatile-random, volatile-ttl, allkeys-lru, allkeys-lfu, allkeys-random, noeviction",
    )?;
    change(move |call| eviction::set_mode(call.guard, mode))
}

fn event_classes(call: &RespCall<'_, '_>, value: &[u8]) -> Prepared {
    let classes: EventClasses = String::from_utf8_lossy(value).parse()?;
    notifications::check_classes(call.guard, classes).map_err(|it| it.to_string())?;
    change(move |call| notifications::set_classes(call.guard, classes))
}

fn at_least(least: i64, value: &[u8]) -> Result<i64, String> {
    match localcached_syntax::integer(value) {
        Some(number) if number >= least => Ok(number),
        Some(_) => Err(format!("argument must be between {least} and {} inclusive", i64::MAX)),
        None => Err("argument couldn't be parsed into an integer".into()),
    }
}

/// A size in Redis's units, in which `1k` is 1000 and `1kb` is 1024.
fn memory_bytes(value: &[u8]) -> Option<usize> {
    let (digits, unit) = value.split_at(value.iter().take_while(|it| it.is_ascii_digit()).count());
    let unit = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    str::from_utf8(digits).ok()?.parse::<usize>().ok()?.checked_mul(unit)
}
