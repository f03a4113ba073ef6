//! For tests: a cache, and a tier whose calls finish only when the test says so.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use localcached_protocol::names::KeyRule;
use localcached_shm_layout::clock;
use localcached_store::{Config, Entry, Format, Region, Store, Version};
use tokio::sync::oneshot;

use super::{Cache, Peer, Role, Settings};
use crate::tier::{Change, Tier, TierError, Work};

pub const ADMIN: Peer = Peer { role: Role::Admin, may_map_arena: true, uid: 0, pid: None };
/// The version of what a tier holds from the start.
pub const OLD_VERSION: Version = Version(7);

pub fn cache(tier: Option<Box<dyn Tier>>) -> Cache {
    let config = Config { max_memory: 16 << 20, max_keys: None, seed: 1, tiered: tier.is_some() };
    let settings = Settings {
        key_rule: KeyRule::Strict,
        pubsub_capacity: 100,
        max_readers: 1,
        first_version: 100,
    };
    Cache::new(Store::new(config).unwrap(), settings, tier)
}

/// A cache with nothing in memory, in front of a tier that holds these entries.
pub fn tiered(entries: &[(&str, &str)]) -> (Cache, DelayingTier) {
    let tier = DelayingTier::default();
    entries.iter().for_each(|(key, value)| tier.put_directly(key, value));
    (cache(Some(Box::new(tier.clone()))), tier)
}

/// What a reader of the arena would find.
pub fn in_memory(cache: &Cache, key: &str) -> Option<String> {
    let store = &cache.lock().store;
    store
        .peek(&store.key(Region::DEFAULT, key.as_bytes()), clock::now())
        .map(|entry| text(entry.value))
}

/// Lets the other tasks go as far as they can. They share this thread and wait on nothing outside
/// it, so no clock is involved.
pub async fn settle() {
    for _ in 0..100 {
        tokio::task::yield_now().await;
    }
}

/// Its calls are named `load KEY`, `commit KEY` and `clear`.
#[derive(Clone, Default)]
pub struct DelayingTier(Arc<Mutex<Held>>);

#[derive(Default)]
struct Held {
    entries: Entries,
    calls: Vec<(String, oneshot::Sender<Result<(), TierError>>)>,
}

type Entries = HashMap<String, Entry<Vec<u8>>>;

impl DelayingTier {
    /// Changes the tier behind the cache's back.
    pub fn put_directly(&self, key: &str, value: &str) {
        let entry = Entry {
            value: value.into(),
            format: Format::Json,
            deadline: None,
            version: OLD_VERSION,
        };
        self.held().entries.insert(key.into(), entry);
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

    pub async fn fail(&self, call: &str) {
        self.finish(call, Err(TierError("the tier failed".into()))).await;
    }

    async fn finish(&self, call: &str, result: Result<(), TierError>) {
        let calls = self.calls().await;
        let at = self.held().calls.iter().position(|(name, _)| name == call);
        let at = at.unwrap_or_else(|| panic!("{call:?} is not among {calls:?}"));
        self.held().calls.remove(at).1.send(result).unwrap();
        settle().await;
    }

    fn begin<T>(
        &self,
        name: String,
        effect: impl FnOnce(&mut Entries) -> T + Send + 'static,
    ) -> Work<T> {
        let ((sender, released), tier) = (oneshot::channel(), self.clone());
        self.held().calls.push((name, sender));
        Box::pin(async move { released.await.unwrap().map(|()| effect(&mut tier.held().entries)) })
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.0.lock().unwrap()
    }
}

impl Tier for DelayingTier {
    fn load(&self, key: &[u8]) -> Work<Option<Entry<Vec<u8>>>> {
        // Read at the start, so that it can be out of date by the end.
        let entry = self.held().entries.get(&text(key)).cloned();
        self.begin(format!("load {}", text(key)), |_| entry)
    }

    fn commit(&self, key: &[u8], change: &Change<'_>) -> Work<()> {
        let key = text(key);
        let entry = match change {
            Change::Put(entry) => Some(entry.with_value(entry.value.to_vec())),
            Change::Remove => None,
            &Change::Deadline(deadline) => {
                self.held().entries.get(&key).map(|entry| Entry { deadline, ..entry.clone() })
            }
        };
        self.begin(format!("commit {key}"), |entries| match entry {
            Some(entry) => _ = entries.insert(key, entry),
            None => _ = entries.remove(&key),
        })
    }

    fn clear(&self) -> Work<()> {
        self.begin("clear".into(), Entries::clear)
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}
