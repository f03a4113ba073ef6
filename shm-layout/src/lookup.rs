//! The lock-free probe that every read is built on.

use crate::bucket::{self, Bucket, Slot, Tags};
use crate::header::{self, Header, TableWord, flag, word};
use crate::item::{self, Item, Marks};
use crate::key::{Hash, Hasher, Key};
use crate::sync::{AtomicU64, Safeguard, load};
use crate::{Facts, Offset, Region, Time, Version, clock};

/// Probes that one read makes before it asks the daemon. One is repeated only if the daemon
/// changed the same bucket meanwhile.
const MAX_ATTEMPTS: usize = if cfg!(loom) { 2 } else { 64 };
/// Buckets that one probe visits before it asks the daemon.
pub(crate) const MAX_PROBE_BUCKETS: usize = 256;

/// For [`Arena::find`]: a hash is left to the daemon.
pub(crate) const VALUES_ONLY: bool = false;
/// For [`Arena::find`]: a hash's root is a hit too.
pub(crate) const HASHES_TOO: bool = true;

/// What a read came to.
#[derive(Debug, PartialEq, Eq)]
pub enum Lookup<T> {
    /// The key's value.
    Hit(T),
    /// The cache does not have the key.
    Miss,
    /// The arena does not have the key, but a tier behind it may.
    NotInMemory,
    /// The arena cannot answer; the daemon can.
    AskDaemon,
    /// The arena's daemon has gone.
    Closed,
}

impl<T> Lookup<T> {
    /// Changes what a hit carries.
    #[inline(always)]
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Lookup<U> {
        match self {
            Self::Hit(hit) => Lookup::Hit(change(hit)),
            Self::Miss => Lookup::Miss,
            Self::NotInMemory => Lookup::NotInMemory,
            Self::AskDaemon => Lookup::AskDaemon,
            Self::Closed => Lookup::Closed,
        }
    }

    /// What a hit carries, or else the same outcome for a read of another kind.
    #[inline(always)]
    pub fn hit<U>(self) -> Result<T, Lookup<U>> {
        match self {
            Self::Hit(hit) => Ok(hit),
            Self::Miss => Err(Lookup::Miss),
            Self::NotInMemory => Err(Lookup::NotInMemory),
            Self::AskDaemon => Err(Lookup::AskDaemon),
            Self::Closed => Err(Lookup::Closed),
        }
    }
}

/// A reader's view of an arena. The daemon may change any word at any time, so nothing that is read
/// through it counts until it has been validated.
#[derive(Clone, Copy, Debug)]
pub struct Arena<'a> {
    header: &'a Header,
    words: &'a [AtomicU64],
}

/// An item under the wanted key. Nothing in it is certain until the probe has validated it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate<'a> {
    pub(crate) offset: Offset,
    pub(crate) facts: Facts,
    pub(crate) heat: u8,
    pub(crate) value: &'a [AtomicU64],
    pub(crate) value_len: usize,
}

/// A bucket, with what it takes to tell whether it has changed since.
#[derive(Clone, Copy, Debug)]
struct Visit<'a> {
    table: TableWord,
    bucket: &'a Bucket,
    sequence: u64,
}

impl Visit<'_> {
    /// The item in a slot, if the slot is in use and has the key's position.
    #[inline(always)]
    fn follow(&self, slot: usize, key: &Key<'_>) -> Option<Offset> {
        let slot = Slot(load(self.bucket.get(bucket::FIRST_SLOT + slot)?));
        Safeguard::SeeItem.fence();
        slot.offset().filter(|_| slot.position() == key.hash.position())
    }
}

impl<'a> Arena<'a> {
    /// `None` if `words` cannot hold a header.
    #[inline(always)]
    pub fn new(words: &'a [AtomicU64]) -> Option<Self> {
        Some(Self { header: words.first_chunk()?, words })
    }

    /// The arena's hasher, or `None` if this build does not know the layout.
    pub fn hasher(self) -> Option<Hasher> {
        let known = load(&self.header[word::MAGIC]) == header::MAGIC
            && load(&self.header[word::LAYOUT_VERSION]) == header::LAYOUT_VERSION;
        known.then(|| Hasher::new(self.seed()))
    }

    /// Whether the arena's daemon still runs.
    #[inline(always)]
    pub fn is_open(self) -> bool {
        load(&self.header[word::LIVENESS]) & header::LIVENESS_OWNER_MASK != 0
    }

    #[inline(always)]
    pub(crate) fn words(self) -> &'a [AtomicU64] {
        self.words
    }

    #[inline(always)]
    pub(crate) fn flags(self) -> u64 {
        load(&self.header[word::FLAGS])
    }

    #[inline(always)]
    pub(crate) fn seed(self) -> u64 {
        load(&self.header[word::SEED])
    }

    #[inline(always)]
    pub(crate) fn floor(self, region: Region) -> u64 {
        self.header.get(word::FLOORS + region.index()).map_or(0, load)
    }

    pub(crate) fn len_bytes(self) -> usize {
        8 * self.words.len()
    }

    /// Finds the key. `protect` runs before an item is read and `take` after; what `take` returns is
    /// handed back only if the item stayed in its slot from before the one until after the other.
    #[inline(always)]
    pub(crate) fn find<const HASHES: bool, T>(
        self,
        key: &Key<'_>,
        protect: impl Fn(Offset),
        mut take: impl FnMut(&Candidate<'a>) -> T,
    ) -> Lookup<(Candidate<'a>, T)> {
        for _ in 0..MAX_ATTEMPTS {
            if !self.is_open() {
                return Lookup::Closed;
            }
            let flags = self.flags();
            let mut stale = false;
            if flags & !(flag::TIERED | flag::COPY_READS) != 0 {
                let Some(is_stale) = self.staleness(flags) else { return Lookup::AskDaemon };
                stale = is_stale;
            }
            match self.probe::<HASHES, T>(key, stale, &protect, &mut take) {
                Some(Lookup::Miss) if flags & flag::TIERED != 0 => return Lookup::NotInMemory,
                Some(outcome) => return outcome,
                None => std::hint::spin_loop(),
            }
        }
        Lookup::AskDaemon
    }

    /// `SeeSlots` orders this load before a probe, which then sees the invalidations before it.
    #[inline(always)]
    pub(crate) fn fresh_until_micros(self) -> u64 {
        load(&self.header[word::FRESH_UNTIL])
    }

    /// Whether hits are stale, or `None` if the arena may not be read at all.
    #[inline(never)]
    fn staleness(self, flags: u64) -> Option<bool> {
        if flags & !flag::KNOWN != 0 {
            return None;
        }
        let stale = flags & flag::FRESHNESS_BOUND != 0
            && clock::has_passed(Time::from_micros(self.fresh_until_micros()));
        (!stale || flags & flag::SERVE_STALE != 0).then_some(stale)
    }

    /// One attempt. `None` means that the daemon got in between.
    #[inline(always)]
    fn probe<const HASHES: bool, T>(
        self,
        key: &Key<'_>,
        stale: bool,
        protect: &impl Fn(Offset),
        take: &mut impl FnMut(&Candidate<'a>) -> T,
    ) -> Option<Lookup<(Candidate<'a>, T)>> {
        let table = self.table();
        let (base, mut index) = self.home(table, key.hash);
        for visited in 1..=MAX_PROBE_BUCKETS {
            let (visit, tags) = self.visit(table, base, index)?;
            for offset in tags.matching(key.hash.tag()).filter_map(|slot| visit.follow(slot, key)) {
                item::prefetch_rest(self.words, offset.word());
                protect(offset);
                // Even another key is validated: it may have reused our key's old chunk.
                let outcome = self
                    .examine::<HASHES>(key, offset, stale)
                    .map(|found| found.map(|candidate| (candidate, take(&candidate))));
                if !self.is_unchanged(&visit) {
                    return None;
                }
                if outcome.is_some() {
                    return outcome;
                }
            }
            // Entries never move within a table, and overflow counts cover them for life, so only
            // a change of table could have hidden the key.
            if !tags.overflowed() || visited >= table.buckets() {
                Safeguard::BeforeValidate.fence();
                return self.table_unchanged(table).then_some(Lookup::Miss);
            }
            index = bucket::next(index, table.buckets());
        }
        Some(Lookup::AskDaemon)
    }

    /// What the item says about the key, or `None` if it has another key.
    #[inline(always)]
    fn examine<const HASHES: bool>(
        self,
        key: &Key<'_>,
        offset: Offset,
        stale: bool,
    ) -> Option<Lookup<Candidate<'a>>> {
        let Some(item) = Item::at(self.words, offset) else { return Some(Lookup::AskDaemon) };
        let shape = item.shape();
        if !item.has_key(shape, key) {
            return None;
        }
        let (version, marks): (Version, Marks) = (item.version(), item.marks());
        let deadline = marks.deadline();
        // The clock is read before validation: afterwards, a newer value might be the live one.
        if version.0 < load(self.header.get(word::FLOORS + key.region.index())?)
            || deadline.is_some_and(clock::has_passed)
        {
            return Some(Lookup::Miss);
        }
        let value_len = shape.value_len();
        let format = shape.format().or_else(|| shape.collection().filter(|_| HASHES));
        Some(match (format, item.value_words(key.bytes.len(), value_len)) {
            (Some(format), Some(value)) if marks.is_ordinary() => {
                let facts = Facts::new(version, deadline, format, stale);
                Lookup::Hit(Candidate { offset, facts, heat: marks.heat(), value, value_len })
            }
            _ => Lookup::AskDaemon,
        })
    }

    #[inline(always)]
    fn visit(self, table: TableWord, base: usize, index: usize) -> Option<(Visit<'a>, Tags)> {
        let bucket = bucket::at(self.words, base, index)?;
        let sequence = load(&bucket[bucket::SEQUENCE]);
        Safeguard::SeeSlots.fence();
        Some((Visit { table, bucket, sequence }, Tags(load(&bucket[bucket::TAGS]))))
    }

    /// Whether all that was read through the visit's slots is certain.
    #[inline(always)]
    fn is_unchanged(self, visit: &Visit<'_>) -> bool {
        Safeguard::BeforeValidate.fence();
        let sequence = load(&visit.bucket[bucket::SEQUENCE]);
        (sequence == visit.sequence || Safeguard::SequenceCheck.is_removed())
            && self.table_unchanged(visit.table)
    }

    #[inline(always)]
    fn table_unchanged(self, table: TableWord) -> bool {
        // A blanked mapping reads as zero, which no real table word is.
        (self.table() == table && table.0 != 0) || Safeguard::TableCheck.is_removed()
    }

    #[inline(always)]
    pub(crate) fn table(self) -> TableWord {
        TableWord(load(&self.header[word::TABLE]))
    }

    /// None at all if the table does not lie inside the arena.
    pub(crate) fn buckets_of(self, table: TableWord) -> &'a [Bucket] {
        let first = self.base_of(table) / bucket::WORDS;
        self.words.as_chunks().0.get(first..first + table.buckets()).unwrap_or_default()
    }

    #[inline(always)]
    fn base_of(self, table: TableWord) -> usize {
        load(&self.header[word::INDEX_BASES + table.side()]) as usize
    }

    /// The table's first word and the key's home bucket.
    #[inline(always)]
    fn home(self, table: TableWord, hash: Hash) -> (usize, usize) {
        (self.base_of(table), hash.position().home(table.buckets()))
    }
}
