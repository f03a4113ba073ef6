//! A source whose loads can be counted, held and failed, and what else both test programs use.

#![allow(dead_code, reason = "each test program uses a different part")]

pub mod scenarios;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use localcached_layered::level::{Local, Remote};
use localcached_layered::{Answer, Builder, Cache, ReadOptions, Result};
use tokio::sync::watch;
use tokio::task::JoinHandle;

pub const AREA: &str = "shop:name";
pub const HOUR: Duration = Duration::from_secs(3600);
/// How long any wait may take before the test fails. It is a bound, not a target.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub type Names<L, R> = Cache<u64, String, L, R>;

pub fn some(value: &str) -> Option<String> {
    Some(value.into())
}

pub fn fresh(value: &str) -> Answer<String> {
    Answer::Fresh(some(value))
}

/// Polls until the condition holds.
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// Lets the other tasks of a runtime with one thread run until they wait.
pub async fn settle() {
    for _ in 0..50 {
        tokio::task::yield_now().await;
    }
}

pub async fn done<T>(task: JoinHandle<Result<T>>) -> T {
    tokio::time::timeout(PATIENCE, task).await.expect("the task should end").unwrap().unwrap()
}

/// What is cached, without loading.
pub async fn cached<L: Local, R: Remote>(cache: &Names<L, R>, id: u64) -> Answer<String> {
    Source::default().read(cache, id, ReadOptions::new().do_not_load()).await.unwrap()
}

#[derive(Clone, Default)]
pub struct Source(Arc<Shared>);

#[derive(Default)]
struct Shared {
    rows: Mutex<HashMap<u64, String>>,
    calls: Mutex<Vec<Vec<u64>>>,
    is_held: watch::Sender<bool>,
    is_broken: watch::Sender<bool>,
}

impl Source {
    pub fn of(rows: &[(u64, &str)]) -> Self {
        let source = Self::default();
        rows.iter().for_each(|&(id, name)| source.put(id, name));
        source
    }

    pub fn put(&self, id: u64, name: &str) {
        self.0.rows.lock().unwrap().insert(id, name.into());
    }

    /// While it is held, loads read their rows and then wait.
    pub fn hold(&self, is_held: bool) {
        self.0.is_held.send_replace(is_held);
    }

    pub fn fail(&self, is_broken: bool) {
        self.0.is_broken.send_replace(is_broken);
    }

    pub fn calls(&self) -> Vec<Vec<u64>> {
        self.0.calls.lock().unwrap().clone()
    }

    pub fn loads(&self) -> usize {
        self.0.calls.lock().unwrap().len()
    }

    pub async fn load_many(&self, ids: Vec<u64>) -> io::Result<Vec<(u64, String)>> {
        let row = |id: &u64| Some((*id, self.0.rows.lock().unwrap().get(id)?.clone()));
        let rows = ids.iter().filter_map(row).collect();
        self.0.calls.lock().unwrap().push(ids);
        self.0.is_held.subscribe().wait_for(|is_held| !is_held).await.unwrap();
        if *self.0.is_broken.borrow() { Err(io::Error::other("broken")) } else { Ok(rows) }
    }

    pub async fn load(&self, id: u64) -> io::Result<Option<String>> {
        Ok(self.load_many(vec![id]).await?.pop().map(|(_, name)| name))
    }

    pub async fn read<L: Local, R: Remote>(
        &self,
        cache: &Names<L, R>,
        id: u64,
        options: ReadOptions,
    ) -> Result<Answer<String>> {
        cache.get_with(&id, options, || self.load(id)).await
    }

    pub async fn get<L: Local, R: Remote>(
        &self,
        cache: &Names<L, R>,
        id: u64,
    ) -> Result<Option<String>> {
        cache.get(&id, || self.load(id)).await
    }

    pub async fn mget<L: Local, R: Remote>(
        &self,
        cache: &Names<L, R>,
        ids: &[u64],
    ) -> Result<HashMap<u64, Option<String>>> {
        cache.mget(ids, |ids| self.load_many(ids)).await
    }

    pub fn spawn_get<L: Local, R: Remote>(
        &self,
        cache: &Names<L, R>,
        id: u64,
    ) -> JoinHandle<Result<Option<String>>> {
        let (source, cache) = (self.clone(), cache.clone());
        tokio::spawn(async move { source.get(&cache, id).await })
    }

    /// Starts a read, and returns once its load has read the row and is held.
    pub async fn stall<L: Local, R: Remote>(
        &self,
        cache: &Names<L, R>,
        id: u64,
    ) -> JoinHandle<Result<Option<String>>> {
        self.hold(true);
        let (before, task) = (self.loads(), self.spawn_get(cache, id));
        until("the load begins", async || self.loads() > before).await;
        task
    }
}

/// Nothing expires or times out unless the test says so.
pub fn patient<L, R>(builder: Builder<u64, String, L, R>) -> Builder<u64, String, L, R> {
    let builder = builder.local_ttl(10 * HOUR).remote_ttl(20 * HOUR).negative_ttl(5 * HOUR);
    builder.loader_timeout(2 * PATIENCE).max_wait(PATIENCE)
}
