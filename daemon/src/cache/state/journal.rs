//! Changes that the tier does not have yet: one batch that is being committed, and one that fills.

use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

use indexmap::map::RawEntryApiV1;
use indexmap::map::raw_entry_v1::RawEntryMut;
use localcached_store::{CollectionEdit, Entry, Ordered, Time};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::journal_batch::{Announcement, JournalBatch};
use crate::cache::events::Interest;
use crate::model::{Pending, Refusal, Result, TierError, Waiters};
use crate::report::DiskReport;
use crate::tier::{Batch, Collection, NameRef, Record, RegionChange};

/// Writers wait while the batch that fills holds this much. In sync mode a batch goes into the
/// arena in one step, so it is kept shorter.
const MAX_BATCH_BYTES: usize = 16 << 20;
const MAX_SYNC_BATCH_BYTES: usize = 1 << 20;
/// What a change takes besides its key and value.
const CHANGE_OVERHEAD_BYTES: usize = 192;

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Durability {
    /// Once it is in memory; the disk follows shortly
    Async,
    /// Once it is on the disk; nobody can read it before
    Sync,
}

/// What the committer should do about the open batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenBatch {
    Empty,
    /// Since then.
    Filling(Instant),
    Awaited,
    /// It is empty for good.
    Closed,
}

/// The latest batch that the running request has looked at or added to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Dependency {
    None,
    Sealed,
    Open,
}

/// Later requests see its changes. The *open* batch fills while the *sealed* one is committed.
#[derive(Debug)]
pub struct Journal {
    pub durability: Durability,
    pub open: JournalBatch<Batch>,
    open_bytes: usize,
    sealed_bytes: usize,
    /// When the open batch got its first change.
    pub open_since: Option<Time>,
    /// The same moment by the runtime's clock, which the committer's timers follow.
    opened: Instant,
    pub sealed: Option<JournalBatch<Arc<Batch>>>,
    /// How many batches have been sealed.
    seals: u64,
    /// Set from a failed commit until the tier has recovered.
    pub failure: Option<TierError>,
    /// Set once the daemon is stopping.
    pub is_closed: bool,
    /// Whether somebody waits for the open batch, so that it should not linger.
    is_awaited: bool,
    /// Tells the committer of a first change, and of `is_awaited`.
    pub changed: Arc<Notify>,
    /// Woken when a batch is sealed or its commit ends.
    stalled: Waiters,
    dependency: Cell<Dependency>,
}

impl Journal {
    pub fn new(durability: Durability) -> Self {
        Self {
            durability,
            open: JournalBatch::default(),
            open_bytes: 0,
            sealed_bytes: 0,
            open_since: None,
            opened: Instant::now(),
            sealed: None,
            seals: 0,
            failure: None,
            is_closed: false,
            is_awaited: false,
            changed: Arc::default(),
            stalled: Waiters::default(),
            dependency: Cell::new(Dependency::None),
        }
    }

    pub fn is_all_published(&self) -> bool {
        self.open.unpublished.is_empty()
            && self.sealed.as_ref().is_none_or(|sealed| sealed.unpublished.is_empty())
    }

    pub fn report(&self, disk: &mut DiskReport) {
        disk.durability = format!("{:?}", self.durability).to_lowercase();
        disk.failure = self.failure.as_ref().map(TierError::to_string);
        disk.queued_bytes = self.open_bytes + self.sealed.as_ref().map_or(0, |_| self.sealed_bytes);
    }

    pub fn open_batch(&self) -> OpenBatch {
        match self.open_since {
            None if self.is_closed => OpenBatch::Closed,
            None => OpenBatch::Empty,
            Some(_) if self.is_awaited || self.is_closed => OpenBatch::Awaited,
            Some(_) => OpenBatch::Filling(self.opened),
        }
    }

    /// What the batch that fills takes.
    pub fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    pub fn is_full(&self) -> bool {
        let is_sync = self.durability == Durability::Sync;
        self.open_bytes >= if is_sync { MAX_SYNC_BATCH_BYTES } else { MAX_BATCH_BYTES }
    }

    /// The number of the batch with the latest change, counting from one.
    pub fn latest(&self) -> u64 {
        self.seals + u64::from(self.open_since.is_some())
    }

    /// The number of the last batch that has left the journal.
    pub fn settled(&self) -> u64 {
        self.seals - u64::from(self.sealed.is_some())
    }

    /// The key's records, the newest first.
    pub fn records(&self, name: NameRef<'_>) -> impl DoubleEndedIterator<Item = &Record> {
        self.batches().filter_map(move |(dependency, batch)| {
            batch.entries.get(&name).inspect(|_| self.depend_on(dependency))
        })
    }

    pub fn has(&self, name: NameRef<'_>) -> bool {
        self.batches().any(|(_, batch)| batch.entries.contains_key(&name))
    }

    /// Notes that the running request depends on how some regions stand.
    #[inline]
    pub fn depend_on_regions(&self, matters: impl Fn(&str) -> bool) {
        let concerns = |change: &RegionChange| {
            change.before.iter().chain(&change.after).any(|region| matters(&region.name))
        };
        if self.durability == Durability::Sync
            && let Some((dependency, _)) =
                self.batches().find(|(_, batch)| batch.regions.iter().any(concerns))
        {
            self.depend_on(dependency);
        }
    }

    /// Forgets what the running request has looked at, and gives what its reply must wait for.
    pub fn take_receipt(&mut self) -> Option<Pending<()>> {
        let ended = match (self.dependency.replace(Dependency::None), self.durability) {
            (Dependency::None, _) | (_, Durability::Async) => return None,
            (Dependency::Sealed, _) => &self.sealed.as_ref()?.ended,
            (Dependency::Open, _) => &self.open.ended,
        };
        let mut ended = ended.subscribe();
        Some(Box::pin(async move {
            let outcome =
                ended.wait_for(Option::is_some).await.ok().and_then(|ended| ended.clone());
            Ok(outcome.unwrap_or_else(|| Err(TierError::stopping()))?)
        }))
    }

    /// What must be waited for until the key's changes so far are readable.
    pub fn receipt_for(&mut self, name: NameRef<'_>) -> Option<Pending<()>> {
        self.forget_dependency();
        self.records(name).next()?;
        self.take_receipt()
    }

    pub fn forget_dependency(&self) {
        self.dependency.set(Dependency::None);
    }

    /// Returns the record's place in the open batch.
    pub fn record(&mut self, name: NameRef<'_>, record: Record, now: Time) -> Result<usize> {
        self.admit(name.key.len() + record.bytes(), now)?;
        let place = match self.open.batch.entries.raw_entry_mut_v1().from_key(&name) {
            RawEntryMut::Occupied(mut entry) => {
                *entry.get_mut() = record;
                entry.index()
            }
            RawEntryMut::Vacant(entry) => {
                let place = entry.index();
                entry.insert(name.to_owned(), record);
                place
            }
        };
        self.open.unpublished.entries.insert(place, None);
        Ok(place)
    }

    /// [`Journal::record`] for the edit of a collection, which then has `len` elements and takes `bytes`.
    /// `before` is the list or sorted set whose elements it changes.
    pub fn record_edit(
        &mut self,
        name: NameRef<'_>,
        edit: &CollectionEdit<'_>,
        (len, bytes): (usize, usize),
        before: Option<Ordered>,
        now: Time,
    ) -> Result<usize> {
        let sizes =
            edit.elements.iter().map(|(field, value)| field.len() + value.map_or(0, <[u8]>::len));
        self.admit(sizes.map(|size| size + CHANGE_OVERHEAD_BYTES / 2).sum(), now)?;
        let CollectionEdit { format, deadline, version, .. } = *edit;
        let place = match self.open.batch.entries.get_full(&name) {
            Some((place, _, Record::Collection(_))) if !edit.fresh => place,
            _ => {
                let value = Collection { is_whole: edit.fresh, ..Collection::default() };
                let record =
                    Record::Collection(Box::new(Entry { value, format, deadline, version }));
                self.record(name, record, now)?
            }
        };
        let Record::Collection(entry) = &mut self.open.batch.entries[place] else { unreachable!() };
        (entry.deadline, entry.version, entry.value.len, entry.value.bytes) =
            (deadline, version, len, bytes);
        let mut amended =
            self.open.unpublished.entries.entry(place).or_insert(Some(Vec::new())).as_mut();
        for &(field, value) in edit.elements {
            let (at, _) = entry.value.elements.insert_full(field.into(), value.map(Box::from));
            amended.iter_mut().for_each(|places| places.push(at));
        }
        if let Some(mut ordered) = before {
            // The old view goes first, so that nodes which only it shares need not be copied.
            entry.value.view.0.take();
            edit.elements.iter().for_each(|&(name, value)| ordered.set(name, value));
            entry.value.view.0 = ordered.into();
        }
        Ok(place)
    }

    /// Counts memory that the open batch keeps in use besides that of its changes.
    pub fn count_held(&mut self, bytes: usize) {
        self.open_bytes += bytes;
    }

    pub fn record_region(
        &mut self,
        change: RegionChange,
        emptied: Option<Arc<str>>,
        now: Time,
    ) -> Result<()> {
        self.admit(change.after.as_ref().map_or(0, |region| region.description.len()), now)?;
        self.open.batch.regions.push(change);
        self.open.unpublished.regions += 1;
        self.open.unpublished.announcements.extend(emptied.map(Announcement::Gap));
        Ok(())
    }

    /// Queues a message behind the changes that were made before it, unless they are all readable.
    pub fn hold_message(
        &mut self,
        interest: Interest,
        channel: &[u8],
        payload: &[u8],
        now: Time,
    ) -> Result<bool> {
        if self.is_all_published() {
            return Ok(false);
        }
        self.admit(channel.len() + payload.len(), now)?;
        let message =
            Announcement::Message { interest, channel: channel.into(), payload: payload.into() };
        self.open.unpublished.announcements.push(message);
        Ok(true)
    }

    /// Takes the open batch away for good, to be committed elsewhere.
    pub fn take_open(&mut self) -> Batch {
        (self.open_bytes, self.open_since, self.open.unpublished) = Default::default();
        std::mem::take(&mut self.open.batch)
    }

    /// Takes the open batch away, and starts another.
    pub fn seal(&mut self, last_version: u64) -> JournalBatch<Arc<Batch>> {
        let JournalBatch { batch, unpublished, ended } = std::mem::take(&mut self.open);
        self.sealed_bytes = std::mem::take(&mut self.open_bytes);
        (self.open_since, self.is_awaited) = (None, false);
        self.seals += 1;
        self.wake_stalled();
        JournalBatch { batch: Arc::new(Batch { last_version, ..batch }), unpublished, ended }
    }

    /// Has `waker` woken when the journal has moved on, which it then hurries to do.
    pub fn stall(&mut self, waker: &Waker) {
        self.stalled.add(waker);
        self.hurry();
    }

    fn hurry(&mut self) {
        if self.open_since.is_some() && !std::mem::replace(&mut self.is_awaited, true) {
            self.changed.notify_one();
        }
    }

    pub fn wake_stalled(&mut self) {
        self.stalled.wake();
    }

    fn admit(&mut self, bytes: usize, now: Time) -> Result<()> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone().into());
        }
        if self.is_closed {
            return Err(Refusal::Limit("the daemon is stopping"));
        }
        self.open_bytes += bytes + CHANGE_OVERHEAD_BYTES;
        if self.open_since.is_none() {
            (self.open_since, self.opened) = (Some(now), Instant::now());
            self.changed.notify_one();
        }
        if self.durability == Durability::Sync || self.open_bytes >= MAX_BATCH_BYTES / 2 {
            self.hurry();
        }
        self.depend_on(Dependency::Open);
        Ok(())
    }

    fn batches(&self) -> impl DoubleEndedIterator<Item = (Dependency, &Batch)> {
        let sealed = self.sealed.as_ref().map(|sealed| (Dependency::Sealed, &*sealed.batch));
        [(Dependency::Open, &self.open.batch)].into_iter().chain(sealed)
    }

    fn depend_on(&self, dependency: Dependency) {
        self.dependency.update(|old| old.max(dependency));
    }
}
