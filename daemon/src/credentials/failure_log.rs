//! Logs failed attempts, without letting them fill the log.

use std::time::{Duration, Instant};

use tracing::warn;

use super::{Denied, Source};

const WINDOW: Duration = Duration::from_secs(10);
const MAX_LINES_PER_WINDOW: u32 = 10;

#[derive(Default)]
pub(super) struct FailureLog {
    window_start: Option<Instant>,
    lines: u32,
    unlogged: u64,
}

impl FailureLog {
    pub fn note(&mut self, source: Source, denied: Denied) {
        let Some(unlogged) = self.admit(Instant::now()) else { return };
        let unlogged = (unlogged > 0).then_some(unlogged);
        match denied {
            Denied::Wrong => warn!(%source, unlogged, "authentication failed"),
            Denied::Busy => warn!(%source, unlogged, "too many attempts to authenticate"),
        }
    }

    /// If a line may be written now, how many were left out before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.window_start.is_none_or(|start| now - start >= WINDOW) {
            (self.window_start, self.lines) = (Some(now), 0);
        }
        if self.lines == MAX_LINES_PER_WINDOW {
            self.unlogged += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.unlogged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_counted_in_the_next_line_that_is_written() {
        let (mut log, now) = (FailureLog::default(), Instant::now());
        assert_eq!((0..100).filter_map(|_| log.admit(now)).count(), 10);
        assert_eq!([now + WINDOW; 2].map(|at| log.admit(at)), [Some(90), Some(0)]);
    }
}
