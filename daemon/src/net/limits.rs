//! What all connections share: a limit on their number and on the bytes that they buffer.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;

use super::traffic::Traffic;
use crate::cache::{NO_ROOM, Refusal};
use crate::credentials::Source;
use crate::lock::lock;
use crate::report::ConnectionsReport;

/// What each of a connection's two buffers may hold even when the shared budget is spent.
pub const ALLOWANCE_BYTES: usize = 64 << 10;

/// Peers that have yet to show their credentials may take one part in this many of the connections.
const PENDING_LOGINS_SHARE: usize = 2;
/// Those of one source may take less, so that its flood leaves room for other sources.
const ONE_SOURCES_SHARE: usize = 4;
/// A connection reads ahead until it holds this many times what is left of the budget. One alone
/// may so take most of it, and some is always left for the next.
const HELD_TO_FREE: usize = 7;

/// The limits, and how much of them is taken. Each count is the sum over the live [`ConnectionPermit`]s
/// and [`MemoryReservation`]s.
#[derive(Debug, Default)]
pub struct Limits {
    pub max_frame: usize,
    pub max_connections: usize,
    /// The longest that the daemon, or a client, polls before it sleeps.
    pub busy_poll: Duration,
    /// Told whenever a connection has received a request or sent a reply.
    pub served: Notify,
    pub traffic: Traffic,
    max_buffered: usize,
    open: AtomicUsize,
    pending_logins: Mutex<PendingLogins>,
    refused: AtomicU64,
    buffered: AtomicUsize,
    /// Connections that owe a reply.
    owing: AtomicUsize,
}

/// The connections that have yet to show their credentials.
#[derive(Debug, Default)]
struct PendingLogins {
    all: usize,
    by_source: HashMap<Source, usize>,
}

impl Limits {
    pub fn new(max_frame: usize, max_connections: usize, max_buffered: usize) -> Self {
        Self { max_frame, max_connections, max_buffered, ..Self::default() }
    }

    /// A place for one more connection, if there is one.
    pub fn admit(self: &Arc<Self>, source: Source, needs_login: bool) -> Option<ConnectionPermit> {
        let source = source.group();
        if needs_login && !self.has_room_for_login(source) {
            return None;
        }
        let has_room = |open| (open < self.max_connections).then_some(open + 1);
        self.open.fetch_update(Relaxed, Relaxed, has_room).ok()?;
        self.traffic.connections.fetch_add(1, Relaxed);
        let limits = Arc::clone(self);
        if needs_login {
            self.count_pending_login(source, 1);
        }
        Some(ConnectionPermit { limits, source, buffered: 0, owing: false, needs_login })
    }

    fn has_room_for_login(&self, source: Source) -> bool {
        let pending_logins = lock(&self.pending_logins);
        let its_own = pending_logins.by_source.get(&source).copied().unwrap_or(0);
        pending_logins.all <= self.max_connections / PENDING_LOGINS_SHARE
            && its_own <= self.max_connections / ONE_SOURCES_SHARE
    }

    #[cold]
    fn count_pending_login(&self, source: Source, change: isize) {
        let mut pending_logins = lock(&self.pending_logins);
        pending_logins.all = pending_logins.all.wrapping_add_signed(change);
        let its_own = pending_logins.by_source.entry(source).or_default();
        *its_own = its_own.wrapping_add_signed(change);
        if *its_own == 0 {
            pending_logins.by_source.remove(&source);
        }
    }

    /// The longest reply, if the buffers have room. Any one value fits it.
    pub fn max_reply(&self) -> usize {
        self.max_buffered.max(self.max_frame + ALLOWANCE_BYTES)
    }

    pub fn count_refusal(&self) {
        self.refused.fetch_add(1, Relaxed);
    }

    /// Whether every request that was carried out has been answered.
    pub fn all_answered(&self) -> bool {
        self.owing.load(Relaxed) == 0
    }

    pub fn report(&self) -> ConnectionsReport {
        ConnectionsReport {
            open: self.open.load(Relaxed),
            refused: self.refused.load(Relaxed),
            buffered_bytes: self.buffered.load(Relaxed),
        }
    }
}

/// Memory that one request gathers outside its connection's buffers, which counts with theirs.
#[derive(Debug)]
pub struct MemoryReservation {
    limits: Arc<Limits>,
    bytes: usize,
}

impl MemoryReservation {
    pub fn new(limits: &Arc<Limits>) -> Self {
        Self { limits: Arc::clone(limits), bytes: 0 }
    }

    pub fn add(&mut self, bytes: usize) -> Result<(), Refusal> {
        let others = self.limits.buffered.fetch_add(bytes, Relaxed) - self.bytes;
        self.bytes += bytes;
        let fits = others + self.bytes <= self.limits.max_reply();
        if fits || self.bytes <= ALLOWANCE_BYTES { Ok(()) } else { Err(NO_ROOM) }
    }
}

impl Drop for MemoryReservation {
    fn drop(&mut self) {
        self.limits.buffered.fetch_sub(self.bytes, Relaxed);
    }
}

/// One connection's share of the limits.
#[derive(Debug)]
pub struct ConnectionPermit {
    pub limits: Arc<Limits>,
    source: Source,
    buffered: usize,
    owing: bool,
    needs_login: bool,
}

impl ConnectionPermit {
    /// Notes what the connection buffers beyond its allowance, whether it owes a reply, and whether it
    /// has yet to log in.
    #[inline]
    pub fn update(&mut self, buffered: usize, owing: bool, needs_login: bool) {
        let adjust = |sum: &AtomicUsize, old: usize, new: usize| {
            if new != old {
                sum.fetch_add(new.wrapping_sub(old), Relaxed);
            }
        };
        adjust(&self.limits.buffered, self.buffered, buffered);
        adjust(&self.limits.owing, self.owing.into(), owing.into());
        if needs_login != self.needs_login {
            self.limits.count_pending_login(self.source, if needs_login { 1 } else { -1 });
        }
        (self.buffered, self.owing, self.needs_login) = (buffered, owing, needs_login);
    }

    pub fn note_buffered(&mut self, buffered: usize) {
        self.update(buffered, self.owing, self.needs_login);
    }

    pub fn note_login(&mut self) {
        self.update(self.buffered, self.owing, false);
    }

    pub fn needs_login(&self) -> bool {
        self.needs_login
    }

    pub fn holds_excess(&self) -> bool {
        self.buffered > 0
    }

    pub fn budget_is_spent(&self) -> bool {
        self.limits.buffered.load(Relaxed) >= self.limits.max_buffered
    }

    /// Its part of what all connections buffer, from 0 to 1.
    pub fn share_of_buffered(&self) -> f64 {
        self.buffered as f64 / self.limits.buffered.load(Relaxed).max(1) as f64
    }

    /// Whether over half of the budget is free, so that some can go to speed alone.
    #[inline]
    pub fn budget_is_ample(&self) -> bool {
        self.limits.buffered.load(Relaxed) < self.limits.max_buffered / 2
    }

    /// Whether the connection may take in so many more bytes that it cannot serve yet.
    pub fn may_read_ahead(&self, bytes: usize) -> bool {
        let free = self.limits.max_buffered.saturating_sub(self.limits.buffered.load(Relaxed));
        !self.needs_login && bytes < free && self.buffered < free.saturating_mul(HELD_TO_FREE)
    }

    /// Whether the connection may buffer more than its allowance.
    #[inline]
    pub fn may_grow(&self) -> bool {
        self.limits.buffered.load(Relaxed) - self.buffered < self.limits.max_buffered
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.update(0, false, false);
        self.limits.open.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_that_gather_share_the_budget() {
        let limits = Arc::new(Limits::new(0, 1, 10 * ALLOWANCE_BYTES));
        let [mut first, mut second, mut small] = [(); 3].map(|()| MemoryReservation::new(&limits));
        assert!(first.add(6 * ALLOWANCE_BYTES).is_ok() && second.add(6 * ALLOWANCE_BYTES).is_err());
        assert!(small.add(ALLOWANCE_BYTES).is_ok());
        drop((first, second, small));
        assert_eq!(limits.report().buffered_bytes, 0);
    }

    #[test]
    fn pending_logins_of_one_source_leave_room_for_others() {
        let limits = Arc::new(Limits::new(0, 100, 0));
        let flood =
            |uid| Vec::from_iter(std::iter::from_fn(|| limits.admit(Source::Local(uid), true)));
        let mut floods = [1, 2, 3].map(flood);
        assert_eq!(floods.each_ref().map(Vec::len), [26, 25, 0]);
        assert!(limits.admit(Source::Local(1), false).is_some());

        floods[0][0].update(0, false, false);
        assert_eq!(flood(1).len(), 1);
        drop(floods);
        assert!(lock(&limits.pending_logins).by_source.is_empty());
    }
}
