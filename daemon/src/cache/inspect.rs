//! Gathers the statistics.

use std::cmp::Reverse;

use localcached_protocol::reply::Stats;
use localcached_store as store;

use super::Turn;
use crate::report::{
    ClassReport, ConnectionsReport, EventsReport, IndexReport, MemoryReport, ReaderReport,
    ReadersReport, ReadsReport, RemovalsReport, Report,
};

/// The report lists this many readers: those with the most pins, and then the most hits.
const MAX_LISTED_READERS: usize = 64;

impl Turn<'_> {
    /// The headline numbers.
    pub fn stats(&self) -> Stats {
        let state = &self.state;
        Stats {
            uptime_ms: self.uptime_ms(),
            keys_count: state.store.key_count() as u64,
            approx_mem_bytes: state.store.used_bytes() as u64,
            evictions_total: state.store.counts().evicted(),
            pubsub_topics: state.hub.topics() as u64,
            events_published_total: state.hub.published,
            events_lagged_total: state.hub.dropped,
            invalid_key_total: state.metrics.invalid_keys,
            mem_pressure_bp: (state.pressure.level * 10_000.0).round() as u16,
        }
    }

    /// The extended report, to which the fronts contribute `connections`.
    pub fn report(&self, connections: ConnectionsReport) -> Report {
        let state = &self.state;
        let (arena, counts) = (state.store.report(), state.store.counts());
        Report {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_ms: self.uptime_ms(),
            keys: state.store.key_count(),
            memory: self.memory(&arena.memory),
            pressure: state.pressure.clone(),
            index: IndexReport {
                slots: arena.index.slots,
                entries: arena.index.entries,
                load: arena.index.entries as f64 / arena.index.slots as f64,
                probe_lengths: arena.index.probe_lengths.into(),
                resizes: arena.index.resizes,
                resizing: arena.index.resizing,
            },
            size_classes: arena.classes.iter().map(class).collect(),
            reads: ReadsReport {
                hits: arena.arena_hits.saturating_add(state.metrics.socket_hits),
                misses: arena.arena_misses.saturating_add(state.metrics.socket_misses),
                arena_hits: arena.arena_hits,
                arena_misses: arena.arena_misses,
                socket_hits: state.metrics.socket_hits,
                socket_misses: state.metrics.socket_misses,
            },
            removals: RemovalsReport {
                expired: counts.expired,
                evicted_for_memory: counts.evicted_for_memory,
                evicted_for_keys: counts.evicted_for_keys,
                evicted_for_pressure: counts.evicted_for_pressure,
            },
            readers: self.readers(arena.readers),
            events: EventsReport {
                subscribers: state.hub.subscribers(),
                topics: state.hub.topics(),
                published: state.hub.published,
                lagged: state.hub.dropped,
            },
            connections,
            invalid_keys: state.metrics.invalid_keys,
            latency_ns: state.metrics.latencies(),
            pipeline_batch: state.metrics.batches(),
        }
    }

    fn uptime_ms(&self) -> u64 {
        self.cache.0.started.elapsed().as_millis() as u64
    }

    fn memory(&self, memory: &store::MemoryReport) -> MemoryReport {
        let store = &self.state.store;
        MemoryReport {
            max_bytes: store.max_memory(),
            limit_bytes: store.limit(),
            used_bytes: store.used_bytes(),
            reserved_bytes: memory.reserved,
            resident_bytes: memory.resident,
            index_bytes: memory.index,
            slab_bytes: memory.slabs,
            spare_bytes: memory.spare,
            bookkeeping_bytes: memory.bookkeeping,
            pinned_dead_bytes: memory.pinned_dead,
            returned_bytes: memory.returned,
            compacted_items: store.counts().moved,
        }
    }

    fn readers(&self, mut readers: Vec<store::ReaderReport>) -> ReadersReport {
        readers.sort_unstable_by_key(|reader| Reverse((reader.pins, reader.hits)));
        let describe = |reader: &store::ReaderReport| {
            let peer = self.state.readers.get(&reader.id);
            ReaderReport {
                pid: peer.and_then(|peer| peer.pid),
                uid: peer.map(|peer| peer.uid),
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
}

fn class(class: &store::ClassReport) -> ClassReport {
    let store::ClassReport { chunk_bytes, slabs, slab_bytes, items, waste_bytes, evictions } =
        *class;
    ClassReport { chunk_bytes, slabs, slab_bytes, items, waste_bytes, evictions }
}
