//! The blocking client.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use crate::calls::{Batch, Cursor, Handle, Page, Reply, Stats};
use crate::error::{Error, ErrorKind, Result};
use crate::leases::{Leases, LoadOptions, load_under_lease};
use crate::options::{ConnectOptions, DelOptions, SetOptions};
use crate::socket::{WaitMode, run_blocking};
use crate::subscription::Subscription;
use crate::value::{Format, Metadata, Revalidated, Value, Version};

/// A handle to the cache. Make one for the whole process, and share or clone it.
///
/// It outlasts the daemon: calls fail with [`ErrorKind::Unavailable`] while none is running, and
/// work again once one is back. It also works in a child after `fork`.
#[derive(Clone)]
pub struct Client(pub(crate) Handle);

impl Client {
    /// Connects to the daemon at this socket and maps its arena.
    pub fn connect(socket: impl AsRef<Path>) -> Result<Self> {
        Self::connect_with(&ConnectOptions::new().socket(socket.as_ref()))
    }

    /// Connects with options. With the defaults, it finds the daemon's usual socket.
    pub fn connect_with(options: &ConnectOptions) -> Result<Self> {
        run_blocking(Handle::connect(options, WaitMode::Blocking)).map(Self)
    }

    /// A client on which every call that takes or lists keys addresses this region. It shares this
    /// one's connections and mapping, and is meant to be kept: only its first read looks the name up.
    ///
    /// The daemon is not asked. A region is made by its first write, and until then reads as empty.
    pub fn region(&self, name: &str) -> Result<Self> {
        self.0.to_region(name).map(Self)
    }

    /// Reads a key without copying its value.
    #[inline(always)]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        let key = key.as_ref();
        match self.0.get_quickly(key) {
            Some(value) => Ok(Some(value)),
            None => self.get_slowly(key),
        }
    }

    /// Replaces the contents of `buffer` with the key's value. After a miss or an error it is empty.
    #[inline(always)]
    pub fn get_into(
        &self,
        key: impl AsRef<[u8]>,
        buffer: &mut Vec<u8>,
    ) -> Result<Option<Metadata>> {
        let key = key.as_ref();
        match self.0.get_into_quickly(key, buffer) {
            Some(metadata) => Ok(Some(metadata)),
            None => self.get_into_slowly(key, buffer),
        }
    }

    /// Reads a key from shared memory alone: the daemon is never asked for the value, so `None`
    /// means "not in memory". It fails with [`ErrorKind::NoArena`] if the arena cannot tell.
    pub fn peek(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.0.peek(key.as_ref()).or_else(|error| {
            if error.kind() != ErrorKind::Unavailable {
                return Err(error);
            }
            run_blocking(self.0.arena.wait_until_attached(&self.0.pool.endpoint))?;
            self.0.peek(key.as_ref())
        })
    }

    /// Reads many keys, giving an answer for each in order. On a cache too large for the processor's
    /// caches this is faster than one `get` after another, because the waits for memory overlap.
    /// A key that holds a hash, a list, a set or a sorted set reads as `None`.
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Value>>> {
        let keys: Vec<&[u8]> = keys.iter().map(K::as_ref).collect();
        run_blocking(self.0.get_many(&keys))
    }

    /// Reads a key, unless it still has the `known` version.
    pub fn get_if_changed(&self, key: impl AsRef<[u8]>, known: Version) -> Result<Revalidated> {
        match self.0.try_get_if_changed(key.as_ref(), known) {
            Some(answer) => Ok(answer),
            None => run_blocking(self.0.get_if_changed(key.as_ref(), known)),
        }
    }

    /// Reads a key, and loads it if nobody on the host has. Of all who miss it, in any process, one
    /// runs its `load` and the others wait for that value. If it fails, dies or takes too long, one of
    /// them takes over.
    ///
    /// If the key is written, deleted or purged during the load, the loaded value is returned but not
    /// stored. The same goes if the daemon cannot take it, and for a call that `load` makes for its
    /// own key, which does not wait.
    ///
    /// Loads take at most an eighth of the process's descriptors, and further callers queue. One that
    /// has queued for [`LoadOptions::lease_time`] runs `load` all the same, and its value is not stored.
    ///
    /// ```no_run
    /// # use localcached_client::{Client, Format, LoadOptions};
    /// # let cache = Client::connect("/run/localcached.sock")?;
    /// let options = LoadOptions::new().ttl(std::time::Duration::from_secs(60));
    /// let motd = cache.get_or_load("web:files:motd", Format::Raw, options, || {
    ///     Ok::<_, Box<dyn std::error::Error>>(std::fs::read("/etc/motd")?)
    /// })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn get_or_load<V: Into<Vec<u8>>, E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        format: Format,
        options: LoadOptions,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Value, E> {
        match self.get(&key)? {
            Some(value) if !options.is_due(&value) => Ok(value),
            old => {
                let load = || async { load() };
                run_blocking(load_under_lease(&self.0, (key.as_ref(), old), format, options, load))
            }
        }
    }

    /// Leases in this client's region. The daemon is not asked yet.
    pub fn leases(&self) -> Leases {
        Leases::new(&self.0)
    }

    /// Reads one field of a hash without copying its value. `None` if the key or the field is missing.
    /// The version and the deadline are those of the whole hash, and the format is raw.
    #[inline]
    pub fn get_field(
        &self,
        key: impl AsRef<[u8]>,
        field: impl AsRef<[u8]>,
    ) -> Result<Option<Value>> {
        let (key, field) = (key.as_ref(), field.as_ref());
        self.0.try_get_field(key, field).unwrap_or_else(|| self.get_field_slowly(key, field))
    }

    /// Copies up to 1,024 fields of a hash, all as they were at one moment, giving an answer for each.
    pub fn get_fields<F: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        fields: &[F],
    ) -> Result<Vec<Option<Value>>> {
        let fields: Vec<&[u8]> = fields.iter().map(F::as_ref).collect();
        run_blocking(self.0.get_fields(key.as_ref(), &fields))
    }

    /// Copies all the fields of a hash as they were at one moment, in no particular order.
    #[expect(clippy::type_complexity, reason = "a list of pairs needs no name")]
    pub fn get_hash(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<(Vec<u8>, Value)>>> {
        run_blocking(self.0.get_hash(key.as_ref()))
    }

    /// Whether a set has this member, which is read from shared memory as a field of a hash is. A
    /// missing key has none. Sets are written over the Redis protocol, as with `SADD`.
    #[inline]
    pub fn is_member(&self, key: impl AsRef<[u8]>, member: impl AsRef<[u8]>) -> Result<bool> {
        let (key, member) = (key.as_ref(), member.as_ref());
        self.0.try_is_member(key, member).unwrap_or_else(|| self.is_member_slowly(key, member))
    }

    /// Stores up to 1,024 fields of a hash in one step, and returns how many were new. It makes the
    /// hash if the key is missing, and otherwise keeps its deadline.
    pub fn set_fields<F: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        key: impl AsRef<[u8]>,
        fields: &[(F, V)],
    ) -> Result<u64> {
        run_blocking(self.0.set_fields(key.as_ref(), fields))
    }

    /// Deletes up to 1,024 fields of a hash in one step, and returns how many were there. The key
    /// goes with its last field.
    pub fn del_fields<F: AsRef<[u8]>>(&self, key: impl AsRef<[u8]>, fields: &[F]) -> Result<u64> {
        run_blocking(self.0.del_fields(key.as_ref(), fields))
    }

    /// Stores a value, with no deadline. Once this returns, no read in any process gives the older one.
    pub fn set(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
    ) -> Result<()> {
        self.set_with(key, value, format, SetOptions::new()).map(drop)
    }

    /// Stores a value, and returns its version.
    pub fn set_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<Version> {
        run_blocking(self.0.set(key.as_ref(), value.as_ref(), format, options))
    }

    /// Sends a value to be stored, and returns without waiting for the daemon's answer.
    ///
    /// Until [`Client::wait_for_writes`] has returned, a read in any process, this one included, may still
    /// give what the key held before. The write keeps its order with the other calls of this client, its
    /// clones and its regions: any other request first waits for the answer. It waits for room if 128 writes
    /// are unanswered, or if the socket is full.
    ///
    /// After an error from this call, the write is not carried out. Only `wait_for_writes` tells of a later failure.
    pub fn set_nowait(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<()> {
        run_blocking(self.0.set_nowait(key.as_ref(), value.as_ref(), format, options))
    }

    /// Waits until the daemon has answered every [`Client::set_nowait`] of this client, its clones and its
    /// regions. If any has failed since the last such call, the error gives their number and the first cause.
    /// Each failure is reported once, to whichever thread asks first.
    pub fn wait_for_writes(&self) -> Result<()> {
        run_blocking(self.0.pool.wait_for_writes())
    }

    /// Stores a value if the key has none. Returns its version if it was stored.
    pub fn set_if_absent(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<Option<Version>> {
        run_blocking(self.0.set_if(key.as_ref(), None, value.as_ref(), format, options))
    }

    /// Stores a value if the key has the `expected` version. Returns the new version if it was stored.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Version,
        value: impl AsRef<[u8]>,
        format: Format,
        options: SetOptions,
    ) -> Result<Option<Version>> {
        run_blocking(self.0.set_if(key.as_ref(), Some(expected), value.as_ref(), format, options))
    }

    /// Stores many values, up to 1,024 to a request. It is not a transaction: after an error, see
    /// [`Error::may_have_applied`](crate::Error::may_have_applied).
    pub fn set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        entries: &[(K, V)],
        format: Format,
        options: SetOptions,
    ) -> Result<()> {
        run_blocking(self.0.set_many(entries, format, options))
    }

    /// Gives a key a new deadline, or none, and tells whether the key was there. Its version stays,
    /// and subscribers are not told.
    pub fn set_ttl(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<bool> {
        run_blocking(self.0.set_ttl(key.as_ref(), ttl))
    }

    /// Adds `delta` to a value that is a decimal integer, and returns the sum. A missing key counts
    /// as zero, and only then does the time to live in `options` apply.
    pub fn increment(&self, key: impl AsRef<[u8]>, delta: i64, options: SetOptions) -> Result<i64> {
        run_blocking(self.0.increment(key.as_ref(), delta, options))
    }

    /// Deletes a key, and tells whether it was there.
    pub fn del(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        run_blocking(self.0.del(key.as_ref(), DelOptions::new()))
    }

    /// Deletes a key, with options, and tells whether it was there.
    pub fn del_with(&self, key: impl AsRef<[u8]>, options: DelOptions) -> Result<bool> {
        run_blocking(self.0.del(key.as_ref(), options))
    }

    /// Deletes many keys, and returns how many were there. It is not a transaction.
    pub fn del_many<K: AsRef<[u8]>>(&self, keys: &[K], options: DelOptions) -> Result<u64> {
        run_blocking(self.0.del_many(keys, options))
    }

    /// Deletes the keys that start with `prefix`, and returns how many. It works through the whole
    /// index in short steps, so a key written meanwhile may remain.
    pub fn del_prefix(&self, prefix: impl AsRef<[u8]>, options: DelOptions) -> Result<u64> {
        run_blocking(self.0.del_prefix(prefix.as_ref(), options))
    }

    /// Deletes all the keys in the region. Subscribers get [`Event::Lagged`](crate::Event::Lagged).
    pub fn flush(&self) -> Result<()> {
        run_blocking(self.0.flush())
    }

    /// Sends a batch, and returns an answer for each of its requests in order.
    pub fn run(&self, batch: &Batch) -> Result<Vec<Result<Reply>>> {
        run_blocking(self.0.run(batch))
    }

    /// Takes one step through the keys that start with `prefix`. From [`Cursor::START`] to the end,
    /// every key that stays throughout comes exactly once.
    pub fn scan(&self, prefix: impl AsRef<[u8]>, from: Cursor) -> Result<Page> {
        run_blocking(self.0.scan(prefix.as_ref(), from))
    }

    /// Checks that the daemon answers.
    pub fn ping(&self) -> Result<()> {
        run_blocking(self.0.ping())
    }

    /// The daemon's headline numbers.
    pub fn stats(&self) -> Result<Stats> {
        run_blocking(self.0.stats())
    }

    /// The daemon's full report on the arena, as a JSON object. Later daemons may add fields.
    pub fn stats_json(&self) -> Result<String> {
        run_blocking(self.0.report())
    }

    /// For the `localcached` command of the same version only. It may change or go in any release.
    #[doc(hidden)]
    pub fn administer(&self, request: &[u8]) -> Result<Vec<u8>> {
        run_blocking(self.0.administer(request))
    }

    /// Subscribes to a topic such as `t:billing:invoice`, or a wildcard such as `t:billing:*`.
    /// A region's topic is `r:NAME`, whichever region this client addresses. Every change made after
    /// this returns is reported.
    pub fn subscribe(&self, topic: &str) -> Result<Subscription> {
        Subscription::open(&self.0.pool.endpoint, topic)
    }

    // The stages of a read after the inlined one. Each is a function of its own, so that the earlier
    // stages stay short and keep their values in registers.

    #[cold]
    #[inline(never)]
    pub(crate) fn get_slowly(&self, key: &[u8]) -> Result<Option<Value>> {
        self.0.get_by_shortcut(key).map_or_else(|| self.get_fallback(key), Ok)
    }

    #[cold]
    #[inline(never)]
    fn get_fallback(&self, key: &[u8]) -> Result<Option<Value>> {
        self.0.get_by_lookup(key).map_or_else(|| run_blocking(self.0.get(key)), Ok)
    }

    #[cold]
    #[inline(never)]
    fn get_field_slowly(&self, key: &[u8], field: &[u8]) -> Result<Option<Value>> {
        run_blocking(self.0.get_field(key, field))
    }

    #[cold]
    #[inline(never)]
    fn is_member_slowly(&self, key: &[u8], member: &[u8]) -> Result<bool> {
        run_blocking(self.0.is_member(key, member))
    }

    #[cold]
    #[inline(never)]
    fn get_into_slowly(&self, key: &[u8], buffer: &mut Vec<u8>) -> Result<Option<Metadata>> {
        let answer = self.0.get_into_by_shortcut(key, buffer);
        answer.map_or_else(|| self.get_into_fallback(key, buffer), Ok)
    }

    #[cold]
    #[inline(never)]
    fn get_into_fallback(&self, key: &[u8], buffer: &mut Vec<u8>) -> Result<Option<Metadata>> {
        self.0
            .get_into_by_lookup(key, buffer)
            .map_or_else(|| run_blocking(self.0.get_into(key, buffer)), Ok)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.debug_as("Client", formatter)
    }
}
