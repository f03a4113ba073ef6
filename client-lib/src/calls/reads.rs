//! Reads of one key. A read goes through these stages until one has the answer:
//!
//! 1. `get_quickly` is inlined into the caller, and answers the commonest hits.
//! 2. `get_by_shortcut` makes one attempt for any key in any region.
//! 3. `get_by_lookup` is the full lookup, in the arena that this thread read last.
//! 4. `get` moves to the current arena, attaching it if need be, and then asks the daemon.
//!
//! The first three never wait. They return `None` to leave the read to the next stage.

use localcached_protocol::request::{Fetch, MAX_KEY_BYTES};
use localcached_protocol::{Request, Status};
use localcached_shm_layout::directory::NamedRegion;
use localcached_shm_layout::key::Key;
use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::shortcut::{ANYWHERE, AT_HOME, Answer};
use localcached_shm_layout::{Facts, Region};

use super::handle::Handle;
use crate::arena::{ArenaView, FastReader};
use crate::error::{Error, ErrorKind, Result};
use crate::socket::Frame;
use crate::value::{Metadata, Revalidated, Value, Version};

/// The answer to a read, if the arena had one.
#[inline(always)]
pub(crate) fn answer<T>(lookup: Lookup<T>) -> Answer<T> {
    match lookup {
        Lookup::Hit(hit) => Some(Some(hit)),
        Lookup::Miss => Some(None),
        _ => None,
    }
}

impl Handle {
    /// The part of `get` that is inlined into callers.
    #[inline(always)]
    pub(crate) fn get_quickly(&self, key: &[u8]) -> Option<Value> {
        self.read_inlined(
            key,
            #[inline(always)]
            |fast, key, named| fast.get::<AT_HOME>(key, named)?,
        )
    }

    #[inline(always)]
    pub(crate) fn get_into_quickly(&self, key: &[u8], buffer: &mut Vec<u8>) -> Option<Metadata> {
        self.read_inlined(
            key,
            #[inline(always)]
            |fast, key, named| fast.copy(key, named, buffer),
        )
        .map(Metadata)
    }

    /// Runs a read of a key of 8 to 112 bytes, if this thread's last read was through this client too.
    #[inline(always)]
    pub(crate) fn read_inlined<T>(
        &self,
        key: &[u8],
        mut read: impl FnMut(FastReader<'_>, &Key<'_>, Option<&NamedRegion>) -> Option<T>,
    ) -> Option<T> {
        self.read_again(
            #[inline(always)]
            |fast, named| {
                let region = named.map_or(Region::DEFAULT, NamedRegion::last_number);
                read(fast, &fast.hasher().ordinary_key(region, key)?, named)
            },
        )
    }

    /// The whole shortcut.
    #[inline(always)]
    pub(crate) fn get_by_shortcut(&self, key: &[u8]) -> Answer<Value> {
        self.arena.read_quickly(
            #[inline(always)]
            |fast| {
                fast.find_pin();
                let region = self.region().map_or(Region::DEFAULT, NamedRegion::last_number);
                fast.get::<ANYWHERE>(&fast.hasher().key(region, key), self.region())
            },
        )
    }

    /// The shortcut for `get_into`. It borrows the value and then copies it, which suits any length.
    #[inline(always)]
    pub(crate) fn get_into_by_shortcut(
        &self,
        key: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Answer<Metadata> {
        buffer.clear();
        let Some(value) = self.get_by_shortcut(key)? else { return Some(None) };
        buffer.try_reserve(value.len()).ok()?;
        buffer.extend_from_slice(&value);
        Some(Some(value.metadata()))
    }

    /// The full lookup, in the arena that this thread read last.
    #[inline(never)]
    pub(crate) fn get_by_lookup(&self, key: &[u8]) -> Answer<Value> {
        answer(self.arena.read(|view| self.look_up(view.renewed(), key)))
    }

    #[inline(never)]
    pub(crate) fn get_into_by_lookup(&self, key: &[u8], buffer: &mut Vec<u8>) -> Answer<Metadata> {
        answer(self.arena.read(|view| self.look_up_into(view.renewed(), key, buffer)).map(Metadata))
    }

    /// Both the shortcut and the full lookup.
    #[inline(never)]
    pub(crate) fn try_get(&self, key: &[u8]) -> Answer<Value> {
        self.get_by_shortcut(key).or_else(|| self.get_by_lookup(key))
    }

    #[cfg(any(feature = "tokio", feature = "bindings"))]
    #[inline(never)]
    pub(crate) fn try_get_into(&self, key: &[u8], buffer: &mut Vec<u8>) -> Answer<Metadata> {
        self.get_into_by_shortcut(key, buffer).or_else(|| self.get_into_by_lookup(key, buffer))
    }

    /// Checks the version first, so that an unchanged value is neither pinned nor copied.
    pub(crate) fn try_get_if_changed(&self, key: &[u8], known: Version) -> Option<Revalidated> {
        let facts = self.arena.read(|view| self.with_key(view, key, |key| view.facts(key)));
        match answer(facts)?.map(Metadata) {
            Some(metadata) if metadata.version() == known => Some(Revalidated::Unchanged),
            Some(_) => Some(Revalidated::of(self.try_get(key)?, known)),
            None => Some(Revalidated::Missing),
        }
    }

    pub(crate) async fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        match answer(self.read_attached(|view| self.look_up(view, key)).await?) {
            Some(answer) => Ok(answer),
            None => self.fetch(key, 0, decode_fetched).await,
        }
    }

    pub(crate) async fn get_into(
        &self,
        key: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Result<Option<Metadata>> {
        buffer.clear();
        if let Some(answer) =
            answer(self.read_attached(|view| self.look_up_into(view, key, buffer)).await?)
        {
            return Ok(answer.map(Metadata));
        }
        Ok(self.fetch(key, 0, decode_fetched).await?.map(|value| {
            buffer.extend_from_slice(&value);
            value.metadata()
        }))
    }

    pub(crate) async fn get_if_changed(&self, key: &[u8], known: Version) -> Result<Revalidated> {
        if let Some(answer) = answer(self.read_attached(|view| self.look_up(view, key)).await?) {
            return Ok(Revalidated::of(answer, known));
        }
        let decode = |reply: Frame<'_>| match reply.status {
            Status::NOT_MODIFIED => Ok(Revalidated::Unchanged),
            _ => decode_fetched(reply).map(|value| Revalidated::of(value, known)),
        };
        self.fetch(key, known.into(), decode).await
    }

    /// Never attaches, so that it never waits.
    pub(crate) fn peek(&self, key: &[u8]) -> Result<Option<Value>> {
        if let Some(answer) = self.get_quickly(key).map(Some).or_else(|| self.try_get(key)) {
            return Ok(answer);
        }
        match self.read_current(|view| self.look_up(view, key)) {
            Lookup::Hit(value) => Ok(Some(value)),
            Lookup::Miss | Lookup::NotInMemory => Ok(None),
            Lookup::AskDaemon => {
                self.refuse_a_collection(key)?;
                Err(Error::new(
                    ErrorKind::NoArena,
                    "shared memory cannot answer this read; use `get`",
                ))
            }
            Lookup::Closed => {
                Err(Error::unavailable("its arena is closed, and no other is attached yet"))
            }
        }
    }

    /// Runs a read of a key in the handle's region.
    #[inline(always)]
    pub(crate) fn with_key<T>(
        &self,
        view: ArenaView<'_>,
        key: &[u8],
        mut read: impl FnMut(&Key<'_>) -> Lookup<T>,
    ) -> Lookup<T> {
        view.in_region(
            self.region(),
            #[inline(always)]
            |region| read(&view.key(region, key)),
        )
    }

    #[inline(never)]
    fn look_up(&self, view: ArenaView<'_>, key: &[u8]) -> Lookup<Value> {
        self.with_key(
            view,
            key,
            #[inline(always)]
            |key| view.get(key),
        )
    }

    #[inline(never)]
    fn look_up_into(&self, view: ArenaView<'_>, key: &[u8], buffer: &mut Vec<u8>) -> Lookup<Facts> {
        let outcome = self.with_key(
            view,
            key,
            #[inline(always)]
            |key| view.get_into(key, buffer),
        );
        // It may hold a copy from a region that has gone since.
        if !matches!(outcome, Lookup::Hit(_)) {
            buffer.clear();
        }
        outcome
    }

    /// Fails if the arena shows that the key holds a collection. The daemon would say the same.
    fn refuse_a_collection(&self, key: &[u8]) -> Result<()> {
        let read = |view: ArenaView<'_>| {
            self.with_key(view, key, |key| Lookup::Hit(view.arena.holds_collection(key)))
        };
        if self.arena.read(read) == Lookup::Hit(true) {
            let message = "the key holds a hash, a list, a set or a sorted set, and not a value";
            return Err(Error::new(ErrorKind::WrongType, message));
        }
        Ok(())
    }

    /// Runs a read in this thread's arena or, if that has closed, in the client's current one.
    fn read_current<T>(&self, mut read: impl FnMut(ArenaView<'_>) -> Lookup<T>) -> Lookup<T> {
        match self.arena.read(&mut read) {
            Lookup::Closed => self.arena.read_current(read),
            lookup => lookup,
        }
    }

    /// [`Handle::read_current`], after attaching if no arena is open.
    pub(crate) async fn read_attached<T>(
        &self,
        mut read: impl FnMut(ArenaView<'_>) -> Lookup<T>,
    ) -> Result<Lookup<T>> {
        match self.read_current(&mut read) {
            Lookup::Closed => {}
            lookup => return Ok(lookup),
        }
        self.arena.attach(&self.pool.endpoint).await?;
        Ok(self.arena.read_current(read))
    }

    /// Reads a key over the socket.
    async fn fetch<T>(
        &self,
        key: &[u8],
        unless_version: u64,
        decode: impl FnOnce(Frame<'_>) -> Result<T>,
    ) -> Result<T> {
        if key.len() > MAX_KEY_BYTES {
            // No such key can have been stored, and the arena would say the same.
            return decode(Frame { status: Status::NOT_FOUND, payload: &[] });
        }
        self.refuse_a_collection(key)?;
        self.call(&Request::Fetch(Fetch { key, unless_version }), decode).await
    }
}

pub(crate) fn decode_fetched(reply: Frame<'_>) -> Result<Option<Value>> {
    reply.ok_unless(Status::NOT_FOUND)?.map(Value::decode).transpose()
}
