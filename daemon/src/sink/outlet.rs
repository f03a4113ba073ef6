//! One sink's queue, and the thread that empties it.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use tracing::{info, warn};

use super::spec::Spec;
use super::{Record, Sink};
use crate::lock::lock;
use crate::report::SinkReport;

/// A batch ends at this many records, or once it has this many bytes.
const MAX_BATCH: (usize, usize) = (1024, 1 << 20);
/// How long records gather before a batch that is not full, so that a write seldom wakes the thread.
const GATHER_TIME: Duration = Duration::from_millis(5);
/// The pause after a failure doubles between these.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(5));
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Outlet {
    name: String,
    /// `None` for all.
    regions: Option<BTreeSet<String>>,
    max_bytes: usize,
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Those being delivered stay at the front until that has succeeded.
    records: VecDeque<Arc<Record>>,
    bytes: usize,
    delivered: u64,
    dropped: u64,
    failure: Option<String>,
    last_warning: Option<Instant>,
}

impl Outlet {
    pub(super) fn start(spec: Spec, node_id: String, max_bytes: usize) -> Result<Arc<Self>> {
        let Spec { name, regions, sink } = spec;
        let (queue, changed) = Default::default();
        let outlet = Arc::new(Self { name, regions, max_bytes, queue, changed });
        let working = Arc::clone(&outlet);
        std::thread::Builder::new()
            .name("sink".into())
            .spawn(move || working.run(sink, &node_id))?;
        Ok(outlet)
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub(super) fn covers(&self, region: &str) -> bool {
        self.regions.as_ref().is_none_or(|regions| regions.contains(region))
    }

    /// A record that does not fit is dropped, unless the queue is empty.
    pub(super) fn offer(&self, record: &Arc<Record>) {
        let (mut queue, bytes) = (self.queue(), record.bytes());
        if queue.records.is_empty() {
            self.changed.notify_all();
        } else if queue.bytes + bytes > self.max_bytes {
            queue.dropped += 1;
            if queue.last_warning.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
                queue.last_warning = Some(Instant::now());
                warn!(sink = self.name, "a sink's queue is full, and records are being dropped");
            }
            return;
        }
        queue.bytes += bytes;
        queue.records.push_back(Arc::clone(record));
    }

    pub(super) fn report(&self) -> SinkReport {
        let queue = self.queue();
        SinkReport {
            name: self.name.clone(),
            regions: self.regions.as_ref().map(|regions| regions.iter().cloned().collect()),
            queued: queue.records.len(),
            queued_bytes: queue.bytes,
            delivered: queue.delivered,
            dropped: queue.dropped,
            failure: queue.failure.clone(),
        }
    }

    pub(super) fn drain(&self, until: Instant) {
        let left = until.saturating_duration_since(Instant::now());
        let waited =
            self.changed.wait_timeout_while(self.queue(), left, |queue| !queue.records.is_empty());
        if let records @ 1.. = waited.unwrap_or_else(PoisonError::into_inner).0.records.len() {
            warn!(sink = self.name, records, "stopping before a sink has taken all its records");
        }
    }

    fn run(&self, mut sink: Box<dyn Sink>, node_id: &str) -> ! {
        loop {
            let (batch, bytes) = self.next_batch();
            let mut pause = BACKOFF.0;
            let left_out = loop {
                let failure = match sink.deliver(&batch, node_id) {
                    Ok(left_out) => break left_out,
                    Err(error) => format!("{error:#}").replace(char::is_control, " "),
                };
                if self.queue().failure.replace(failure.clone()).is_none() {
                    warn!(
                        sink = self.name,
                        "cannot deliver to a sink, and trying again: {failure}"
                    );
                }
                std::thread::sleep(pause);
                pause = BACKOFF.1.min(2 * pause);
            };
            let had_failed = {
                let mut queue = self.queue();
                queue.records.drain(..batch.len());
                queue.bytes -= bytes;
                queue.delivered += (batch.len() - left_out) as u64;
                queue.dropped += left_out as u64;
                queue.failure.take().is_some()
            };
            self.changed.notify_all();
            if had_failed {
                info!(sink = self.name, "a sink takes records again");
            }
        }
    }

    fn next_batch(&self) -> (Vec<Arc<Record>>, usize) {
        let queue = self
            .changed
            .wait_while(self.queue(), |queue| queue.records.is_empty())
            .unwrap_or_else(PoisonError::into_inner);
        let is_short =
            queue.records.len() < MAX_BATCH.0 && queue.bytes < MAX_BATCH.1.min(self.max_bytes / 2);
        drop(queue);
        if is_short {
            std::thread::sleep(GATHER_TIME);
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for record in self.queue().records.iter().take(MAX_BATCH.0) {
            bytes += record.bytes();
            batch.push(Arc::clone(record));
            if bytes >= MAX_BATCH.1 {
                break;
            }
        }
        (batch, bytes)
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        lock(&self.queue)
    }
}
