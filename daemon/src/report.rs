//! The extended STATS report. Its JSON is an interface: fields may be added, but none may be renamed,
//! removed or given another meaning. `docs/operators/statistics.md` describes each.

use std::collections::BTreeMap;

pub use localcached_store::{
    ClassReport, Counts as RemovalsReport, Eviction, IndexReport, MemoryReport,
};
use serde::{Deserialize, Serialize};

/// Missing fields read as zero, so that this build can show an older daemon's report.
macro_rules! sections {
    ($(struct $name:ident { $($field:ident: $type:ty,)* })*) => {$(
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct $name { $(pub $field: $type,)* }
    )*};
}

sections! {
    struct Report {
        version: String,
        uptime_ms: u64,
        keys: usize,
        eviction: Eviction,
        memory: MemoryReport,
        pressure: PressureReport,
        index: IndexReport,
        size_classes: Vec<ClassReport>,
        reads: ReadsReport,
        removals: RemovalsReport,
        readers: ReadersReport,
        events: EventsReport,
        leases: LeasesReport,
        connections: ConnectionsReport,
        invalid_keys: u64,
        latency_ns: BTreeMap<String, Distribution>,
        pipeline_batch: Distribution,
        regions: Vec<RegionReport>,
        sinks: Vec<SinkReport>,
        disk: Option<DiskReport>,
        upstream: Option<UpstreamReport>,
    }

    struct UpstreamReport {
        kind: String,
        state: String,
        primaries: Vec<String>,
        failure: Option<String>,
        max_staleness_ms: u64,
        fresh_for_ms: u64,
        serves_stale: bool,
        hit_ratio: f64,
        loads: u64,
        loads_found: u64,
        writes: u64,
        invalidations: u64,
        links: u64,
    }

    struct SinkReport {
        name: String,
        regions: Option<Vec<String>>,
        queued: usize,
        queued_bytes: usize,
        delivered: u64,
        dropped: u64,
        failure: Option<String>,
    }

    struct DiskReport {
        durability: String,
        failure: Option<String>,
        keys_in_memory: usize,
        queued_bytes: usize,
        bytes: u64,
        commits: u64,
        loads: u64,
        loads_found: u64,
        filter_bytes: usize,
        expired: u64,
    }

    struct RegionReport {
        name: String,
        description: String,
        default_ttl_ms: Option<u64>,
        keys: u64,
        expiring_keys: u64,
        memory_bytes: u64,
        socket_hits: u64,
        socket_misses: u64,
        writes: u64,
        deletes: u64,
        expired: u64,
        evicted: u64,
    }

    struct PressureReport {
        level: f64,
        source: String,
        state: String,
        hot: f64,
        cool: f64,
    }

    struct ReadsReport {
        hits: u64,
        misses: u64,
        arena_hits: u64,
        arena_misses: u64,
        socket_hits: u64,
        socket_misses: u64,
    }

    struct ReadersReport {
        attached: usize,
        pins: usize,
        list: Vec<ReaderReport>,
    }

    struct ReaderReport {
        pid: Option<u32>,
        uid: Option<u32>,
        threads: usize,
        pins: usize,
        hits: u64,
        misses: u64,
    }

    struct EventsReport {
        subscribers: usize,
        topics: usize,
        published: u64,
        lagged: u64,
    }

    struct LeasesReport {
        held: usize,
        granted: u64,
        waits: u64,
        timed_out: u64,
        refused: u64,
    }

    struct ConnectionsReport {
        open: usize,
        refused: u64,
        buffered_bytes: usize,
    }

    struct Distribution {
        count: u64,
        mean: f64,
        p50: u64,
        p95: u64,
        p99: u64,
        p999: u64,
        max: u64,
    }
}
