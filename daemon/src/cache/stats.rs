//! Gathers the statistics. A peer that is limited to some regions is told of those alone, and gets zero for
//! the rest.

use std::cmp::Reverse;

use hdrhistogram::Histogram;
use localcached_protocol::reply::Stats;
use localcached_store::{self as store, Region, Version};

use super::guard::CacheGuard;
use super::state::new_histogram;
use crate::model::{Result, Role};
use crate::report::{
    ConnectionsReport, EventsReport, MemoryReport, ReaderReport, ReadersReport, ReadsReport,
    RegionReport, Report,
};

/// The report lists this many readers: those with the most pins, and then the most hits.
const MAX_LISTED_READERS: usize = 64;
/// One step of a count looks at this many stretches of the index, of a few keys each.
const COUNTED_STRETCHES: usize = 256;

/// The headline numbers.
pub fn headline(guard: &CacheGuard<'_>) -> Stats {
    if guard.peer.grant.is_limited() {
        let report = limited_report(guard);
        return Stats {
            uptime_ms: report.uptime_ms,
            keys_count: report.keys as u64,
            approx_mem_bytes: report.memory.used_bytes as u64,
            evictions_total: report.regions.iter().map(|region| region.evicted).sum(),
            ..Stats::default()
        };
    }
    let state = &guard.state;
    Stats {
        uptime_ms: uptime_ms(guard),
        keys_count: key_count(guard),
        approx_mem_bytes: state.store.used_bytes() as u64,
        evictions_total: state.store.counts().evicted(),
        pubsub_topics: state.hub.topics() as u64,
        events_published_total: state.hub.published,
        events_lagged_total: state.hub.dropped,
        invalid_key_total: state.metrics.invalid_keys,
        mem_pressure_bp: (state.pressure.level * 10_000.0).round() as u16,
    }
}

/// A region's settings and numbers, or `None` if there is no such region.
pub fn region(guard: &CacheGuard<'_>, name: &str) -> Result<Option<RegionReport>> {
    guard.peer.grant.require_in(name, Role::Reader)?;
    Ok(guard.state.regions.find(name).map(|number| describe(guard, number)))
}

/// The latency of every request so far, in nanoseconds.
pub fn latencies(guard: &CacheGuard<'_>) -> Histogram<u64> {
    if guard.peer.grant.is_limited() {
        return new_histogram();
    }
    guard.state.metrics.all_latencies()
}

/// The extended report, to which the fronts contribute `connections`.
pub fn report(guard: &CacheGuard<'_>, connections: ConnectionsReport) -> Report {
    if guard.peer.grant.is_limited() {
        return limited_report(guard);
    }
    let state = &guard.state;
    let arena = state.store.report();
    let reads = &state.metrics.socket_reads;
    let (socket_hits, socket_misses) = (reads.hits.get(), reads.misses.get());
    let mut report = Report {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_ms: uptime_ms(guard),
        keys: key_count(guard) as usize,
        eviction: state.store.eviction(),
        memory: arena.memory,
        pressure: state.pressure.clone(),
        index: arena.index,
        size_classes: arena.classes,
        reads: ReadsReport {
            hits: arena.arena_hits.saturating_add(socket_hits),
            misses: arena.arena_misses.saturating_add(socket_misses),
            arena_hits: arena.arena_hits,
            arena_misses: arena.arena_misses,
            socket_hits,
            socket_misses,
        },
        removals: state.store.counts(),
        readers: readers(guard, arena.readers),
        events: EventsReport {
            subscribers: state.hub.subscribers(),
            topics: state.hub.topics(),
            published: state.hub.published,
            lagged: state.hub.dropped,
        },
        leases: state.leases.report(),
        connections,
        invalid_keys: state.metrics.invalid_keys,
        latency_ns: state.metrics.latencies(),
        pipeline_batch: state.metrics.batches(),
        regions: guard.visible_regions().map(|number| describe(guard, number)).collect(),
        sinks: state.sinks.report(),
        disk: None,
        upstream: None,
    };
    state.backing.as_ref().inspect(|backing| backing.report(&state.store, &mut report, guard.now));
    report
}

/// Whether what is evicted is still on a disk.
pub fn keeps_on_disk(guard: &CacheGuard<'_>) -> bool {
    guard.state.durable().is_some()
}

/// How many of the region's entries have been evicted. The copies of an upstream's keys do not count.
pub fn evictions(guard: &CacheGuard<'_>, name: &str) -> u64 {
    let number = guard.state.regions.find(name).filter(|_| guard.state.coherence().is_none());
    number.map_or(0, |number| guard.state.store.region_counts(number).evicted)
}

/// One step of counting the region's entries in the arena that are newer than `version`. Gives how many it met
/// and the next cursor, which is zero at the start and at the end.
pub fn count_newer(
    guard: &CacheGuard<'_>,
    name: &str,
    version: Version,
    mut cursor: u64,
) -> (u64, u64) {
    let Some(number) = guard.state.regions.find(name) else { return (0, 0) };
    let mut count = 0;
    for _ in 0..COUNTED_STRETCHES {
        cursor = guard.state.store.scan(number, cursor, guard.now, |_, entry| {
            count += u64::from(entry.version > version)
        });
        if cursor == 0 {
            break;
        }
    }
    (count, cursor)
}

fn limited_report(guard: &CacheGuard<'_>) -> Report {
    let regions: Vec<_> = guard.visible_regions().map(|number| describe(guard, number)).collect();
    let sum = |of: fn(&RegionReport) -> u64| regions.iter().map(of).sum::<u64>();
    let (hits, misses) = (sum(|region| region.socket_hits), sum(|region| region.socket_misses));
    Report {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_ms: uptime_ms(guard),
        keys: sum(|region| region.keys) as usize,
        eviction: guard.state.store.eviction(),
        memory: MemoryReport {
            used_bytes: sum(|region| region.memory_bytes) as usize,
            ..MemoryReport::default()
        },
        reads: ReadsReport {
            hits,
            misses,
            socket_hits: hits,
            socket_misses: misses,
            ..ReadsReport::default()
        },
        regions,
        ..Report::default()
    }
}

fn describe(guard: &CacheGuard<'_>, number: Region) -> RegionReport {
    let (region, counts) = (&guard.state.regions[number], guard.state.store.region_counts(number));
    let key_counts = guard.state.key_counts(number);
    RegionReport {
        name: region.record.name.to_string(),
        description: region.record.description.clone(),
        default_ttl_ms: region.record.default_ttl.map(|ttl| ttl.as_millis() as u64),
        keys: key_counts.keys,
        expiring_keys: key_counts.expiring,
        memory_bytes: counts.bytes as u64,
        socket_hits: region.reads.hits.get(),
        socket_misses: region.reads.misses.get(),
        writes: region.writes,
        deletes: region.deletes,
        expired: counts.expired,
        evicted: counts.evicted,
    }
}

fn key_count(guard: &CacheGuard<'_>) -> u64 {
    guard.state.regions.numbers().map(|number| guard.state.key_counts(number).keys).sum()
}

fn uptime_ms(guard: &CacheGuard<'_>) -> u64 {
    guard.cache.0.started.elapsed().as_millis() as u64
}

fn readers(guard: &CacheGuard<'_>, mut readers: Vec<store::ReaderReport>) -> ReadersReport {
    readers.sort_unstable_by_key(|reader| Reverse((reader.pins, reader.hits)));
    let describe = |reader: &store::ReaderReport| {
        let peer = guard.state.readers.get(&reader.id);
        ReaderReport {
            pid: peer.and_then(|peer| peer.pid),
            uid: peer.and_then(|peer| peer.uid),
            threads: reader.threads,
            pins: reader.pins,
            hits: reader.hits,
            misses: reader.misses,
        }
    };
    ReadersReport {
        attached: readers.len(),
        pins: readers.iter().map(|reader| reader.pins).sum(),
        list: readers.iter().take(MAX_LISTED_READERS).map(describe).collect(),
    }
}
