//! What is kept about the commands that have run: their `counts`, the `slow_log` and the `spikes` of latency.

mod counts;
mod slow_log;
mod spikes;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use localcached_syntax::Args;

pub(super) use self::counts::CommandCounts;
use self::counts::Counts;
use self::slow_log::SlowLog;
use self::spikes::Spikes;
use super::clients::Registration;

#[derive(Default)]
pub(super) struct Monitor {
    pub(super) counts: Counts,
    pub(super) slow_log: SlowLog,
    pub(super) spikes: Spikes,
    /// The daemon's own counters at the last CONFIG RESETSTAT, by their names in INFO.
    pub(super) baseline: BTreeMap<&'static str, u64>,
}

thread_local! {
    /// One thread serves all connections, so a request needs no lock for it.
    static MONITOR: RefCell<Monitor> = RefCell::default();
}

/// `work` must not run a command.
#[inline]
pub(super) fn with<T>(work: impl FnOnce(&mut Monitor) -> T) -> T {
    MONITOR.with_borrow_mut(work)
}

/// Records a command that has run.
#[inline]
pub(super) fn record(
    (name, args): (&'static str, Args<'_>),
    elapsed: Duration,
    has_failed: bool,
    client: &Registration,
) {
    let nanos = elapsed.as_nanos() as u64;
    with(|monitor| {
        monitor.counts.of(name).add_call(nanos, has_failed);
        let (micros, millis) = (nanos / 1000, nanos / 1_000_000);
        // The commands of a transaction are logged one by one.
        if monitor.slow_log.wants(micros) && name != "exec" {
            let origin = client.edit(|info| (info.address.clone(), info.name.clone()));
            monitor.slow_log.add(unix_seconds(), micros, (name, args), has_failed, origin);
        }
        if monitor.spikes.wants(millis) {
            monitor.spikes.add(unix_seconds(), millis);
        }
    });
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
