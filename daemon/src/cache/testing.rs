//! For tests: a cache, and a tier whose calls finish only when the test says so.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use localcached_protocol::names::{DEFAULT_REGION, KeyRule};
use localcached_shm_layout::clock;
use localcached_store::{Config, Entry, Format, Region, Store, Time, Version};
use tokio::sync::oneshot;

use super::access::{Grant, Peer};
use super::state::{Cache, Durability, Settings, TierConfig, Value};
use super::{startup, tiering};
use crate::model::Role;
use crate::report::Report;
use crate::tier::{
    Backup, Batch, Collection, Dump, DurableStore, ElementPage, KeyCounts, Limit, Listed, Loaded,
    NameRef, Page, Part, Record, Recovered, RegionRecord, Size, Space, Step, Tier, TierError,
    Wanted, Work,
};

pub const ADMIN: Peer = Peer {
    grant: Grant::everywhere(Role::Admin),
    may_map_arena: true,
    uid: None,
    pid: None,
    login: None,
};
const FIRST_FLOOR: Version = Version(1);

pub fn cache(tier: Option<TierConfig>, max_keys: Option<usize>) -> Cache {
    cache_of(16 << 20, tier, max_keys)
}

pub fn cache_of(max_memory: usize, tier: Option<TierConfig>, max_keys: Option<usize>) -> Cache {
    let config = Config { max_memory, max_keys, seed: 1, tiered: tier.is_some() };
    let settings = Settings {
        key_rule: KeyRule::Strict,
        pubsub_capacity: 100,
        max_readers: 1,
        max_value_bytes: 8 << 20,
        first_version: 100,
    };
    startup::open(Store::new(config).unwrap(), settings, tier)
}

/// A cache with room for two keys and nothing in memory, in front of a tier that holds these.
pub fn tiered(durability: Durability, entries: &[(&str, &str)]) -> (Cache, DelayingTier) {
    let tier = DelayingTier::default();
    for (key, value) in entries {
        let (format, version) = (Format::Json, Version(7));
        let entry = Entry { value: value.as_bytes().into(), format, deadline: None, version };
        tier.held().records.insert((FIRST_FLOOR, key.to_string()), Record::Bytes(entry));
    }
    let regions = vec![RegionRecord::new(DEFAULT_REGION, FIRST_FLOOR)];
    let kept = Recovered { durable: Arc::new(tier.clone()), regions, last_version: 7 };
    let cache = cache(Some(TierConfig::Disk(kept, durability)), Some(2));
    tokio::spawn(tiering::commit_changes(cache.clone()));
    (cache, tier)
}

/// What a reader of the arena would find. A hash shows its fields' values.
pub fn in_memory(cache: &Cache, key: &str) -> Option<String> {
    let state = cache.lock();
    Some(
        match Value::in_arena(&state.store, Region::DEFAULT, key.as_bytes(), false, clock::now())?
            .value?
        {
            Value::Bytes(bytes) => text(bytes),
            Value::Collection(fields) => {
                fields.all().unwrap().iter().map(|(_, value)| text(value)).collect()
            }
        },
    )
}

/// Lets the other tasks go as far as they can. They share this thread and wait on nothing outside
/// it, so no clock is involved.
pub async fn settle() {
    for _ in 0..100 {
        tokio::task::yield_now().await;
    }
}

/// Its calls are named `load KEY`, `part KEY`, `commit KEY KEY…`, `scan`, `dump`, `recover` and so on.
#[derive(Clone, Default)]
pub struct DelayingTier(Arc<Mutex<Held>>);

/// A call that has been taken out of those under way, so that later ones of its name can overtake it.
pub struct SetAside(oneshot::Sender<Result<(), TierError>>);

impl SetAside {
    pub async fn release(self) {
        self.0.send(Ok(())).unwrap();
        settle().await;
    }
}

#[derive(Default)]
struct Held {
    records: BTreeMap<(Version, String), Record>,
    calls: Vec<(String, oneshot::Sender<Result<(), TierError>>)>,
    latest: Option<Arc<Batch>>,
    has_latest: bool,
}

impl Held {
    fn apply_latest(&mut self) {
        self.has_latest = true;
        for (name, record) in &self.latest.as_ref().unwrap().entries {
            let held =
                self.records.entry((name.space.floor, text(&name.key))).or_insert(Record::Absent);
            held.update(record);
        }
    }
}

impl DelayingTier {
    /// Adds a hash that passes for one of so many bytes.
    pub fn hold_hash(&self, key: &str, fields: &[(&str, &str)], bytes: usize) {
        let boxed = |text: &str| Box::from(text.as_bytes());
        let elements = fields.iter().map(|(name, value)| (boxed(name), Some(boxed(value))));
        let value = Collection {
            is_whole: true,
            elements: elements.collect(),
            len: fields.len(),
            bytes,
            ..Collection::default()
        };
        let entry = Entry { value, format: Format::Hash, deadline: None, version: Version(7) };
        self.held().records.insert((FIRST_FLOOR, key.into()), Record::Collection(entry.into()));
    }

    /// The calls under way, in alphabetical order.
    pub async fn calls(&self) -> Vec<String> {
        settle().await;
        let mut names: Vec<_> = self.held().calls.iter().map(|(name, _)| name.clone()).collect();
        names.sort();
        names
    }

    pub async fn release(&self, call: &str) {
        self.finish(call, Ok(())).await;
    }

    /// Releases calls until none is left, and gives their names.
    pub async fn release_all(&self) -> Vec<String> {
        let mut released = Vec::new();
        while let Some(call) = self.calls().await.pop() {
            self.release(&call).await;
            released.push(call);
        }
        released
    }

    pub async fn set_aside(&self, call: &str) -> SetAside {
        let calls = self.calls().await;
        let at = self.held().calls.iter().position(|(name, _)| name == call);
        let at = at.unwrap_or_else(|| panic!("{call:?} is not among {calls:?}"));
        SetAside(self.held().calls.remove(at).1)
    }

    pub async fn fail(&self, call: &str) {
        self.finish(call, Err(TierError("the tier failed".into()))).await;
    }

    /// Has the commit that failed take effect after all.
    pub fn land(&self) {
        self.held().apply_latest();
    }

    async fn finish(&self, call: &str, result: Result<(), TierError>) {
        self.set_aside(call).await.0.send(result).unwrap();
        settle().await;
    }

    fn begin<T>(
        &self,
        name: String,
        effect: impl FnOnce(&mut Held) -> T + Send + 'static,
    ) -> Work<T> {
        let ((sender, released), tier) = (oneshot::channel(), self.clone());
        self.held().calls.push((name, sender));
        Box::pin(async move { released.await.unwrap().map(|()| effect(&mut tier.held())) })
    }

    /// It is read at the start of a load, so that it can be out of date by the end.
    fn record(&self, name: NameRef<'_>) -> Record {
        self.held()
            .records
            .get(&(name.space.floor, text(name.key)))
            .cloned()
            .unwrap_or(Record::Absent)
    }

    fn keys_in(&self, space: Space) -> Vec<String> {
        let records = &self.held().records;
        let live = records
            .iter()
            .filter(|(name, record)| name.0 == space.floor && **record != Record::Absent);
        live.map(|(name, _)| name.1.clone()).collect()
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.0.lock().unwrap()
    }
}

impl Tier for DelayingTier {
    fn load(&self, _: &str, name: NameRef<'_>, limit: Limit) -> Work<Loaded> {
        let record = self.record(name);
        let size =
            Size { is_collection: matches!(record, Record::Collection(_)), bytes: record.bytes() };
        let loaded = if !size.is_collection || limit.admits(size) {
            Loaded::Whole(record)
        } else {
            Loaded::TooLarge(size)
        };
        self.begin(format!("load {}", text(name.key)), |_| loaded)
    }

    fn load_part(&self, _: &str, name: NameRef<'_>, part: Part<Box<[u8]>>) -> Work<Record> {
        let mut record = self.record(name);
        if let (Record::Collection(entry), Wanted::Named(names)) = (&mut record, part.elements) {
            let value = |name| entry.value.elements.get(name).cloned().flatten();
            entry.value.elements = names.iter().map(|name| (name.clone(), value(name))).collect();
            entry.value.is_whole = false;
        }
        self.begin(format!("part {}", text(name.key)), |_| record)
    }

    fn scan_elements(&self, _: &str, _: NameRef<'_>, _: &[u8]) -> Work<ElementPage> {
        Box::pin(async { Err(TierError("no test here exports".into())) })
    }

    fn report(&self, _: &mut Report) {}
}

impl DurableStore for DelayingTier {
    fn may_hold(&self, name: NameRef<'_>) -> bool {
        name.key.ends_with(b"maybe") || self.keys_in(name.space).contains(&text(name.key))
    }

    fn scan(&self, space: Space, _: Step) -> Work<Page> {
        let listed = |key: String| Listed {
            key: key.into(),
            format: Format::Raw,
            value: Vec::new(),
            is_cut: false,
        };
        let entries = self.keys_in(space).into_iter().map(listed).collect();
        self.begin("scan".into(), |_| Page { next: 0, entries })
    }

    fn key_counts(&self, space: Space) -> KeyCounts {
        KeyCounts { keys: self.keys_in(space).len() as u64, expiring: 0 }
    }

    fn commit(&self, batch: Arc<Batch>) -> Work<()> {
        let name =
            batch.entries.keys().fold("commit".to_owned(), |name, it| name + " " + &text(&it.key));
        let mut held = self.held();
        (held.latest, held.has_latest) = (Some(batch), false);
        drop(held);
        self.begin(name, Held::apply_latest)
    }

    fn recover(&self) -> Work<bool> {
        self.begin("recover".into(), |held| held.has_latest)
    }

    fn collect_garbage(&self, _: Time) -> Work<bool> {
        Box::pin(async { Ok(false) })
    }

    fn dump(&self, space: Space, _: u64) -> Work<Dump> {
        let held =
            self.held().records.clone().into_iter().filter(|(name, _)| name.0 == space.floor);
        let records = held.map(|(name, record)| (name.1.as_bytes().into(), record)).collect();
        self.begin("dump".into(), |_| Dump { next: 0, records })
    }

    fn compact(&self, _: Time) -> Work<()> {
        self.begin("compact".into(), |_| ())
    }

    fn backup(&self) -> Work<Box<dyn Backup>> {
        Box::pin(async { Err(TierError("it has no files".into())) })
    }

    fn close(&self) -> Work<()> {
        self.begin("close".into(), |_| ())
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}
