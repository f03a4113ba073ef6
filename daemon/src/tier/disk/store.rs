//! The tier as the cache sees it. Each call only hands its work to a thread.

use std::io::Result;
use std::iter::repeat_n;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use localcached_store::Time;
use tracing::warn;

use super::backup::BackupStream;
use super::folder::Folder;
use super::formats;
use super::pool::WorkerPool;
use super::reads::Shared;
use super::writer::Writer;
use crate::lock::lock;
use crate::report::{DiskReport, Report};
use crate::tier::{
    Backup, Batch, Dump, DurableStore, ElementPage, KeyCounts, Limit, Loaded, NameRef, Page, Part,
    Record, Recovered, RegionRecord, Space, Step, Tier, Work,
};

const LOAD_THREADS: usize = 4;
/// Scans, warming and backups have their own, so that they hold up no load.
const SCAN_THREADS: usize = 2;
const PAUSE_AFTER_FAILED_GC: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILED_COMPACTION: Duration = Duration::from_secs(600);

/// The thread pools of one open folder. Nothing here blocks the serving thread.
pub struct Disk {
    shared: Arc<Shared>,
    writer: Arc<WorkerPool<WriterThread>>,
    loaders: WorkerPool<Arc<Shared>>,
    scanners: Arc<WorkerPool<Arc<Shared>>>,
    compaction_pool: Arc<WorkerPool<Arc<Shared>>>,
}

/// The state of the writer's thread: the writer, and the background work that it schedules.
struct WriterThread {
    writer: Writer,
    filter_pool: WorkerPool<()>,
    compaction_pool: Arc<WorkerPool<Arc<Shared>>>,
    /// The automatic one that is under way, and the dead bytes that it will give back.
    compaction: Option<(Work<()>, u64)>,
    compaction_failed_at: Option<Instant>,
    /// Kept until the cache has let go of it, so that the serving thread need not free it.
    last_batch: Option<Arc<Batch>>,
    gc_failed_at: Option<Instant>,
    folder: Option<Folder>,
}

impl Disk {
    pub fn start(
        writer: Writer,
        regions: Vec<RegionRecord>,
        folder: Option<Folder>,
    ) -> Result<Recovered> {
        let (shared, last_version) = (Arc::clone(&writer.shared), writer.metadata.last_version);
        *lock(&shared.format) = folder.as_ref().map_or(formats::NEWEST, Folder::format);
        let pool = |name, threads| WorkerPool::start(name, repeat_n(Arc::clone(&shared), threads));
        let compaction_pool = Arc::new(pool("disk-compact", 1)?);
        let thread = WriterThread {
            writer,
            filter_pool: WorkerPool::start("disk-filter", [()])?,
            compaction_pool: Arc::clone(&compaction_pool),
            compaction: None,
            compaction_failed_at: None,
            last_batch: None,
            gc_failed_at: None,
            folder,
        };
        thread.renew_filter();
        let disk = Self {
            writer: Arc::new(WorkerPool::start("disk-write", [thread])?),
            loaders: pool("disk-load", LOAD_THREADS)?,
            scanners: Arc::new(pool("disk-scan", SCAN_THREADS)?),
            compaction_pool,
            shared,
        };
        Ok(Recovered { durable: Arc::new(disk), regions, last_version })
    }
}

impl Tier for Disk {
    fn load(&self, _: &str, name: NameRef<'_>, limit: Limit) -> Work<Loaded> {
        let name = name.to_owned();
        self.loaders.run(move |shared| {
            let loaded = shared.load(name.space.floor, &name.key, limit)?;
            if let Loaded::Whole(record) = &loaded {
                build_view(record);
            }
            Ok(loaded)
        })
    }

    fn load_part(&self, _: &str, name: NameRef<'_>, part: Part<Box<[u8]>>) -> Work<Record> {
        let name = name.to_owned();
        self.loaders.run(move |shared| {
            shared.load_part(name.space.floor, &name.key, &part.elements).inspect(build_view)
        })
    }

    fn scan_elements(&self, _: &str, name: NameRef<'_>, cursor: &[u8]) -> Work<ElementPage> {
        let (name, cursor) = (name.to_owned(), cursor.to_vec());
        self.scanners.run(move |shared| shared.scan_elements(name.space.floor, &name.key, &cursor))
    }

    fn report(&self, report: &mut Report) {
        let (bytes, filter_bytes) = (self.shared.engine.bytes(), self.shared.filter.bytes());
        report.disk = Some(DiskReport { bytes, filter_bytes, ..lock(&self.shared.stats).clone() });
    }
}

impl DurableStore for Disk {
    fn may_hold(&self, name: NameRef<'_>) -> bool {
        self.shared.filter.may_hold(self.shared.hashed_key(name.space.floor, name.key))
    }

    fn scan(&self, space: Space, step: Step) -> Work<Page> {
        self.scanners.run(move |shared| shared.scan(space.floor, step))
    }

    fn key_counts(&self, space: Space) -> KeyCounts {
        lock(&self.shared.key_counts).get(&space.floor.0).copied().unwrap_or_default()
    }

    fn commit(&self, batch: Arc<Batch>) -> Work<()> {
        self.writer.run(|thread| thread.commit(batch))
    }

    fn recover(&self) -> Work<bool> {
        self.writer.run(|thread| thread.writer.recover())
    }

    fn collect_garbage(&self, horizon: Time) -> Work<bool> {
        self.writer.run(move |thread| thread.collect_garbage(horizon))
    }

    fn dump(&self, space: Space, cursor: u64) -> Work<Dump> {
        self.scanners.run(move |shared| {
            let dump = shared.dump(&*shared.engine.snapshot()?, space.floor, cursor)?;
            dump.records.iter().for_each(|(_, record)| build_view(record));
            Ok(dump)
        })
    }

    fn compact(&self, horizon: Time) -> Work<()> {
        let (writer, compaction_pool) =
            (Arc::clone(&self.writer), Arc::clone(&self.compaction_pool));
        Box::pin(async move {
            // Steps, so that commits come in between. It ignores their tombstones, and so it ends.
            let step = move |thread: &mut WriterThread| {
                Ok((thread.writer.collect_garbage(horizon)?, thread.writer.metadata))
            };
            let mut metadata = loop {
                if let (false, metadata) = writer.run(step).await? {
                    break metadata;
                }
            };
            let tombstones_written = metadata.tombstones_written;
            while metadata.tombstones_swept < tombstones_written {
                (_, metadata) = writer.run(step).await?;
            }
            compaction_pool.run(|shared| shared.engine.compact()).await?;
            let note = move |thread: &mut WriterThread| {
                thread.writer.note_compaction(metadata.dead_bytes);
                Ok(())
            };
            writer.run(note).await
        })
    }

    fn backup(&self) -> Work<Box<dyn Backup>> {
        let scanners = Arc::clone(&self.scanners);
        self.scanners
            .run(|shared| Ok(Box::new(BackupStream::begin(shared, scanners)?) as Box<dyn Backup>))
    }

    fn close(&self) -> Work<()> {
        self.writer.run(|thread| thread.writer.close())
    }
}

/// Puts a whole list or sorted set in order, so that the serving thread need not.
fn build_view(record: &Record) {
    if let Record::Collection(entry) = record {
        entry.value.ordered(entry.format);
    }
}

impl WriterThread {
    fn commit(&mut self, batch: Arc<Batch>) -> Result<()> {
        let batch = self.last_batch.insert(batch);
        if let Some(folder) = self.folder.as_mut().filter(|it| it.format() < formats::NEWEST)
            && let format = formats::needed_for(batch)
            && format > folder.format()
        {
            folder.raise_format(format)?;
            *lock(&self.writer.shared.format) = format;
        }
        self.writer.commit(batch)
    }

    fn collect_garbage(&mut self, horizon: Time) -> Result<bool> {
        self.last_batch = None;
        if self.gc_failed_at.is_some_and(|at| at.elapsed() < PAUSE_AFTER_FAILED_GC) {
            return Ok(false);
        }
        let has_expired = self.writer.collect_garbage(horizon).inspect_err(|error| {
            if self.gc_failed_at.replace(Instant::now()).is_none() {
                warn!("cannot remove dead entries from the disk for now: {error}");
            }
        })?;
        self.gc_failed_at = None;
        self.renew_filter();
        let has_garbage = has_expired || self.writer.metadata.has_tombstones();
        self.compact_if_due(has_garbage);
        Ok(has_garbage)
    }

    fn compact_if_due(&mut self, has_garbage: bool) {
        if let Some((compaction, dead_bytes)) = &mut self.compaction {
            match compaction.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Pending => return,
                Poll::Ready(Ok(())) => self.writer.note_compaction(*dead_bytes),
                Poll::Ready(Err(error)) => {
                    warn!("cannot compact the disk for now: {error}");
                    self.compaction_failed_at = Some(Instant::now());
                }
            }
        }
        self.compaction = None;
        self.compaction_failed_at.take_if(|at| at.elapsed() >= PAUSE_AFTER_FAILED_COMPACTION);
        if !has_garbage && self.compaction_failed_at.is_none() && self.writer.is_compaction_due() {
            let compaction = self.compaction_pool.run(|shared| shared.engine.compact());
            self.compaction = Some((compaction, self.writer.metadata.dead_bytes));
        }
    }

    fn renew_filter(&self) {
        if let Some(build) = self.writer.renew_filter() {
            drop(self.filter_pool.run(|()| {
                build().inspect_err(|error| warn!("cannot build the disk's key filter: {error}"))
            }));
        }
    }
}
