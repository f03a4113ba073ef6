//! The engine's only writer, and its recovery from a failed write. `pending_write` and `garbage`
//! hold the methods that work out what to write.

use std::io::{Error, Result};
use std::sync::{Arc, Mutex};

use tracing::warn;

use super::MemoryShares;
use super::clock::{Clock, HostClocks};
use super::engine::Engine;
use super::filter::KeyFilter;
use super::formats;
use super::garbage::GcProgress;
use super::metadata::{self, KeyCountsByFloor, Metadata};
use super::pending_write::PendingWrite;
use super::reads::Shared;
use super::recent::RecentWrites;
use super::rows::Hasher;
use crate::lock::lock;
use crate::tier::{Batch, RegionRecord};

/// Makes every change to the rows, on one thread.
///
/// It keeps the metadata and the key counts in memory, and changes them while it prepares a write.
/// After any failure they may be ahead of the disk, so it reads them again before it does more.
pub struct Writer {
    pub shared: Arc<Shared>,
    pub(super) metadata: Metadata,
    pub(super) key_counts: KeyCountsByFloor,
    pub(super) recent: RecentWrites,
    pub(super) progress: GcProgress,
    /// Set from a failure until the state has been read again.
    is_in_doubt: bool,
    /// Set from a failed write until the engine has been reopened.
    must_reopen: bool,
    /// The number of a commit that failed, until [`Writer::recover`] has told whether it took effect.
    failed_commit: Option<u64>,
}

impl Writer {
    /// For an empty engine.
    pub fn create(engine: Arc<dyn Engine>, shares: MemoryShares, now: &HostClocks) -> Result<Self> {
        let metadata =
            Metadata { seed: getrandom::u64().map_err(Error::other)?, ..Metadata::default() };
        let writer =
            Self::new(engine, shares, metadata, KeyCountsByFloor::default(), Clock::new(now));
        writer.renew_filter().map_or(Ok(()), |build| build())?;
        Ok(writer)
    }

    pub fn open(
        engine: Arc<dyn Engine>,
        shares: MemoryShares,
        now: &HostClocks,
    ) -> Result<(Self, Vec<RegionRecord>)> {
        let snapshot = engine.snapshot()?;
        let (metadata, key_counts) =
            (Metadata::read(&*snapshot)?, metadata::read_key_counts(&*snapshot)?);
        let clock = Clock::resume(&metadata.checkpoint, now);
        let regions = metadata::read_regions(&*snapshot)?;
        Ok((Self::new(engine, shares, metadata, key_counts, clock), regions))
    }

    fn new(
        engine: Arc<dyn Engine>,
        shares: MemoryShares,
        metadata: Metadata,
        key_counts: KeyCountsByFloor,
        clock: Clock,
    ) -> Self {
        let shared = Shared {
            engine,
            hasher: Hasher::new(metadata.seed),
            clock,
            filter: KeyFilter::new(shares.filter_bytes),
            key_counts: Mutex::new(key_counts.clone()),
            format: Mutex::new(formats::FIRST),
            stats: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            recent: RecentWrites::new(shares.recent_bytes, metadata.seed),
            metadata,
            key_counts,
            progress: GcProgress::default(),
            is_in_doubt: false,
            must_reopen: false,
            failed_commit: None,
        }
    }

    pub fn commit(&mut self, batch: &Batch) -> Result<()> {
        let number = self.metadata.commits + 1;
        let committed = self.attempt(|writer| {
            let pending = writer.prepare(batch)?;
            writer.metadata.commits = number;
            writer.write(pending)
        });
        match committed {
            Ok(()) => lock(&self.shared.stats).commits += 1,
            Err(_) => _ = self.failed_commit.get_or_insert(number),
        }
        committed
    }

    /// True if the commit that failed took effect.
    pub fn recover(&mut self) -> Result<bool> {
        self.reload()?;
        Ok(self.failed_commit.take() == Some(self.metadata.commits))
    }

    pub fn close(&mut self) -> Result<()> {
        // Every commit is durable, so a full disk costs only the clock's checkpoint and a faster start.
        let written = self.attempt(|writer| writer.write(PendingWrite::default()));
        if let Err(error) = written.and(self.shared.engine.close()) {
            warn!("cannot tidy the disk before stopping; nothing is lost: {error}");
        }
        Ok(())
    }

    /// If the filter needs a successor, begins one and gives the rest of that work to the caller.
    pub fn renew_filter(&self) -> Option<impl FnOnce() -> Result<()> + Send + use<>> {
        // A snapshot would lack a failed write that turns out to have taken effect.
        if self.is_in_doubt {
            return None;
        }
        let keys = self.key_counts.values().map(|key_counts| key_counts.keys).sum();
        let bits = self.shared.filter.begin_successor(keys)?;
        let (shared, snapshot) = (Arc::clone(&self.shared), self.shared.engine.snapshot());
        let floors: Vec<_> = self.key_counts.keys().copied().collect();
        Some(move || shared.filter.build(bits, snapshot, &floors))
    }

    /// Runs work that changes the writer's state.
    pub(super) fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.failed_commit.is_some() {
            return Err(Error::other("it has not yet recovered from a failed write"));
        }
        self.reload()?;
        work(self).inspect_err(|_| self.is_in_doubt = true)
    }

    fn reload(&mut self) -> Result<()> {
        if self.must_reopen {
            self.shared.engine.reopen()?;
            self.must_reopen = false;
        }
        if self.is_in_doubt {
            let snapshot = self.shared.engine.snapshot()?;
            self.metadata = Metadata::read(&*snapshot)?;
            self.key_counts = metadata::read_key_counts(&*snapshot)?;
            lock(&self.shared.key_counts).clone_from(&self.key_counts);
            self.recent.clear();
            self.progress = GcProgress::default();
            self.is_in_doubt = false;
        }
        Ok(())
    }

    pub(super) fn write(
        &mut self,
        PendingWrite { mut changes, recounted }: PendingWrite,
    ) -> Result<()> {
        for &floor in &recounted {
            metadata::put_key_counts(&mut changes, floor, self.key_counts.get(&floor));
        }
        self.metadata.checkpoint = self.shared.clock.checkpoint();
        self.metadata.put(&mut changes);
        self.shared.engine.write(&changes).inspect_err(|_| self.must_reopen = true)?;
        let mut published = lock(&self.shared.key_counts);
        for floor in recounted {
            match self.key_counts.get(&floor) {
                Some(&key_counts) => published.insert(floor, key_counts),
                None => published.remove(&floor),
            };
        }
        Ok(())
    }
}
