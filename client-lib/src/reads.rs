//! Reads. Each is tried first in the arena that the thread used last. The functions here take over
//! when that gave no answer: they find or attach the current arena, and failing that use the socket.

use localcached_protocol::request::{Fetch, MAX_KEY_BYTES};
use localcached_protocol::{Request, Status};
use localcached_shm_layout::directory::NamedRegion;
use localcached_shm_layout::key::Key;
use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::{Facts, Region};

use crate::arena::View;
use crate::handle::Handle;
use crate::socket::Frame;
use crate::{Error, ErrorKind, Metadata, Result, Revalidated, Value, Version};

/// The answer to a read, if the arena had one.
#[inline(always)]
pub(crate) fn answer<T>(lookup: Lookup<T>) -> Option<Option<T>> {
    match lookup {
        Lookup::Hit(hit) => Some(Some(hit)),
        Lookup::Miss => Some(None),
        _ => None,
    }
}

impl Handle {
    /// This is inlined into callers, so it is for `default` alone. Other regions start at `try_get`.
    #[inline(always)]
    pub(crate) fn get_quickly(&self, key: &[u8]) -> Option<Value> {
        if self.region().is_some() {
            return None;
        }
        self.arenas.read_quickly(
            #[inline(always)]
            |view| view.get_quickly(&view.key(Region::DEFAULT, key)),
        )
    }

    #[inline(always)]
    pub(crate) fn get_into_quickly(&self, key: &[u8], buffer: &mut Vec<u8>) -> Option<Metadata> {
        if self.region().is_some() {
            return None;
        }
        self.arenas
            .read_quickly(
                #[inline(always)]
                |view| view.get_into_quickly(&view.key(Region::DEFAULT, key), buffer),
            )
            .map(Metadata)
    }

    #[inline(always)]
    pub(crate) fn try_get(&self, key: &[u8]) -> Option<Option<Value>> {
        match self.region() {
            None => self.try_get_in_default(key),
            Some(region) => self.try_get_in(region, key),
        }
    }

    #[inline(always)]
    pub(crate) fn try_get_into(
        &self,
        key: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Option<Option<Metadata>> {
        match self.region() {
            None => self.try_get_into_in_default(key, buffer),
            Some(region) => self.try_get_into_in(region, key, buffer),
        }
    }

    #[inline(never)]
    fn try_get_in_default(&self, key: &[u8]) -> Option<Option<Value>> {
        answer(self.arenas.read(|view| view.get(&view.key(Region::DEFAULT, key))))
    }

    #[inline(never)]
    fn try_get_into_in_default(
        &self,
        key: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Option<Option<Metadata>> {
        let read = |view: View<'_>| view.get_into(&view.key(Region::DEFAULT, key), buffer);
        answer(self.arenas.read(read).map(Metadata))
    }

    #[inline(never)]
    fn try_get_in(&self, region: &NamedRegion, key: &[u8]) -> Option<Option<Value>> {
        let hit = self.arenas.read_quickly(|view| {
            region.read_quickly(view.arena, |region| view.get_quickly(&view.key(region, key)))
        });
        if hit.is_some() {
            return Some(hit);
        }
        answer(self.arenas.read(|view| self.look_up(view, key)))
    }

    #[inline(never)]
    fn try_get_into_in(
        &self,
        region: &NamedRegion,
        key: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Option<Option<Metadata>> {
        let hit = self.arenas.read_quickly(|view| {
            let read = |region| view.get_into_quickly(&view.key(region, key), buffer);
            region.read_quickly(view.arena, read)
        });
        if hit.is_some() {
            return Some(hit.map(Metadata));
        }
        answer(self.arenas.read(|view| self.look_up_into(view, key, buffer)).map(Metadata))
    }

    /// Checks the version first, so that an unchanged value is neither pinned nor copied.
    pub(crate) fn try_get_if_changed(&self, key: &[u8], known: Version) -> Option<Revalidated> {
        let facts = self.arenas.read(|view| self.with_key(view, key, |key| view.facts(key)));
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
        if let Some(value) = self.get_quickly(key) {
            return Ok(Some(value));
        }
        match self.read_current(|view| self.look_up(view, key)) {
            Lookup::Hit(value) => Ok(Some(value)),
            Lookup::Miss | Lookup::NotInMemory => Ok(None),
            Lookup::AskDaemon => {
                self.refuse_a_hash(key)?;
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
        view: View<'_>,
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
    fn look_up(&self, view: View<'_>, key: &[u8]) -> Lookup<Value> {
        self.with_key(
            view,
            key,
            #[inline(always)]
            |key| view.get(key),
        )
    }

    #[inline(never)]
    fn look_up_into(&self, view: View<'_>, key: &[u8], buffer: &mut Vec<u8>) -> Lookup<Facts> {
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

    /// Fails if the arena shows that the key holds a hash. The daemon would say the same.
    fn refuse_a_hash(&self, key: &[u8]) -> Result<()> {
        let read = |view: View<'_>| {
            self.with_key(view, key, |key| Lookup::Hit(view.arena.holds_hash(key)))
        };
        if self.arenas.read(read) == Lookup::Hit(true) {
            let message = "the key holds a hash; use `get_field` or `get_hash`";
            return Err(Error::new(ErrorKind::WrongType, message));
        }
        Ok(())
    }

    fn read_current<T>(&self, mut read: impl FnMut(View<'_>) -> Lookup<T>) -> Lookup<T> {
        match self.arenas.read(&mut read) {
            Lookup::Closed => self.arenas.read_current(read),
            lookup => lookup,
        }
    }

    pub(crate) async fn read_attached<T>(
        &self,
        mut read: impl FnMut(View<'_>) -> Lookup<T>,
    ) -> Result<Lookup<T>> {
        match self.read_current(&mut read) {
            Lookup::Closed => {}
            lookup => return Ok(lookup),
        }
        self.arenas.attach(&self.daemon.route).await?;
        Ok(self.arenas.read_current(read))
    }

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
        self.refuse_a_hash(key)?;
        self.call(&Request::Fetch(Fetch { key, unless_version }), decode).await
    }
}

pub(crate) fn decode_fetched(reply: Frame<'_>) -> Result<Option<Value>> {
    reply.ok_unless(Status::NOT_FOUND)?.map(Value::decode).transpose()
}
