//! The store's operations on entries.

use std::io;

use localcached_shm_layout::header::{self, flag, word};
use localcached_shm_layout::item::{self, Item, MAX_VALUE_BYTES, Marks};
use localcached_shm_layout::key::{Hasher, Key, MAX_KEY_BYTES, Position};
use localcached_shm_layout::sync::{AtomicU64, Ordering, load};
use localcached_shm_layout::{Format, Offset, Region, Time, Version};

use crate::geometry::{Geometry, MAX_MEMORY_BYTES, MIN_MEMORY_BYTES};
use crate::hash::Hashes;
use crate::index::{Found, Index};
use crate::items::{deadline_at, item_at, key_of, page_bytes_of, value_of};
use crate::maintenance::MaintenanceState;
use crate::ordered::OrderedTable;
use crate::policy::{self, Eviction, Policy};
use crate::readers::{ReaderId, Readers};
use crate::reclaim::Retired;
use crate::regions::Regions;
use crate::removals::{RemovalCause, Removals};
use crate::report::Counts;
use crate::room::ChunkPurpose;
use crate::segment::{Handle, Segment, page_bytes};
use crate::slabs::Slabs;

/// [`Store::scan`] can start from any number below this, as well as from its own cursors.
pub const SCAN_CURSORS: u64 = 1 << Position::BITS;

/// What a store is made with.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The budget for index, slabs and bookkeeping, in bytes.
    pub max_memory: usize,
    /// The most entries.
    pub max_keys: Option<usize>,
    /// The hash seed.
    pub seed: u64,
    /// Whether a tier stands behind the arena, so that readers must not take a miss as final.
    pub tiered: bool,
}

/// A value and what is known of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<V> {
    /// The value or, for a collection, what [`Store::hash`] or [`Store::ordered`] takes.
    pub value: V,
    /// Its format.
    pub format: Format,
    /// When it expires.
    pub deadline: Option<Time>,
    /// Its version, which must be above its region's floor.
    pub version: Version,
}

impl<V> Entry<V> {
    /// The same entry with its value in another form.
    pub fn with_value<W>(&self, value: W) -> Entry<W> {
        Entry { value, format: self.format, deadline: self.deadline, version: self.version }
    }
}

/// Why a write was refused. The key keeps the value it had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PutError {
    /// The entry could not fit even in an empty cache.
    #[error("the entry could never fit in the cache; raise --max-memory or store less")]
    TooLarge,
    /// It would fit, but not now.
    #[error(
        "no room now: memory is full of entries that --eviction keeps, held by borrowed values, or given up to host pressure; \
         delete entries, raise --max-memory or --max-keys, change --eviction, or try again later"
    )]
    NoRoom,
}

/// An arena and everything needed to write it.
///
/// Between calls, these hold:
///
/// - Each entry has one slot in the index, and is in one queue of the policy. If it has a deadline,
///   the slabs have been told of it.
/// - The key and the value of an item never change while a slot or a pin leads to it.
/// - The memory in use is within `max_memory`, unless readers' pins keep it from being freed, or
///   a write has overdrawn it (see `allowance`) and left a slab that cannot be emptied.
#[derive(Debug)]
pub struct Store {
    pub(crate) config: Config,
    pub(crate) geometry: Geometry,
    pub(crate) segment: Segment,
    read_only: Handle,
    pub(crate) hasher: Hasher,
    pub(crate) index: Index,
    pub(crate) slabs: Slabs,
    pub(crate) policy: Policy,
    pub(crate) retired: Retired,
    pub(crate) readers: Readers,
    /// The pages under pinned live values of shared slabs, when they were last counted.
    pub(crate) live_pin_bytes: usize,
    /// `max_memory`, unless an operator has lowered it.
    pub(crate) budget: usize,
    /// What the host's memory allows.
    pub(crate) host_limit: usize,
    /// The lesser of those two.
    pub(crate) limit: usize,
    /// The mode as it was set. The policy has the one in force.
    pub(crate) eviction: Eviction,
    /// `None` while nobody wants them.
    pub(crate) removals: Option<Removals>,
    pub(crate) regions: Regions,
    pub(crate) hashes: Hashes,
    pub(crate) ordered: OrderedTable,
    /// Items in the index that are not entries.
    pub(crate) reserved_items: usize,
    /// Entries below their region's floor that have not been swept yet.
    pub(crate) purged: usize,
    pub(crate) maintenance: MaintenanceState,
    pub(crate) counts: Counts,
}

impl Store {
    /// Makes an empty arena. Readers see it as closed until its liveness word is set.
    pub fn new(config: Config) -> io::Result<Self> {
        let page_bytes = page_bytes();
        if !(MIN_MEMORY_BYTES.max(16 * page_bytes)..=MAX_MEMORY_BYTES).contains(&config.max_memory)
        {
            let reason = "the memory budget is out of range";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
        }
        let geometry = Geometry::new(config.max_memory, page_bytes);
        let (segment, read_only) = Segment::arena(geometry.total_bytes())?;
        let words = segment.words();
        words[word::MAGIC].store(header::MAGIC, Ordering::Relaxed);
        words[word::LAYOUT_VERSION].store(header::LAYOUT_VERSION, Ordering::Relaxed);
        words[word::SEED].store(config.seed, Ordering::Relaxed);
        words[word::FLAGS].store(if config.tiered { flag::TIERED } else { 0 }, Ordering::Relaxed);
        Ok(Self {
            index: Index::new(&segment, geometry)?,
            slabs: Slabs::new(&geometry, config.max_memory),
            hasher: Hasher::new(config.seed),
            policy: Policy::new(config.max_memory, config.max_keys),
            retired: Retired::default(),
            readers: Readers::default(),
            live_pin_bytes: 0,
            budget: config.max_memory,
            host_limit: config.max_memory,
            limit: config.max_memory,
            eviction: Eviction::All,
            removals: None,
            regions: Regions::new(page_bytes),
            hashes: Hashes::default(),
            ordered: OrderedTable::default(),
            reserved_items: 0,
            purged: 0,
            maintenance: MaintenanceState::default(),
            counts: Counts::default(),
            config,
            geometry,
            segment,
            read_only,
        })
    }

    /// The daemon's mapping of the arena, for whoever owns the liveness word.
    #[cfg(not(loom))]
    pub fn mapping(&self) -> std::sync::Arc<localcached_shm_layout::mapping::Mapping> {
        self.segment.mapping()
    }

    /// Has readers serve nothing, or else mark what they serve as stale, once the time given to
    /// [`Store::set_fresh_until`] has passed. Call it before any reader attaches.
    pub fn bound_freshness(&mut self, serves_stale: bool) {
        let flags = &self.words()[word::FLAGS];
        let stale = if serves_stale { flag::SERVE_STALE } else { 0 };
        flags.store(load(flags) | flag::FRESHNESS_BOUND | stale, Ordering::Relaxed);
    }

    /// Lets readers take what the arena holds as fresh until this time.
    pub fn set_fresh_until(&mut self, until: Time) {
        // Release, paired with `Safeguard::SeeSlots`: whoever sees this time sees the removals before it.
        self.words()[word::FRESH_UNTIL].store(until.micros(), Ordering::Release);
    }

    /// The arena, as clients get it.
    pub fn read_only_handle(&self) -> &Handle {
        &self.read_only
    }

    /// Whether readers will be able to attach, found by making a page for none.
    pub fn check_reader_pages() -> io::Result<()> {
        Readers::default().attach().map(drop)
    }

    /// Makes a reader page. Its pins are honoured until every process has let go of the handle.
    pub fn attach_reader(&mut self) -> io::Result<(ReaderId, Handle)> {
        self.readers.attach()
    }

    /// How many readers are attached.
    pub fn reader_count(&self) -> usize {
        self.readers.len()
    }

    /// How many entries there are, counting expired ones until they are removed.
    pub fn key_count(&self) -> usize {
        self.index.len() - self.reserved_items - self.purged
    }

    /// Hashes a key, and starts loading its bucket.
    #[inline]
    pub fn key<'k>(&self, region: Region, bytes: &'k [u8]) -> Key<'k> {
        let key = self.hasher.key(region, bytes);
        self.index.prefetch(self.words(), key.hash);
        key
    }

    /// The key's entry. This counts as a use of it.
    #[inline]
    pub fn get(&self, key: &Key<'_>, now: Time) -> Option<Entry<&[u8]>> {
        let item = item_at(self.words(), self.find_live(key, now)?.offset);
        policy::count_read(item);
        Some(entry_of(item))
    }

    /// The key's entry, without counting as a use of it.
    #[inline]
    pub fn peek(&self, key: &Key<'_>, now: Time) -> Option<Entry<&[u8]>> {
        Some(entry_of(item_at(self.words(), self.find_live(key, now)?.offset)))
    }

    /// Whether an entry of this size would fit in an empty cache.
    #[inline]
    pub fn check_size(&self, key_len: usize, value_len: usize) -> Result<(), PutError> {
        let fits = key_len <= MAX_KEY_BYTES
            && value_len <= MAX_VALUE_BYTES
            && self.least_memory_for(&self.slabs.fit(item::size(key_len, value_len)))
                <= self.config.max_memory;
        if fits { Ok(()) } else { Err(PutError::TooLarge) }
    }

    /// Stores an entry, evicting others if it must. Readers see the old value or the new one.
    /// It takes no collection: see [`Store::edit`].
    pub fn put(&mut self, key: &Key<'_>, entry: Entry<&[u8]>, now: Time) -> Result<(), PutError> {
        assert!(!entry.format.is_collection());
        self.check_size(key.bytes.len(), entry.value.len())?;
        let size = item::size(key.bytes.len(), entry.value.len());
        let allowance = self.allowance(key, || self.memory_for(size), now)?;
        let chunk = self.chunk_for(ChunkPurpose::Key(key), size, allowance, now);
        let outcome = chunk.map(|(offset, old)| {
            if let Some(old) = old {
                self.release_collection_of(old.offset);
            }
            self.publish(key, entry, offset, old);
        });
        // Even a refused write may have moved a resize on.
        self.finish_change(allowance.ceiling, Some(key), now);
        outcome
    }

    /// Removes the key's entry, and tells whether it had a live one.
    pub fn remove(&mut self, key: &Key<'_>, now: Time) -> bool {
        let Some(found) = self.index.find(self.words(), key) else { return false };
        let was_live = self.is_live(item_at(self.words(), found.offset), now);
        self.log_if_expired(found.offset, now);
        self.unlink(found);
        self.finish_change(self.config.max_memory, None, now);
        was_live
    }

    /// Changes a live entry's deadline in place, and tells whether there was one.
    pub fn set_deadline(&mut self, key: &Key<'_>, deadline: Option<Time>, now: Time) -> bool {
        let Some(found) = self.find_live(key, now) else { return false };
        self.count_out(found.offset);
        let words = self.segment.words();
        let item = item_at(words, found.offset);
        item.set_marks(Marks::new(deadline, item.marks().heat()));
        // A reader may have taken the old deadline and not yet looked at the clock.
        self.index.bump(words, found);
        self.count_in(found.offset);
        true
    }

    /// Visits the entries in the next stretch of the index, a handful at most, and returns the cursor
    /// of the stretch after it. A scan starts and ends at zero. It visits once every key that stays
    /// throughout, whatever resizes happen meanwhile.
    pub fn scan(
        &self,
        region: Region,
        cursor: u64,
        now: Time,
        mut visit: impl FnMut(&[u8], Entry<&[u8]>),
    ) -> u64 {
        let visit_live = |offset| {
            let item = item_at(self.words(), offset);
            if item.shape().region() == region && self.is_live(item, now) {
                visit(key_of(item), entry_of(item));
            }
        };
        self.index.scan(self.words(), cursor, visit_live)
    }

    #[inline(always)]
    pub(crate) fn words(&self) -> &[AtomicU64] {
        self.segment.words()
    }

    #[inline]
    fn find_live(&self, key: &Key<'_>, now: Time) -> Option<Found> {
        let found = self.index.find(self.words(), key)?;
        self.is_live(item_at(self.words(), found.offset), now).then_some(found)
    }

    #[inline]
    fn is_live(&self, item: Item<'_>, now: Time) -> bool {
        !self.is_purged(item) && item.marks().deadline().is_none_or(|deadline| now < deadline)
    }

    #[inline]
    pub(crate) fn is_purged(&self, item: Item<'_>) -> bool {
        item.version().0 < load(&self.words()[word::FLOORS + item.shape().region().index()])
    }

    /// For an entry that a request is about to remove or replace, before expiry has got to it.
    #[inline]
    pub(crate) fn log_if_expired(&mut self, offset: Offset, now: Time) {
        if self.removals.is_some() {
            let item = item_at(self.segment.words(), offset);
            if !self.is_live(item, now)
                && !self.is_purged(item)
                && let Some(log) = &mut self.removals
            {
                log.push(item, RemovalCause::Expired);
            }
        }
    }

    /// The index entry of a linked item.
    pub(crate) fn locate(&self, offset: Offset) -> Found {
        let item = item_at(self.words(), offset);
        let key = self.hasher.key(item.shape().region(), key_of(item));
        self.index.locate(self.words(), key.hash, offset)
    }

    /// Fills the chunk at `offset` and makes it the key's entry.
    #[inline]
    pub(crate) fn publish(
        &mut self,
        key: &Key<'_>,
        entry: Entry<&[u8]>,
        offset: Offset,
        old: Option<Found>,
    ) {
        let words = self.segment.words();
        // Being written again counts as a use.
        let heat = old.map_or(0, |old| item_at(words, old.offset).marks().heat() + 1);
        let marks = Marks::new(entry.deadline, heat);
        item_at(words, offset).write(key, entry.value, entry.format, entry.version, marks);
        match old {
            Some(old) => self.supersede(old, offset),
            None => {
                self.index.insert(words, key.hash, offset);
                self.policy.admit(&mut self.slabs, offset, key.hash);
                self.count_in(offset);
            }
        }
    }

    /// Takes an entry out of the index and retires its chunk. Its pages are freed later.
    pub(crate) fn unlink(&mut self, found: Found) {
        self.release_collection_of(found.offset);
        self.index.remove(self.segment.words(), found);
        self.policy.remove(&mut self.slabs, found.offset);
        self.count_out(found.offset);
        self.retired.push(&mut self.slabs, found.offset);
    }

    /// Puts the item at `new` in the place of an entry, whose chunk is retired.
    pub(crate) fn supersede(&mut self, old: Found, new: Offset) {
        self.index.swing(self.segment.words(), old, new);
        self.policy.replace(&mut self.slabs, old.offset, new);
        let [before, after] = [old.offset, new].map(|offset| item_at(self.words(), offset));
        if !self.count_the_same(before, after) {
            self.count_out(old.offset);
            self.count_in(new);
        } else if after.marks().deadline().is_some() {
            self.remove_deadline(old.offset);
            self.add_deadline(new);
        }
        self.retired.push(&mut self.slabs, old.offset);
    }

    /// Whether two items of one key are alike in all that is counted, as in most overwrites.
    #[inline]
    fn count_the_same(&self, one: Item<'_>, other: Item<'_>) -> bool {
        let size = |item: Item<'_>| item::size(0, item.shape().value_len());
        let expires = |item: Item<'_>| item.marks().deadline().is_some();
        let is_plain = |item: Item<'_>| item.shape().format().is_some() && !self.is_purged(item);
        size(one) == size(other)
            && expires(one) == expires(other)
            && is_plain(one)
            && is_plain(other)
    }

    /// Adds an item to the counts and the deadlines, and has it in the queue that its deadline calls for.
    fn count_in(&mut self, offset: Offset) {
        let has_deadline = deadline_at(self.words(), offset).is_some();
        self.policy.requeue(&mut self.slabs, offset, has_deadline);
        self.add_deadline(offset);
        self.tally(offset, usize::wrapping_add);
    }

    /// The reverse of [`Store::count_in`].
    fn count_out(&mut self, offset: Offset) {
        self.remove_deadline(offset);
        self.tally(offset, usize::wrapping_sub);
    }

    #[inline]
    fn add_deadline(&mut self, offset: Offset) {
        if let Some(deadline) = deadline_at(self.words(), offset) {
            self.slabs.add_deadline(offset, deadline);
        }
    }

    #[inline]
    fn remove_deadline(&mut self, offset: Offset) {
        let words = self.segment.words();
        if let Some(deadline) = deadline_at(words, offset) {
            self.slabs.remove_deadline(offset, deadline, |other| {
                self.counts.searched += 1;
                deadline_at(words, other)
            });
        }
    }

    #[inline(always)]
    fn tally(&mut self, offset: Offset, apply: fn(usize, usize) -> usize) {
        let item = item_at(self.segment.words(), offset);
        let page_bytes = page_bytes_of(item);
        if page_bytes > 0 {
            self.policy.weigh_pages(&self.slabs, offset, page_bytes, apply);
        }
        if self.is_purged(item) {
            self.purged = apply(self.purged, 1);
        } else {
            let counts = self.regions.counts_mut(item.shape().region());
            counts.keys = apply(counts.keys, 1);
            counts.expiring = apply(counts.expiring, item.marks().deadline().is_some().into());
            counts.bytes = apply(counts.bytes, self.slabs.fit_at(offset).chunk_bytes + page_bytes);
        }
        self.tally_class(offset, apply);
    }

    #[inline(always)]
    pub(crate) fn tally_class(&mut self, offset: Offset, apply: fn(usize, usize) -> usize) {
        let shape = item_at(self.segment.words(), offset).shape();
        let class = self.slabs.fit_at(offset).class;
        let class = self.slabs.class_mut(class);
        class.items = apply(class.items, 1);
        class.item_bytes = apply(class.item_bytes, item::size(shape.key_len(), shape.value_len()));
    }
}

#[inline]
fn entry_of(item: Item<'_>) -> Entry<&[u8]> {
    Entry {
        value: value_of(item),
        format: item.shape().format().or(item.shape().collection()).expect("the store wrote it"),
        deadline: item.marks().deadline(),
        version: item.version(),
    }
}
