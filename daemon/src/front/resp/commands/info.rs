//! INFO: the daemon's report, under the names that Redis's tools look for.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;
use localcached_protocol::names::DEFAULT_REGION;

use super::prelude::*;
use crate::cache::{Interest, pubsub};
use crate::front::resp::call::only_region;
use crate::front::resp::monitor::{self, CommandCounts};
use crate::host::usage;
use crate::net::Limits;
use crate::report::{RegionReport, Report};

/// The release whose behaviour is followed. Clients choose their commands by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";

/// The text of a reply. Lines of a section that was not asked for are left out.
#[derive(Default)]
struct InfoText<'a> {
    text: String,
    /// The titles that were asked for, or `None` for all.
    wanted: Option<Args<'a>>,
    is_skipping: bool,
}

impl InfoText<'_> {
    fn section(&mut self, title: &str) -> &mut Self {
        let is_it = |name: &[u8]| name.eq_ignore_ascii_case(title.as_bytes());
        self.is_skipping = self.wanted.is_some_and(|mut names| !names.any(is_it));
        let gap = if self.text.is_empty() { "" } else { "\r\n" };
        self.line(format_args!("{gap}# {title}"))
    }

    fn add(&mut self, name: impl Display, value: impl Display) -> &mut Self {
        self.line(format_args!("{name}:{value}"))
    }

    fn add_bytes(&mut self, name: &str, bytes: usize) -> &mut Self {
        let for_people = ByteSize(bytes as u64).display().iec_short();
        self.add(name, bytes).add(format_args!("{name}_human"), for_people)
    }

    fn line(&mut self, line: impl Display) -> &mut Self {
        if !self.is_skipping {
            // Writing to a string cannot fail.
            let _ = write!(self.text, "{line}\r\n");
        }
        self
    }
}

pub(super) fn info(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let has = |names: &[&[u8]]| args.from(1).any(|name| names.contains(&&*Word::of(name)));
    let wanted =
        (args.len() > 1 && !has(&[b"all", b"default", b"everything"])).then(|| args.from(1));
    let mut text = InfoText { wanted, ..InfoText::default() };
    let (report, grant) = (call.client.services.report(call.guard), &call.guard.peer().grant);
    // A peer that is limited to regions is told nothing of the whole daemon.
    let limits = (!grant.is_limited()).then_some(&*call.client.permit.limits);

    server(&report, text.section("Server"));
    text.section("Clients")
        .add("connected_clients", report.connections.open)
        .add("maxclients", call.client.permit.limits.max_connections)
        .add("blocked_clients", call.guard.blocked().len())
        .add("tracking_clients", limits.map_or(0, |_| call.guard.hub().tracker_count()))
        .add("pubsub_clients", report.events.subscribers)
        .add("attached_readers", report.readers.attached);
    memory(&report, limits, text.section("Memory"));
    persistence(&report, text.section("Persistence"));
    stats(&report, limits, text.section("Stats"));
    if let Ok(patterns) = pubsub::glob_count(call.guard) {
        text.add("pubsub_channels", pubsub::channels(call.guard, Interest::Channel).count())
            .add("pubsub_patterns", patterns)
            .add("pubsubshard_channels", pubsub::channels(call.guard, Interest::Shard).count());
    }
    text.section("Replication").add("role", "master").add("connected_slaves", 0);
    upstream(&report, text.section("Upstream"));
    if limits.is_some() {
        processor(text.section("CPU"));
        if has(&[b"all", b"everything", b"commandstats"]) {
            commands(text.section("Commandstats"));
        }
        errors(text.section("Errorstats"));
    }
    text.section("Cluster").add("cluster_enabled", 0);
    regions(&report, text.section("Regions"));
    keyspace(&report, only_region(grant).unwrap_or(DEFAULT_REGION), text.section("Keyspace"));
    call.out.verbatim(&text.text)
}

/// CONFIG RESETSTAT. The daemon's own counters go on, since its other reports must never run backward.
pub(super) fn reset_counters(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    let (report, limits) = (call.client.services.report(call.guard), &*call.client.permit.limits);
    let baseline = counters(&report, Some(limits)).into_iter().collect();
    limits.traffic.peak_used_bytes.store(0, Relaxed);
    monitor::with(|monitor| (monitor.counts, monitor.baseline) = (Default::default(), baseline));
    call.out.ok()
}

pub(super) fn replinfo(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let mut info = InfoText::default();
    upstream(&call.client.services.report(call.guard), &mut info);
    call.out.verbatim(&info.text)
}

fn server(report: &Report, text: &mut InfoText<'_>) {
    text.add("redis_version", REDIS_VERSION)
        .add("redis_mode", "standalone")
        .add("localcached_version", &report.version)
        .add("os", "Linux")
        .add("arch_bits", usize::BITS)
        .add("process_id", std::process::id())
        .add("uptime_in_seconds", report.uptime_ms / 1000)
        .add("uptime_in_days", report.uptime_ms / 86_400_000);
}

fn memory(report: &Report, limits: Option<&Limits>, text: &mut InfoText<'_>) {
    let used = report.memory.used_bytes;
    text.add_bytes("used_memory", used)
        .add_bytes("maxmemory", report.memory.max_bytes)
        .add("maxmemory_policy", report.eviction.redis_policy());
    let Some(limits) = limits.filter(|_| !text.is_skipping) else { return };
    text.add_bytes(
        "used_memory_peak",
        limits.traffic.peak_used_bytes.fetch_max(used, Relaxed).max(used),
    );
    if let Some([resident, peak]) = usage::resident_bytes() {
        let ratio = resident as f64 / used.max(1) as f64;
        text.add_bytes("used_memory_rss", resident)
            .add_bytes("used_memory_rss_peak", peak)
            .add("mem_fragmentation_ratio", format_args!("{ratio:.2}"));
    }
    #[cfg(feature = "scripts")]
    if let Some((count, bytes)) = super::scripts::cache_size() {
        text.add_bytes("used_memory_scripts", bytes).add("number_of_cached_scripts", count);
    }
}

fn persistence(report: &Report, text: &mut InfoText<'_>) {
    text.add("loading", 0).add("disk_enabled", u8::from(report.disk.is_some()));
    if let Some(disk) = &report.disk {
        text.add("disk_durability", &disk.durability)
            .add("disk_status", if disk.failure.is_some() { "err" } else { "ok" })
            .add("disk_bytes", disk.bytes)
            .add("disk_queued_bytes", disk.queued_bytes)
            .add("keys_in_memory", disk.keys_in_memory);
    }
}

/// What has been counted since the daemon started.
fn counters(report: &Report, limits: Option<&Limits>) -> Vec<(&'static str, u64)> {
    let sum = |of: fn(&RegionReport) -> u64| report.regions.iter().map(of).sum::<u64>();
    let mut counters = vec![
        ("total_commands_processed", report.latency_ns.values().map(|it| it.count).sum()),
        ("rejected_connections", report.connections.refused),
        ("expired_keys", sum(|region| region.expired)),
        ("evicted_keys", sum(|region| region.evicted)),
        ("keyspace_hits", report.reads.hits),
        ("keyspace_misses", report.reads.misses),
        ("arena_hits", report.reads.arena_hits),
        ("arena_misses", report.reads.arena_misses),
    ];
    if let Some(Limits { traffic, .. }) = limits {
        counters.extend([
            ("total_connections_received", traffic.connections.load(Relaxed)),
            ("total_net_input_bytes", traffic.bytes_in.load(Relaxed)),
            ("total_net_output_bytes", traffic.bytes_out.load(Relaxed)),
        ]);
    }
    counters
}

fn stats(report: &Report, limits: Option<&Limits>, text: &mut InfoText<'_>) {
    for (name, count) in counters(report, limits) {
        let baseline = limits.and_then(|_| monitor::with(|it| it.baseline.get(name).copied()));
        text.add(name, count.saturating_sub(baseline.unwrap_or(0)));
    }
    let Some(limits) = limits else { return };
    let [requests, input, output] = limits.traffic.rates();
    text.add("instantaneous_ops_per_sec", requests.round())
        .add("instantaneous_input_kbps", format_args!("{:.2}", input / 1024.0))
        .add("instantaneous_output_kbps", format_args!("{:.2}", output / 1024.0))
        .add("total_error_replies", monitor::with(|it| it.counts.errors.values().sum::<u64>()));
}

fn processor(text: &mut InfoText<'_>) {
    if let Some([system, user]) = usage::processor_seconds() {
        text.add("used_cpu_sys", format_args!("{system:.6}"))
            .add("used_cpu_user", format_args!("{user:.6}"));
    }
}

fn commands(text: &mut InfoText<'_>) {
    for (name, counts) in monitor::with(|monitor| monitor.counts.by_name()) {
        let CommandCounts { calls, nanos, rejected, failed, .. } = counts;
        let (micros, mean) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
        text.line(format_args!(
            "cmdstat_{name}:calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
        ));
    }
}

fn errors(text: &mut InfoText<'_>) {
    monitor::with(|monitor| {
        for (code, count) in &monitor.counts.errors {
            text.line(format_args!("errorstat_{code}:count={count}"));
        }
    });
}

fn regions(report: &Report, text: &mut InfoText<'_>) {
    for RegionReport { name, keys, expiring_keys: expires, memory_bytes, .. } in &report.regions {
        text.line(format_args!(
            "region_{name}:keys={keys},expires={expires},memory={memory_bytes}"
        ));
    }
}

fn upstream(report: &Report, text: &mut InfoText<'_>) {
    text.add("upstream_enabled", u8::from(report.upstream.is_some()));
    if let Some(upstream) = &report.upstream {
        text.add("upstream_kind", &upstream.kind)
            .add("upstream_state", &upstream.state)
            .add("upstream_primaries", upstream.primaries.join(","))
            .add("upstream_failure", upstream.failure.as_deref().unwrap_or_default())
            .add("upstream_max_staleness_ms", upstream.max_staleness_ms)
            .add("upstream_fresh_for_ms", upstream.fresh_for_ms)
            .add("upstream_serves_stale", u8::from(upstream.serves_stale))
            .add("upstream_hit_ratio", format_args!("{:.4}", upstream.hit_ratio))
            .add("upstream_loads", upstream.loads)
            .add("upstream_loads_found", upstream.loads_found)
            .add("upstream_writes", upstream.writes)
            .add("upstream_invalidations", upstream.invalidations)
            .add("upstream_links", upstream.links);
    }
}

/// The regions that SELECT can reach, if they hold anything. SELECT 0 reaches `first`.
fn keyspace(report: &Report, first: &str, text: &mut InfoText<'_>) {
    let numbered = report.regions.iter().filter(|region| region.keys > 0).filter_map(|region| {
        let number =
            localcached_syntax::integer(region.name.as_bytes()).filter(|&number| number >= 0);
        Some((number.or((region.name == first).then_some(0))?, region))
    });
    for (number, region) in numbered.collect::<BTreeMap<_, _>>() {
        let (keys, expires) = (region.keys, region.expiring_keys);
        text.line(format_args!("db{number}:keys={keys},expires={expires},avg_ttl=0"));
    }
}
