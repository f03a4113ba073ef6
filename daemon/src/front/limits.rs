//! What all connections share: a limit on their number and on the bytes that they buffer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::report::ConnectionsReport;

/// What each of a connection's two buffers may hold even when the shared budget is spent.
pub const ALLOWANCE_BYTES: usize = 64 << 10;

/// Peers that have yet to show their credentials may take one part in this many of the connections.
const STRANGERS_SHARE: usize = 4;

#[derive(Debug, Default)]
pub struct Limits {
    pub max_frame: usize,
    pub(super) max_connections: usize,
    max_buffered: usize,
    open: AtomicUsize,
    strangers: AtomicUsize,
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
    pub(super) fn admit(self: &Arc<Self>, is_stranger: bool) -> Option<Seat> {
        if is_stranger && self.strangers.load(Relaxed) > self.max_connections / STRANGERS_SHARE {
            return None;
        }
        let has_room = |open| (open < self.max_connections).then_some(open + 1);
        self.open.fetch_update(Relaxed, Relaxed, has_room).ok()?;
        self.strangers.fetch_add(is_stranger.into(), Relaxed);
        Some(Seat { limits: Arc::clone(self), buffered: 0, owing: false, is_stranger })
    }

    /// The longest reply, if the buffers have room. Any one value fits it.
    pub(super) fn max_reply(&self) -> usize {
        self.max_buffered.max(self.max_frame + ALLOWANCE_BYTES)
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
    is_stranger: bool,
}

impl Seat {
    /// Notes what the connection buffers beyond its allowance, and how it stands.
    #[inline]
    pub(super) fn update(&mut self, buffered: usize, owing: bool, is_stranger: bool) {
        let adjust = |sum: &AtomicUsize, old: usize, new: usize| {
            if new != old {
                sum.fetch_add(new.wrapping_sub(old), Relaxed);
            }
        };
        adjust(&self.limits.buffered, self.buffered, buffered);
        adjust(&self.limits.owing, self.owing.into(), owing.into());
        adjust(&self.limits.strangers, self.is_stranger.into(), is_stranger.into());
        (self.buffered, self.owing, self.is_stranger) = (buffered, owing, is_stranger);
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
        self.update(0, false, false);
        self.limits.open.fetch_sub(1, Relaxed);
    }
}
