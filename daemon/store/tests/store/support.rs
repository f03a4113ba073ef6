//! A store with a clock and versions of its own, and a client of it.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::Duration;

use localcached_shm_layout::Facts;
use localcached_shm_layout::clock;
use localcached_shm_layout::header::word;
use localcached_shm_layout::key::Hasher;
use localcached_shm_layout::lookup::{Arena, Lookup};
use localcached_shm_layout::mapping::{Access, Mapping};
use localcached_shm_layout::read::Lent;
use localcached_shm_layout::read_fields::{HashLookup, LentField, NotAHash};
use localcached_shm_layout::reader_page::{Lane, ReaderPage};
use localcached_shm_layout::shortcut::{ANYWHERE, AT_HOME, Shortcut};
use localcached_shm_layout::sync::Ordering;
use localcached_store::{CollectionEdit, Hash, Time, Urgency, Version};
use localcached_store::{Config, Entry, Format, Key, PutError, Region, Store};
use proptest::test_runner::{Config as ProptestConfig, RngSeed};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// Far more steps than any test's chores take.
const MAX_MAINTENANCE_STEPS: usize = 100_000;

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub fn config(max_memory: usize) -> Config {
    Config { max_memory, max_keys: None, seed: 7, tiered: false }
}

/// The name of key `number`.
pub fn name(number: usize) -> Vec<u8> {
    format!("svc:table:{number}").into_bytes()
}

/// Bytes that differ with the seed and along their length.
pub fn pattern(seed: usize, len: usize) -> Vec<u8> {
    let word = |at: usize| (seed << 32 | at).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut bytes = vec![0; len.next_multiple_of(8)];
    for (at, chunk) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
        *chunk = word(at).to_be_bytes();
    }
    bytes.truncate(len);
    bytes
}

/// A hash's fields and values.
pub type Fields = BTreeMap<Vec<u8>, Vec<u8>>;

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.next() as usize % end
    }
}

pub struct Cache {
    pub store: Store,
    /// A year ahead of the clock that clients read, so no deadline passes for them mid-test.
    pub now: Time,
    last_version: u64,
}

impl Cache {
    pub fn new(max_memory: usize) -> Self {
        Self::with(config(max_memory))
    }

    pub fn with(config: Config) -> Self {
        let now = clock::now().after(Duration::from_secs(365 * 86_400));
        let cache = Self { store: Store::new(config).unwrap(), now, last_version: 0 };
        cache.set_word(word::LIVENESS, 1);
        cache
    }

    pub fn set_word(&self, index: usize, value: u64) {
        self.store.mapping().words()[index].store(value, Ordering::Relaxed);
    }

    pub fn attach(&mut self) -> Client {
        let arena = Mapping::new(self.store.read_only_handle().as_fd(), Access::Read).unwrap();
        let (_, handle) = self.store.attach_reader().unwrap();
        let page = Mapping::new(handle.as_fd(), Access::ReadWrite).unwrap();
        let hasher = Arena::new(arena.words()).unwrap().hasher().unwrap();
        let client = Client { arena, page, hasher };
        client.page().allow_pinning();
        client
    }

    pub fn key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        self.store.key(Region::DEFAULT, name)
    }

    pub fn next_version(&mut self) -> Version {
        self.last_version += 1;
        Version(self.last_version)
    }

    pub fn put(&mut self, number: usize, value: &[u8]) -> Result<(), PutError> {
        self.put_in(Region::DEFAULT, number, value, None)
    }

    pub fn put_in(
        &mut self,
        region: Region,
        number: usize,
        value: &[u8],
        deadline: Option<Time>,
    ) -> Result<(), PutError> {
        let entry = Entry { value, format: Format::Raw, deadline, version: self.next_version() };
        self.store.put(&self.store.key(region, &name(number)), entry, self.now)
    }

    /// Gives each key the pattern of its number.
    pub fn fill(&mut self, numbers: impl IntoIterator<Item = usize>, len: usize) {
        for number in numbers {
            assert_eq!(self.put(number, &pattern(number, len)), Ok(()), "key {number}");
        }
    }

    pub fn peek(&self, number: usize) -> Option<&[u8]> {
        self.store.peek(&self.key(&name(number)), self.now).map(|entry| entry.value)
    }

    pub fn hash(&self, number: usize) -> Option<Hash<'_>> {
        let entry = self.store.peek(&self.key(&name(number)), self.now)?;
        (entry.format == Format::Hash).then(|| self.store.hash(entry.value))
    }

    pub fn edit(
        &mut self,
        number: usize,
        fields: &[(&[u8], Option<&[u8]>)],
    ) -> Result<(), PutError> {
        let edit = CollectionEdit {
            format: Format::Hash,
            fresh: false,
            elements: fields,
            deadline: None,
            version: self.next_version(),
        };
        self.store.edit(&self.key(&name(number)), &edit, self.now)
    }

    /// In one edit, gives each field, named by its number, the pattern of that number.
    pub fn fill_hash(
        &mut self,
        number: usize,
        fields: impl IntoIterator<Item = usize>,
        len: usize,
    ) -> Result<(), PutError> {
        let pairs = Vec::from_iter(fields.into_iter().map(|at| (at.to_string(), pattern(at, len))));
        let fields = pairs.iter().map(|(field, value)| (field.as_bytes(), Some(&value[..])));
        self.edit(number, &Vec::from_iter(fields))
    }

    pub fn remove(&mut self, number: usize) -> bool {
        self.store.remove(&self.key(&name(number)), self.now)
    }

    pub fn open(&mut self, name: &str, region: Region) -> Result<(), PutError> {
        let floor = self.next_version();
        self.store.open_region(name.as_bytes(), region, floor, self.now)
    }

    pub fn close(&mut self, name: &str, region: Region) {
        let floor = self.next_version();
        self.store.close_region(name.as_bytes(), region, floor, self.now);
    }

    pub fn pass(&mut self, span: Duration) {
        self.now = self.now.after(span);
    }

    /// Runs maintenance until it has nothing left, a tidy included.
    pub fn rest(&mut self) {
        for span in [Duration::ZERO, Duration::from_secs(1)] {
            self.pass(span);
            self.maintain_until_idle();
        }
    }

    pub fn maintain_until_idle(&mut self) {
        let mut steps = (0..MAX_MAINTENANCE_STEPS).map(|_| self.store.maintain(self.now));
        assert!(steps.any(|urgency| urgency == Urgency::Idle), "maintenance never ends");
    }

    /// The arena's memory by the store's own count: everything but the bookkeeping.
    pub fn counted_bytes(&self) -> usize {
        self.store.used_bytes() - self.store.report().memory.bookkeeping_bytes
    }

    /// Slabs are resident from the start; a page of the index only once it is touched.
    pub fn assert_kernel_agrees(&self) {
        let (memory, counted) = (self.store.report().memory, self.counted_bytes());
        assert!(
            (counted - memory.index_bytes..=counted).contains(&memory.resident_bytes),
            "{memory:?}"
        );
    }
}

/// What an attached process has: the arena, read-only, and a reader page.
pub struct Client {
    pub arena: Mapping,
    pub page: Mapping,
    pub hasher: Hasher,
}

impl Client {
    pub fn arena(&self) -> Arena<'_> {
        Arena::new(self.arena.words()).unwrap()
    }

    pub fn page(&self) -> ReaderPage<'_> {
        ReaderPage::new(self.page.words()).unwrap()
    }

    #[allow(unsafe_code)]
    pub fn lane(&self) -> Lane<'_> {
        self.page().open_lane(0);
        // SAFETY: the lane is open, each test has one reading thread, and the page came with this arena.
        unsafe { self.page().lane(0) }
    }

    pub fn key<'k>(&self, region: Region, name: &'k [u8]) -> Key<'k> {
        self.hasher.key(region, name)
    }

    pub fn shortcut(&self) -> Shortcut<'_> {
        Shortcut::new(self.arena(), self.hasher.clone(), self.lane())
    }

    /// Holds a key's value.
    pub fn pin(&self, number: usize) -> Lent<'_> {
        match self.arena().lend(&self.key(Region::DEFAULT, &name(number)), self.lane()) {
            Some(Lookup::Hit((lent, _))) => lent,
            other => panic!("key {number} was not lent: {other:?}"),
        }
    }

    pub fn lend_field(&self, number: usize, field: &[u8]) -> Option<HashLookup<LentField<'_>>> {
        let name = name(number);
        self.arena().lend_field(&self.hasher, &self.key(Region::DEFAULT, &name), field, self.lane())
    }

    /// Reads a field in every way there is, and checks that they agree.
    pub fn field(&self, number: usize, field: &[u8]) -> Result<Option<Vec<u8>>, NotAHash> {
        let name = name(number);
        let (arena, key) = (self.arena(), self.key(Region::DEFAULT, &name));
        let copied = arena.copy_fields(&self.hasher, &key, &[field], Some(self.lane()));
        assert_eq!(arena.copy_fields(&self.hasher, &key, &[field], None), copied);
        let copied = answer(copied).map(|values| values?.remove(0));
        if let Some(lent) = self.lend_field(number, field) {
            let bytes = |lent: LentField<'_>| lent.item.bytes()[lent.range].to_vec();
            assert_eq!(answer(lent).map(|lent| lent.map(bytes)), copied);
        }
        copied
    }

    pub fn fields(&self, number: usize) -> Option<Fields> {
        let name = name(number);
        let key = self.key(Region::DEFAULT, &name);
        let copied = self.arena().copy_hash(&self.hasher, &key, Some(self.lane()));
        answer(copied).unwrap().map(Fields::from_iter)
    }

    pub fn value(&self, number: usize) -> Lookup<Vec<u8>> {
        self.read(Region::DEFAULT, number).map(|entry| entry.value)
    }

    /// Reads in every way there is, and checks that they agree.
    pub fn read(&self, region: Region, number: usize) -> Lookup<Entry<Vec<u8>>> {
        let name = name(number);
        let (arena, key) = (self.arena(), self.key(region, &name));
        let (mut value, mut laneless) = (vec![1], vec![2]);
        let copied = arena.copy(&key, Some(self.lane()), &mut value);
        assert_eq!(arena.copy(&key, None, &mut laneless), copied);
        assert!(laneless == value && (value.is_empty() || matches!(copied, Lookup::Hit(_))));
        assert_eq!(arena.facts(&key, None), copied);
        if let Some(lent) = arena.lend(&key, self.lane()) {
            let facts = lent.map(|(lent, facts)| {
                assert!(lent.bytes() == value);
                facts
            });
            assert_eq!(facts, copied);
        }
        let shortcut = self.shortcut();
        let agrees = |facts: Option<Facts>| facts.map_or(Lookup::Miss, Lookup::Hit) == copied;
        for lend in [Shortcut::lend::<AT_HOME>, Shortcut::lend::<ANYWHERE>] {
            if let Some(lent) = lend(&shortcut, &key, None) {
                assert!(lent.as_ref().is_none_or(|(lent, _)| lent.bytes() == value));
                assert!(agrees(lent.map(|(_, facts)| facts)));
            }
        }
        match shortcut.copy(&key, None, &mut laneless) {
            Some(facts) => assert!(agrees(Some(facts)) && laneless == value),
            None => assert!(laneless.is_empty()),
        }
        copied.map(|facts| Entry {
            value,
            format: facts.format(),
            deadline: facts.deadline(),
            version: facts.version(),
        })
    }
}

fn answer<T>(lookup: HashLookup<T>) -> Result<Option<T>, NotAHash> {
    match lookup {
        Lookup::Hit(hit) => hit.map(|(found, _)| Some(found)),
        Lookup::Miss => Ok(None),
        other => panic!("the arena had no answer: {:?}", other.map(drop)),
    }
}
