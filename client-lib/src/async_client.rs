//! The client for tokio.

use std::fmt;
#[cfg(feature = "tokio")]
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::calls::{Batch, Cursor, Handle, Page, Reply, Stats};
#[cfg(doc)]
use crate::client::Client;
use crate::error::{Error, ErrorKind, Result};
use crate::leases::{AsyncLeases, LoadOptions, load_under_lease};
use crate::options::{ConnectOptions, DelOptions, SetOptions};
use crate::process::{ForkSafe, spawn_without_signals};
use crate::socket::{WaitMode, run_blocking};
use crate::subscription::AsyncSubscription;
use crate::value::{Format, Metadata, Revalidated, Value, Version};

/// How often `peek` starts an attempt to attach, at most.
const PEEK_ATTACH_INTERVAL: Duration = Duration::from_millis(100);

/// A [`Client`] for tokio. No call blocks the runtime, and a read that shared memory can answer is
/// ready on its first poll.
///
/// It works on any runtime with I/O and time enabled, and keeps at most 16 calls on the socket at
/// once; others wait their turn. Any call may be cancelled, though a write may still take effect.
#[derive(Clone)]
pub struct AsyncClient {
    pub(crate) handle: Handle,
    last_background_attach: Arc<ForkSafe<Option<Instant>>>,
}

impl AsyncClient {
    /// See [`Client::connect`].
    #[cfg(feature = "tokio")]
    pub async fn connect(socket: impl AsRef<Path>) -> Result<Self> {
        let options = ConnectOptions::new().socket(socket.as_ref());
        Self::connect_with(&options).await
    }

    /// See [`Client::connect_with`].
    #[cfg(feature = "tokio")]
    pub async fn connect_with(options: &ConnectOptions) -> Result<Self> {
        Self::connect_in(WaitMode::Tokio, options).await
    }

    pub(crate) async fn connect_in(mode: WaitMode, options: &ConnectOptions) -> Result<Self> {
        Ok(Self {
            handle: Handle::connect(options, mode).await?,
            last_background_attach: Arc::default(),
        })
    }

    /// See [`Client::region`].
    pub fn region(&self, name: &str) -> Result<Self> {
        Ok(Self {
            handle: self.handle.to_region(name)?,
            last_background_attach: Arc::clone(&self.last_background_attach),
        })
    }

    /// See [`Client::get`].
    #[inline]
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        if let Some(value) = self.handle.get_quickly(key.as_ref()) {
            return Ok(Some(value));
        }
        match self.handle.try_get(key.as_ref()) {
            Some(answer) => Ok(answer),
            // Boxed, so that the future of a hit stays small.
            None => Box::pin(self.handle.get(key.as_ref())).await,
        }
    }

    /// See [`Client::get_into`].
    #[inline]
    pub async fn get_into(
        &self,
        key: impl AsRef<[u8]>,
        buffer: &mut Vec<u8>,
    ) -> Result<Option<Metadata>> {
        if let Some(metadata) = self.handle.get_into_quickly(key.as_ref(), buffer) {
            return Ok(Some(metadata));
        }
        match self.handle.try_get_into(key.as_ref(), buffer) {
            Some(answer) => Ok(answer),
            None => Box::pin(self.handle.get_into(key.as_ref(), buffer)).await,
        }
    }

    /// See [`Client::peek`]. This one never waits: after a restart of the daemon it fails with
    /// [`ErrorKind::Unavailable`] for a moment, while the new arena is attached in the background.
    pub fn peek(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.handle.peek(key.as_ref()).inspect_err(|error| {
            if error.kind() == ErrorKind::Unavailable {
                self.attach_in_background();
            }
        })
    }

    /// See [`Client::get_many`].
    pub async fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Value>>> {
        let keys: Vec<&[u8]> = keys.iter().map(K::as_ref).collect();
        self.handle.get_many(&keys).await
    }

    /// See [`Client::get_if_changed`].
    pub async fn get_if_changed(
        &self,
        key: impl AsRef<[u8]>,
        known: Version,
    ) -> Result<Revalidated> {
        match self.handle.try_get_if_changed(key.as_ref(), known) {
            Some(answer) => Ok(answer),
            None => self.handle.get_if_changed(key.as_ref(), known).await,
        }
    }

    /// See [`Client::get_or_load`]. If the call is cancelled, a waiter takes over.
    #[inline]
    pub async fn get_or_load<V: Into<Vec<u8>>, E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        key: impl AsRef<[u8]>,
        format: Format,
        options: LoadOptions,
        load: impl FnOnce() -> F,
    ) -> Result<Value, E> {
        let key = key.as_ref();
        match self.get(key).await? {
            Some(value) if !options.is_due(&value) => Ok(value),
            old => {
                Box::pin(load_under_lease(&self.handle, (key, old), format, options, load)).await
            }
        }
    }

    /// See [`Client::leases`].
    pub fn leases(&self) -> AsyncLeases {
        AsyncLeases::new(&self.handle)
    }

    /// See [`Client::get_field`].
    #[inline]
    pub async fn get_field(
        &self,
        key: impl AsRef<[u8]>,
        field: impl AsRef<[u8]>,
    ) -> Result<Option<Value>> {
        if let Some(answer) = self.handle.try_get_field(key.as_ref(), field.as_ref()) {
            return answer;
        }
        Box::pin(self.handle.get_field(key.as_ref(), field.as_ref())).await
    }

    /// See [`Client::get_fields`].
    pub async fn get_fields<F: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        fields: &[F],
    ) -> Result<Vec<Option<Value>>> {
        let fields: Vec<&[u8]> = fields.iter().map(F::as_ref).collect();
        self.handle.get_fields(key.as_ref(), &fields).await
    }

    /// See [`Client::get_hash`].
    pub async fn get_hash(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<(Vec<u8>, Value)>>> {
        self.handle.get_hash(key.as_ref()).await
    }

    /// See [`Client::is_member`].
    #[inline]
    pub async fn is_member(&self, key: impl AsRef<[u8]>, member: impl AsRef<[u8]>) -> Result<bool> {
        if let Some(answer) = self.handle.try_is_member(key.as_ref(), member.as_ref()) {
            return answer;
        }
        Box::pin(self.handle.is_member(key.as_ref(), member.as_ref())).await
    }

    /// See [`Client::set_fields`].
    pub async fn set_fields<F: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        fields: &[(F, V)],
    ) -> Result<u64> {
        self.handle.set_fields(key.as_ref(), fields).await
    }

    /// See [`Client::del_fields`].
    pub async fn del_fields<F: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        fields: &[F],
    ) -> Result<u64> {
        self.handle.del_fields(key.as_ref(), fields).await
    }

    /// See [`Client::set`].
    pub async fn set(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
    ) -> Result<()> {
        self.set_with(key, value, format, SetOptions::new()).await.map(drop)
    }

    /// See [`Client::set_with`].
    pub async fn set_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<Version> {
        self.handle.set(key.as_ref(), value.as_ref(), format, options).await
    }

    /// See [`Client::set_nowait`].
    pub async fn set_nowait(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<()> {
        self.handle.set_nowait(key.as_ref(), value.as_ref(), format, options).await
    }

    /// See [`Client::wait_for_writes`].
    pub async fn wait_for_writes(&self) -> Result<()> {
        self.handle.pool.wait_for_writes().await
    }

    /// See [`Client::set_if_absent`].
    pub async fn set_if_absent(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<Option<Version>> {
        self.handle.set_if(key.as_ref(), None, value.as_ref(), format, options).await
    }

    /// See [`Client::compare_and_swap`].
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Version,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<Option<Version>> {
        self.handle.set_if(key.as_ref(), Some(expected), value.as_ref(), format, options).await
    }

    /// See [`Client::set_many`].
    pub async fn set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        entries: &[(K, V)],
        format: Format,
        options: SetOptions,
    ) -> Result<()> {
        self.handle.set_many(entries, format, options).await
    }

    /// See [`Client::set_ttl`].
    pub async fn set_ttl(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<bool> {
        self.handle.set_ttl(key.as_ref(), ttl).await
    }

    /// See [`Client::increment`].
    pub async fn increment(
        &self,
        key: impl AsRef<[u8]>,
        delta: i64,
        options: SetOptions,
    ) -> Result<i64> {
        self.handle.increment(key.as_ref(), delta, options).await
    }

    /// See [`Client::del`].
    pub async fn del(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.handle.del(key.as_ref(), DelOptions::new()).await
    }

    /// See [`Client::del_with`].
    pub async fn del_with(&self, key: impl AsRef<[u8]>, options: DelOptions) -> Result<bool> {
        self.handle.del(key.as_ref(), options).await
    }

    /// See [`Client::del_many`].
    pub async fn del_many<K: AsRef<[u8]>>(&self, keys: &[K], options: DelOptions) -> Result<u64> {
        self.handle.del_many(keys, options).await
    }

    /// See [`Client::del_prefix`].
    pub async fn del_prefix(&self, prefix: impl AsRef<[u8]>, options: DelOptions) -> Result<u64> {
        self.handle.del_prefix(prefix.as_ref(), options).await
    }

    /// See [`Client::flush`].
    pub async fn flush(&self) -> Result<()> {
        self.handle.flush().await
    }

    /// See [`Client::run`].
    pub async fn run(&self, batch: &Batch) -> Result<Vec<Result<Reply>>> {
        self.handle.run(batch).await
    }

    /// See [`Client::scan`].
    pub async fn scan(&self, prefix: impl AsRef<[u8]>, from: Cursor) -> Result<Page> {
        self.handle.scan(prefix.as_ref(), from).await
    }

    /// See [`Client::ping`].
    pub async fn ping(&self) -> Result<()> {
        self.handle.ping().await
    }

    /// See [`Client::stats`].
    pub async fn stats(&self) -> Result<Stats> {
        self.handle.stats().await
    }

    /// See [`Client::stats_json`].
    pub async fn stats_json(&self) -> Result<String> {
        self.handle.report().await
    }

    /// See [`Client::subscribe`].
    pub async fn subscribe(&self, topic: &str) -> Result<AsyncSubscription> {
        AsyncSubscription::open(&self.handle.pool.endpoint, topic).await
    }

    fn attach_in_background(&self) {
        let is_due = self.last_background_attach.with(|last| {
            let is_due = last.is_none_or(|last| last.elapsed() >= PEEK_ATTACH_INTERVAL);
            if is_due {
                *last = Some(Instant::now());
            }
            is_due
        });
        if is_due {
            let handle = self.handle.clone();
            // If either step fails, a later `peek` tries again.
            let _ = spawn_without_signals(move || {
                let _ = run_blocking(handle.arena.attach(&handle.pool.endpoint.blocking()));
            });
        }
    }
}

impl fmt::Debug for AsyncClient {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.handle.debug_as("AsyncClient", formatter)
    }
}
