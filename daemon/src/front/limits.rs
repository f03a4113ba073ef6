//! What all connections share: a limit on their number and on the bytes that they buffer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::report::ConnectionsReport;

/// What each of a connection's two buffers may hold even when the shared budget is spent.
pub const ALLOWANCE_BYTES: usize = 64 << 10;

#[derive(Debug, Default)]
pub struct Limits {
    pub max_frame: usize,
    max_connections: usize,
    max_buffered: usize,
    open: AtomicUsize,
    refused: AtomicU64,
    buffered: AtomicUsize,
    /// Connections that owe a reply.
    owing: AtomicUsize,
}

impl Limits {
    pub fn new(max_frame: usize, max_connections: usize, max_buffered: usize) -> Self {
        Self { max_frame, max_connections, max_buffered, ..Self::default() }
    }

    /// A place for one more connection, if there is one.
    pub(super) fn admit(self: &Arc<Self>) -> Option<Seat> {
        let has_room = |open| (open < self.max_connections).then_some(open + 1);
        self.open.fetch_update(Relaxed, Relaxed, has_room).ok()?;
        Some(Seat { limits: Arc::clone(self), buffered: 0, owing: false })
    }

    pub(super) fn count_refusal(&self) {
        self.refused.fetch_add(1, Relaxed);
    }

    /// Whether every request that was carried out has been answered.
    pub fn all_answered(&self) -> bool {
        self.owing.load(Relaxed) == 0
    }

    pub(super) fn report(&self) -> ConnectionsReport {
        ConnectionsReport {
            open: self.open.load(Relaxed),
            refused: self.refused.load(Relaxed),
            buffered_bytes: self.buffered.load(Relaxed),
        }
    }
}

/// One connection's share of the limits.
#[derive(Debug)]
pub(super) struct Seat {
    pub(super) limits: Arc<Limits>,
    buffered: usize,
    owing: bool,
}

impl Seat {
    /// Notes what the connection buffers beyond its allowance, and whether it owes a reply.
    #[inline]
    pub(super) fn update(&mut self, buffered: usize, owing: bool) {
        if buffered != self.buffered {
            self.limits.buffered.fetch_add(buffered.wrapping_sub(self.buffered), Relaxed);
        }
        if owing != self.owing {
            self.limits
                .owing
                .fetch_add(usize::from(owing).wrapping_sub(self.owing.into()), Relaxed);
        }
        (self.buffered, self.owing) = (buffered, owing);
    }

    pub(super) fn holds_excess(&self) -> bool {
        self.buffered > 0
    }

    pub(super) fn budget_is_spent(&self) -> bool {
        self.limits.buffered.load(Relaxed) >= self.limits.max_buffered
    }

    /// Whether the connection may buffer more than its allowance.
    #[inline]
    pub(super) fn may_grow(&self) -> bool {
        self.limits.buffered.load(Relaxed) - self.buffered < self.limits.max_buffered
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.update(0, false);
        self.limits.open.fetch_sub(1, Relaxed);
    }
}
