//! The cache's side of a tier: what memory knows of a key besides the arena.

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::{IndexMap, IndexSet};
use localcached_store::{Entry, Store, Time, Version};

use super::elements::Value;
use super::journal::{Durability, Journal};
use super::large::LargeKeys;
use super::loads::Loads;
use crate::model::Effect;
use crate::report::Report;
use crate::tier::upstream::{Freshness, KnownKeys, OwnWrites, Upstream};
use crate::tier::{Batch, DurableStore, Name, NameRef, Record, Recovered, SHORT_BYTES, Tier};

/// Storing the copy of a larger key would hold the daemon up for too long, at every change to it.
const MAX_COPY_BYTES: usize = 32 << 20;

/// What stands behind the arena.
pub enum TierConfig {
    Disk(Recovered, Durability),
    Upstream { upstream: Arc<dyn Upstream>, serves_stale: bool },
}

/// Exactly one of `durable` and `coherence` is set, and `tier` is the same store.
pub struct Backing {
    pub tier: Arc<dyn Tier>,
    pub durable: Option<Arc<dyn DurableStore>>,
    pub coherence: Option<Coherence>,
    /// With an upstream it holds only the changes of the running request.
    pub journal: Journal,
    pub loads: Loads,
    pub large: LargeKeys,
    /// No larger key is loaded into the arena.
    pub max_kept_bytes: usize,
    pub request: RunningRequest,
    /// While a step of warming is being read.
    pub committed_while_warming: Option<Vec<Arc<Batch>>>,
}

/// An upstream, and what keeps the copies of its keys right.
pub struct Coherence {
    pub upstream: Arc<dyn Upstream>,
    pub freshness: Freshness,
    pub known: KnownKeys,
    pub own_writes: OwnWrites,
}

/// What holds for the request that the executor has prepared, until it ends.
#[derive(Default)]
pub struct RunningRequest {
    /// Its keys that the tier is known to lack. The tier's own word may change while it runs.
    pub absent: IndexSet<Name, RandomState>,
    /// The keys that were read from the disk while it ran, and what they take.
    pub fetched: IndexMap<Name, Record, RandomState>,
    pub fetched_bytes: usize,
    /// With a disk, a region with a higher floor was made or purged by the request, and so is empty there.
    pub newest_floor: Option<Version>,
    /// Whether the upstream is to run it.
    pub is_delegated: bool,
    /// Whether it reads only what was loaded for it, since its commit needs the keys' revisions.
    pub needs_revisions: bool,
    /// With an upstream, `Some` if it may write. It has an item for each key in the journal, in order.
    pub staged: Option<Vec<Staged>>,
}

/// What a key's record does not tell of the running request's changes to it.
#[derive(Clone, Copy)]
pub struct Staged {
    /// That of the last change.
    pub effect: Effect,
    pub quiet: bool,
    pub keeps_deadline: bool,
}

/// Memory cannot tell what a key holds.
#[derive(Clone, Copy, Debug)]
pub struct NotLoaded;

impl Backing {
    pub fn disk(durable: Arc<dyn DurableStore>, durability: Durability, max_memory: usize) -> Self {
        Self { durable: Some(durable.clone()), ..Self::new(durable, durability, max_memory / 2) }
    }

    pub fn upstream(upstream: Arc<dyn Upstream>, serves_stale: bool, max_memory: usize) -> Self {
        let backing =
            Self::new(upstream.clone(), Durability::Async, MAX_COPY_BYTES.min(max_memory / 2));
        let (freshness, (known, own_writes)) = (Freshness::new(serves_stale), Default::default());
        Self { coherence: Some(Coherence { upstream, freshness, known, own_writes }), ..backing }
    }

    /// The key's live entry, from the journal, the arena or what has been loaded.
    pub fn find<'s>(
        &'s self,
        store: &'s Store,
        name: NameRef<'_>,
        warm: bool,
        now: Time,
    ) -> Result<Option<Entry<Option<Value<'s>>>>, NotLoaded> {
        let in_arena = || {
            let is_usable =
                store.floor(name.space.number) == name.space.floor && !self.request.needs_revisions;
            is_usable.then(|| Value::in_arena(store, name.space.number, name.key, warm, now))?
        };
        let is_arena_current = self.journal.is_all_published();
        if is_arena_current && let Some(entry) = in_arena() {
            return Ok(Some(entry));
        }
        let (mut amendments, mut base) = ([None; 2], None);
        for (amendment, record) in amendments.iter_mut().zip(self.journal.records(name)) {
            *amendment = record.as_amendment();
            if amendment.is_none() {
                base = Some(Value::of_record(store, record));
                break;
            }
        }
        let is_absent = || {
            self.request.absent.contains(&name)
                || self.request.newest_floor.is_some_and(|it| it < name.space.floor)
        };
        let base = base
            .or_else(|| if is_arena_current { None } else { in_arena().map(Some) })
            .or_else(|| self.request.fetched.get(&name).map(|it| Value::of_record(store, it)))
            .or_else(|| self.loads.loaded(name).map(|load| load.entry(store)))
            .or_else(|| is_absent().then_some(None));
        let entry = match (amendments[0], base.flatten().map(|entry| entry.value)) {
            (None, _) => base.ok_or(NotLoaded)?,
            (Some(newest), Some(Some(Value::Collection(old)))) => {
                let oldest_first = amendments.into_iter().flatten().rev();
                let elements = oldest_first.fold(old, |old, entry| old.amended_by(entry));
                Some(newest.with_value(Some(Value::Collection(elements))))
            }
            (Some(newest), Some(None)) => Some(newest.with_value(None)),
            (Some(_), _) => return Err(NotLoaded),
        };
        Ok(entry.filter(|entry| entry.deadline.is_none_or(|deadline| now < deadline)))
    }

    /// Whether the tier surely lacks a key that is not in memory. A miss cannot be marked as stale, so an
    /// upstream's absence counts only while the copies are fresh.
    pub fn lacks(&self, name: NameRef<'_>, now: Time) -> bool {
        let is_absent = |it: &Coherence| it.freshness.holds(now) && it.known.is_absent(name, now);
        self.durable.as_ref().is_some_and(|durable| !durable.may_hold(name))
            || !self.request.needs_revisions && self.coherence.as_ref().is_some_and(is_absent)
    }

    /// Whether the arena may hold the key. An upstream must be telling of its changes.
    pub fn may_keep(&self, region: &str, key: &[u8]) -> bool {
        self.coherence.as_ref().is_none_or(|it| it.upstream.is_watched(region, key))
    }

    /// Leaves nothing of the last request for the next to find.
    pub fn forget_request(&mut self) {
        let mut absent = std::mem::take(&mut self.request).absent;
        absent.clear();
        absent.shrink_to(64);
        self.request.absent = absent;
        self.loads.lend(&[]);
    }

    pub fn report(&self, store: &Store, report: &mut Report, now: Time) {
        self.tier.report(report);
        if let Some(disk) = &mut report.disk {
            disk.keys_in_memory = store.key_count();
            self.journal.report(disk);
        }
        if let (Some(upstream), Some(coherence)) = (&mut report.upstream, &self.coherence) {
            let reads = report.reads.hits.saturating_add(report.reads.misses).max(1);
            upstream.hit_ratio = reads.saturating_sub(upstream.loads) as f64 / reads as f64;
            coherence.freshness.report(upstream, now);
        }
    }

    fn new(tier: Arc<dyn Tier>, durability: Durability, max_kept_bytes: usize) -> Self {
        let (durable, coherence, loads, large, request, committed_while_warming) =
            Default::default();
        let (journal, max_kept_bytes) = (Journal::new(durability), max_kept_bytes.max(SHORT_BYTES));
        Self {
            tier,
            durable,
            coherence,
            journal,
            loads,
            large,
            max_kept_bytes,
            request,
            committed_while_warming,
        }
    }
}
