//! Runs the cache's own work between requests.

use std::time::{Duration, Instant};

use localcached_store::Urgency;

use crate::cache::Cache;
use crate::host::process;

/// The pause between steps while readers are recording. It doubles up to [`TICK`] once they stop.
const BRISK_PAUSE: Duration = Duration::from_millis(1);
/// How often expiry runs and departed readers are looked for, when nothing is more urgent.
const TICK: Duration = Duration::from_millis(50);
/// The heap is trimmed once the cache has shrunk by an eighth, but by no less and no more than this.
/// A trim holds up every allocation, so none may have much to give back.
const TRIM_AFTER_BYTES: (usize, usize) = (4 << 20, 32 << 20);
/// The last entries of a shrink are few, but can lie on most of the heap's pages. So a trim is
/// followed by another after this long, if more has gone since.
const SECOND_TRIM_AFTER: Duration = Duration::from_secs(1);

pub async fn run(cache: Cache) {
    let (mut pause, mut last_tick, mut peaks) = (TICK, Instant::now(), [0; 2]);
    let mut last_trim: Option<Instant> = None;
    loop {
        let urgency = cache.maintain();
        if last_tick.elapsed() >= TICK {
            last_tick = Instant::now();
            cache.drop_departed_readers();
        }
        // Lists that give way to values free the heap while the cache stays as large as it was.
        let sizes = [cache.used_bytes(), cache.ordered_bytes()];
        peaks = [0, 1].map(|at| sizes[at].max(peaks[at]));
        let (least, most) = TRIM_AFTER_BYTES;
        let is_busy = urgency == Urgency::Now;
        let enough = if is_busy { most } else { (peaks[0] / 8).clamp(least, most) };
        let has_shrunk_by = |bytes| peaks.iter().zip(sizes).any(|(peak, size)| peak - size > bytes);
        let is_second_due = last_trim.take_if(|at| at.elapsed() >= SECOND_TRIM_AFTER).is_some();
        let is_first_due = has_shrunk_by(enough);
        if is_first_due || is_second_due && has_shrunk_by(0) {
            (peaks, last_trim) = (sizes, is_first_due.then(Instant::now));
            process::trim_heap().await;
        }
        if is_busy {
            tokio::task::yield_now().await;
            continue;
        }
        pause = if urgency == Urgency::Soon { BRISK_PAUSE } else { TICK.min(2 * pause) };
        let _ = tokio::time::timeout(pause, cache.upkeep_wanted()).await;
    }
}
