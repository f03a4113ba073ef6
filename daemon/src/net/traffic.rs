//! How much the connections have carried, and how fast lately.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use crate::cache::{Cache, CacheGuard, Grant, Peer};
use crate::lock::lock;

/// Rates are over the time that these samples span, which is 1.6 seconds as in Redis.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(200);
const SAMPLES: usize = 9;

/// The counts only grow. The bytes are those of the protocols, without TLS's own and without HTTP.
#[derive(Debug, Default)]
pub struct Traffic {
    pub connections: AtomicU64,
    pub bytes_in: AtomicU64,
    pub bytes_out: AtomicU64,
    /// The most that the cache held at any sample.
    pub peak_used_bytes: AtomicUsize,
    /// Requests, bytes in and bytes out. The oldest is first.
    samples: Mutex<VecDeque<(Instant, [u64; 3])>>,
}

impl Traffic {
    /// Takes samples until it is dropped.
    pub async fn sample(&self, cache: &Cache) {
        loop {
            self.take_sample(cache);
            tokio::time::sleep(SAMPLE_INTERVAL).await;
        }
    }

    fn take_sample(&self, cache: &Cache) {
        self.peak_used_bytes.fetch_max(cache.used_bytes(), Relaxed);
        let requests = CacheGuard::new(cache, &Peer::with(Grant::nowhere())).request_count();
        let counts = [requests, self.bytes_in.load(Relaxed), self.bytes_out.load(Relaxed)];
        let mut samples = lock(&self.samples);
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back((Instant::now(), counts));
    }

    /// Requests, bytes in and bytes out, each for a second.
    pub fn rates(&self) -> [f64; 3] {
        let samples = lock(&self.samples);
        match (samples.front(), samples.back()) {
            (Some((start, first)), Some((end, last))) if end > start => {
                [0, 1, 2].map(|at| (last[at] - first[at]) as f64 / (*end - *start).as_secs_f64())
            }
            _ => [0.0; 3],
        }
    }
}
