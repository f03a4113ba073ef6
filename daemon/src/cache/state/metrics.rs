//! Counts and latencies of requests.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::report::Distribution;

/// Longer requests are counted as this long: a minute.
const MAX_LATENCY_NANOS: u64 = 60_000_000_000;

macro_rules! operations {
    ($($variant:ident $name:literal,)*) => {
        /// The kinds of request whose latency is kept apart.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation { $($variant,)* }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

operations! {
    Get "get",
    Set "set",
    Del "del",
    Expire "expire",
    Increment "increment",
    GetMany "get_many",
    SetMany "set_many",
    DelMany "del_many",
    Scan "scan",
    DelPrefix "del_prefix",
    Flush "flush",
    Subscribe "subscribe",
    Attach "attach",
    Stats "stats",
    Ping "ping",
    Malformed "malformed",
    Inspect "inspect",
    Copy "copy",
    HashGet "hash_get",
    HashSet "hash_set",
    List "list",
    Members "members",
    SortedSet "sorted_set",
    JsonGet "json_get",
    JsonSet "json_set",
    Search "search",
    Transaction "transaction",
    Publish "publish",
    Auth "auth",
    Connection "connection",
    Administer "administer",
    Lease "lease",
    Script "script",
}

/// Reads that the daemon answered. They are counted while the entry is borrowed.
#[derive(Debug, Default)]
pub struct Reads {
    pub hits: Cell<u64>,
    pub misses: Cell<u64>,
}

impl Reads {
    #[inline]
    pub fn count(&self, hit: bool) {
        if hit { &self.hits } else { &self.misses }.update(|count| count + 1);
    }
}

#[derive(Debug)]
pub struct Metrics {
    pub socket_reads: Reads,
    pub invalid_keys: u64,
    latencies: [Series; NAMES.len()],
    batches: Series,
}

impl Default for Metrics {
    fn default() -> Self {
        let (socket_reads, invalid_keys, batches) = Default::default();
        let latencies = std::array::from_fn(|_| Series::default());
        Self { socket_reads, invalid_keys, latencies, batches }
    }
}

impl Metrics {
    #[inline]
    pub fn record_latency(&mut self, operation: Operation, latency: Duration) {
        self.latencies[operation as usize].record(latency.as_nanos() as u64);
    }

    pub fn record_batch(&mut self, requests: u64) {
        if requests > 0 {
            self.batches.record(requests);
        }
    }

    pub fn request_count(&self) -> u64 {
        self.latencies.iter().filter_map(|series| series.0.as_ref()).map(Histogram::len).sum()
    }

    /// In nanoseconds, for the operations that have been seen.
    pub fn latencies(&self) -> BTreeMap<String, Distribution> {
        let named = NAMES.iter().zip(&self.latencies);
        named.filter_map(|(name, series)| Some((name.to_string(), series.summary()?))).collect()
    }

    /// In nanoseconds, for all operations together.
    pub fn all_latencies(&self) -> Histogram<u64> {
        let mut all = new_histogram();
        for histogram in self.latencies.iter().filter_map(|series| series.0.as_ref()) {
            all.add(histogram).expect("the bounds are the same");
        }
        all
    }

    pub fn batches(&self) -> Distribution {
        self.batches.summary().unwrap_or_default()
    }
}

/// A histogram that takes no memory until it is used.
#[derive(Debug, Default)]
struct Series(Option<Histogram<u64>>);

impl Series {
    #[inline]
    fn record(&mut self, value: u64) {
        self.0.get_or_insert_with(new_histogram).saturating_record(value);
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

pub fn new_histogram() -> Histogram<u64> {
    Histogram::new_with_max(MAX_LATENCY_NANOS, 2).expect("the bounds are valid")
}
