//! INFO: the daemon's report, under the names that Redis's tools look for.

use std::fmt::{Display, Write};

use bytesize::ByteSize;
use localcached_protocol::names::DEFAULT_REGION;

use super::prelude::*;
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

    fn line(&mut self, line: impl Display) -> &mut Self {
        if !self.is_skipping {
            // Writing to a string cannot fail.
            let _ = write!(self.text, "{line}\r\n");
        }
        self
    }
}

pub(super) fn info(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let means_all = |name| matches!(&*Word::of(name), b"all" | b"default" | b"everything");
    let wanted = (args.len() > 1 && !args.from(1).any(means_all)).then(|| args.from(1));
    let mut info = InfoText { wanted, ..InfoText::default() };
    sections(&call.client.services.report(call.guard), call.guard.blocked().len(), &mut info);
    call.out.verbatim(&info.text)
}

pub(super) fn replinfo(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let mut info = InfoText::default();
    upstream(&call.client.services.report(call.guard), &mut info);
    call.out.verbatim(&info.text)
}

fn sections(report: &Report, blocked: usize, text: &mut InfoText<'_>) {
    text.section("Server")
        .add("redis_version", REDIS_VERSION)
        .add("redis_mode", "standalone")
        .add("localcached_version", &report.version)
        .add("arch_bits", usize::BITS)
        .add("process_id", std::process::id())
        .add("uptime_in_seconds", report.uptime_ms / 1000)
        .add("uptime_in_days", report.uptime_ms / 86_400_000);

    text.section("Clients")
        .add("connected_clients", report.connections.open)
        .add("blocked_clients", blocked)
        .add("pubsub_clients", report.events.subscribers)
        .add("attached_readers", report.readers.attached);

    text.section("Memory");
    for (name, bytes) in
        [("used_memory", report.memory.used_bytes), ("maxmemory", report.memory.max_bytes)]
    {
        let for_people = ByteSize(bytes as u64).display().iec_short();
        text.add(name, bytes).add(format_args!("{name}_human"), for_people);
    }
    text.add("maxmemory_policy", report.eviction.redis_policy());

    text.section("Persistence")
        .add("loading", 0)
        .add("disk_enabled", u8::from(report.disk.is_some()));
    if let Some(disk) = &report.disk {
        text.add("disk_durability", &disk.durability)
            .add("disk_status", if disk.failure.is_some() { "err" } else { "ok" })
            .add("disk_bytes", disk.bytes)
            .add("disk_queued_bytes", disk.queued_bytes)
            .add("keys_in_memory", disk.keys_in_memory);
    }

    let sum = |of: fn(&RegionReport) -> u64| report.regions.iter().map(of).sum::<u64>();
    text.section("Stats")
        .add("total_commands_processed", report.latency_ns.values().map(|it| it.count).sum::<u64>())
        .add("rejected_connections", report.connections.refused)
        .add("expired_keys", sum(|region| region.expired))
        .add("evicted_keys", sum(|region| region.evicted))
        .add("keyspace_hits", report.reads.hits)
        .add("keyspace_misses", report.reads.misses)
        .add("arena_hits", report.reads.arena_hits)
        .add("arena_misses", report.reads.arena_misses);

    text.section("Replication").add("role", "master").add("connected_slaves", 0);
    upstream(report, text.section("Upstream"));
    text.section("Cluster").add("cluster_enabled", 0);

    text.section("Regions");
    for RegionReport { name, keys, expiring_keys: expires, memory_bytes, .. } in &report.regions {
        text.line(format_args!(
            "region_{name}:keys={keys},expires={expires},memory={memory_bytes}"
        ));
    }
    keyspace(report, text.section("Keyspace"));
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

/// The regions that SELECT can reach, if they hold anything.
fn keyspace(report: &Report, text: &mut InfoText<'_>) {
    let numbered = report.regions.iter().filter(|region| region.keys > 0).filter_map(|region| {
        let name = if region.name == DEFAULT_REGION { "0" } else { &region.name };
        Some((localcached_syntax::integer(name.as_bytes()).filter(|&number| number >= 0)?, region))
    });
    for (number, region) in numbered.collect::<std::collections::BTreeMap<_, _>>() {
        let (keys, expires) = (region.keys, region.expiring_keys);
        text.line(format_args!("db{number}:keys={keys},expires={expires},avg_ttl=0"));
    }
}
