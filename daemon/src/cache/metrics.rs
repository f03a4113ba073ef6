//! Counts and latencies of requests.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::report::Distribution;

/// Longer requests are counted as this long: a minute.
const MAX_LATENCY_NANOS: u64 = 60_000_000_000;

/// The kinds of request whose latency is kept apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Get,
    Set,
    Del,
    Expire,
    Increment,
    GetMany,
    SetMany,
    DelMany,
    Scan,
    DelPrefix,
    Flush,
    Subscribe,
    Attach,
    Stats,
    Ping,
    Malformed,
}

/// In the order of [`Operation`].
const NAMES: [&str; Operation::Malformed as usize + 1] = [
    "get",
    "set",
    "del",
    "expire",
    "increment",
    "get_many",
    "set_many",
    "del_many",
    "scan",
    "del_prefix",
    "flush",
    "subscribe",
    "attach",
    "stats",
    "ping",
    "malformed",
];

#[derive(Debug, Default)]
pub(super) struct Metrics {
    pub(super) socket_hits: u64,
    pub(super) socket_misses: u64,
    pub(super) invalid_keys: u64,
    latencies: [Series; NAMES.len()],
    batches: Series,
}

impl Metrics {
    #[inline]
    pub(super) fn count_read(&mut self, hit: bool) {
        *if hit { &mut self.socket_hits } else { &mut self.socket_misses } += 1;
    }

    #[inline]
    pub(super) fn record_latency(&mut self, operation: Operation, latency: Duration) {
        self.latencies[operation as usize].record(latency.as_nanos() as u64);
    }

    pub(super) fn record_batch(&mut self, requests: u64) {
        if requests > 0 {
            self.batches.record(requests);
        }
    }

    /// In nanoseconds, for the operations that have been seen.
    pub(super) fn latencies(&self) -> BTreeMap<String, Distribution> {
        let named = NAMES.iter().zip(&self.latencies);
        named.filter_map(|(name, series)| Some((name.to_string(), series.summary()?))).collect()
    }

    pub(super) fn batches(&self) -> Distribution {
        self.batches.summary().unwrap_or_default()
    }
}

/// A histogram that takes no memory until it is used.
#[derive(Debug, Default)]
struct Series(Option<Histogram<u64>>);

impl Series {
    #[inline]
    fn record(&mut self, value: u64) {
        let new = || Histogram::new_with_max(MAX_LATENCY_NANOS, 2).expect("the bounds are valid");
        self.0.get_or_insert_with(new).saturating_record(value);
    }

    fn summary(&self) -> Option<Distribution> {
        let histogram = self.0.as_ref()?;
        let at = |quantile| histogram.value_at_quantile(quantile);
        Some(Distribution {
            count: histogram.len(),
            mean: histogram.mean(),
            p50: at(0.5),
            p95: at(0.95),
            p99: at(0.99),
            p999: at(0.999),
            max: histogram.max(),
        })
    }
}
