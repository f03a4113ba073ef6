//! The typed cache.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

use crate::change::Change;
use crate::error::{BoxError, Failure};
use crate::key::Namer;
use crate::layout::Stored;
use crate::level::{Local, MAX_BATCH, Remote};
use crate::stack::Stack;
use crate::{Answer, Arena, Codec, Error, Json, NoRemote, ReadOptions, Result, Settings, Stats};

/// A read-through cache of `V` by `K`, with a local level, a remote level and a codec.
///
/// Clone it freely. It needs a tokio runtime with I/O and time enabled, and any call may be cancelled.
/// Use `str` for keys that are strings.
pub struct Cache<K: ?Sized, V, L = Arena, R = NoRemote, C = Json> {
    pub(crate) stack: Arc<Stack<L, R>>,
    pub(crate) namer: Arc<Namer<K>>,
    pub(crate) codec: Arc<C>,
    values: PhantomData<fn(V) -> V>,
}

impl<K: ?Sized, V, L: Local, R: Remote, C: Codec<V>> Cache<K, V, L, R, C> {
    pub(crate) fn new(stack: Arc<Stack<L, R>>, namer: Namer<K>, codec: C) -> Self {
        Self { stack, namer: Arc::new(namer), codec: Arc::new(codec), values: PhantomData }
    }

    /// Reads a key, and loads it if nobody on the host has. `None` means that the source has no such
    /// value, which is cached too.
    ///
    /// Of all who miss the key, one runs its `load`. If that fails, times out or is cancelled, a
    /// waiter runs its own. A level that is down is left out, and is no error.
    #[inline]
    pub async fn get<F, E>(&self, key: &K, load: impl FnOnce() -> F) -> Result<Option<V>>
    where
        F: Future<Output = Result<Option<V>, E>>,
        E: Into<BoxError>,
    {
        if let Some(value) = self.hit(key) {
            return Ok(value);
        }
        // Boxed, so that the future of a hit stays small.
        let answer = Box::pin(self.read_one(self.namer.name(key), ReadOptions::new(), load)).await;
        answer.map(Answer::into_value).map_err(Failure::into_error)
    }

    /// [`get`](Self::get) with options, and an answer that tells a miss and a stale entry apart.
    #[inline]
    pub async fn get_with<F, E>(
        &self,
        key: &K,
        options: ReadOptions,
        load: impl FnOnce() -> F,
    ) -> Result<Answer<V>>
    where
        F: Future<Output = Result<Option<V>, E>>,
        E: Into<BoxError>,
    {
        if let Some(value) = self.hit(key) {
            return Ok(Answer::Fresh(value));
        }
        let answer = Box::pin(self.read_one(self.namer.name(key), options, load)).await;
        answer.map_err(Failure::into_error)
    }

    /// Reads many keys, and gives an answer for each distinct one.
    ///
    /// `load` gets the missing keys that nobody else is loading, up to 4,096 at a time. It is called
    /// again only for more than that, or to take over from another caller. A key that it leaves out
    /// is "none", and a key that it was not asked for is ignored.
    pub async fn mget<Q, F, M, E>(
        &self,
        keys: &[Q],
        load: impl FnMut(Vec<Q>) -> F,
    ) -> Result<HashMap<Q, Option<V>>>
    where
        Q: Borrow<K> + Clone + Eq + Hash,
        F: Future<Output = Result<M, E>>,
        M: IntoIterator<Item = (Q, V)>,
        E: Into<BoxError>,
    {
        let answers = self.mget_with(keys, ReadOptions::new(), load).await?;
        Ok(answers.into_iter().map(|(key, answer)| (key, answer.into_value())).collect())
    }

    /// [`mget`](Self::mget) with options, and answers that tell misses and stale entries apart.
    pub async fn mget_with<Q, F, M, E>(
        &self,
        keys: &[Q],
        options: ReadOptions,
        mut load: impl FnMut(Vec<Q>) -> F,
    ) -> Result<HashMap<Q, Answer<V>>>
    where
        Q: Borrow<K> + Clone + Eq + Hash,
        F: Future<Output = Result<M, E>>,
        M: IntoIterator<Item = (Q, V)>,
        E: Into<BoxError>,
    {
        self.read_many("mget", keys, options, &mut load).await.map_err(Failure::into_error)
    }

    /// Loads those of the keys that are not cached, `batch_size` keys at a time, which is 1 to 4,096.
    /// Returns how many of each batch's keys have a value, summed. It stops at the first error.
    pub async fn warmup<Q, F, M, E>(
        &self,
        keys: impl IntoIterator<Item = Q>,
        batch_size: usize,
        mut load: impl FnMut(Vec<Q>) -> F,
    ) -> Result<usize>
    where
        Q: Borrow<K> + Clone + Eq + Hash,
        F: Future<Output = Result<M, E>>,
        M: IntoIterator<Item = (Q, V)>,
        E: Into<BoxError>,
    {
        if !(1..=MAX_BATCH).contains(&batch_size) {
            return Err(Error::config(format_args!("`batch_size` must be 1 to {MAX_BATCH}")));
        }
        let (mut keys, mut found) = (keys.into_iter(), 0);
        loop {
            let batch: Vec<Q> = keys.by_ref().take(batch_size).collect();
            if batch.is_empty() {
                return Ok(found);
            }
            let answers = self.read_many("warmup", &batch, ReadOptions::new(), &mut load).await;
            let answers = answers.map_err(Failure::into_error)?.into_values();
            found += answers.filter_map(Answer::into_value).count();
        }
    }

    /// Stores a value. With two levels it goes to the remote one, and the local copy is dropped.
    ///
    /// If it fails or is cancelled, the key is deleted, as by [`del`](Self::del).
    pub async fn set(&self, key: &K, value: &V) -> Result<()> {
        self.setting(key, value).apply().await
    }

    /// [`set`](Self::set) for many keys. It is not a transaction.
    pub async fn mset<Q: Borrow<K>>(&self, entries: &[(Q, V)]) -> Result<()> {
        let names = entries.iter().map(|(key, _)| self.namer.name(key.borrow()));
        let values = entries.iter().map(|(_, value)| Stored::encode(&*self.codec, Some(value)));
        let change = Change::new(&self.stack, "mset", names).storing("mset", values.collect());
        change.apply().await
    }

    /// Deletes a key from every level. No load that began before this can put its value back.
    ///
    /// If it fails or is cancelled, this cache does not read the key from that level until it has
    /// made the delete, which it keeps trying for as long as it lives.
    pub async fn del(&self, key: &K) -> Result<()> {
        self.deleting(key).apply().await
    }

    /// [`del`](Self::del) for many keys.
    pub async fn mdel<Q: Borrow<K>>(&self, keys: &[Q]) -> Result<()> {
        self.deleting_many(keys).apply().await
    }

    /// The counters as they are now.
    pub fn stats(&self) -> Stats {
        self.stack.stats()
    }

    /// What the cache was built with.
    pub fn settings(&self) -> &Settings {
        &self.stack.settings
    }

    pub(crate) fn setting(&self, key: &K, value: &V) -> Change<L, R> {
        let values = Stored::encode(&*self.codec, Some(value)).map(|value| vec![value]);
        self.deleting(key).storing("set", values)
    }

    pub(crate) fn deleting(&self, key: &K) -> Change<L, R> {
        Change::new(&self.stack, "del", [self.namer.name(key)])
    }

    pub(crate) fn deleting_many<Q: Borrow<K>>(&self, keys: &[Q]) -> Change<L, R> {
        Change::new(&self.stack, "mdel", keys.iter().map(|key| self.namer.name(key.borrow())))
    }
}

impl<K: ?Sized, V, L, R, C> Clone for Cache<K, V, L, R, C> {
    fn clone(&self) -> Self {
        Self {
            stack: Arc::clone(&self.stack),
            namer: Arc::clone(&self.namer),
            codec: Arc::clone(&self.codec),
            values: PhantomData,
        }
    }
}

impl<K: ?Sized, V, L, R, C> fmt::Debug for Cache<K, V, L, R, C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Cache").field(&self.stack.settings).finish()
    }
}
