//! Reads. Each is tried first in the arena that the thread used last. The functions here take over
//! when that gave no answer: they find or attach the current arena, and failing that use the socket.

use localcached_protocol::request::{Fetch, MAX_KEY_BYTES};
use localcached_protocol::{Request, Status};
use localcached_shm_layout::lookup::Lookup;

use crate::arena::View;
use crate::handle::Handle;
use crate::socket::{Frame, Frames};
use crate::{Error, ErrorKind, Metadata, Result, Revalidated, Value, Version};

/// Keys whose cache misses overlap in `get_many`.
const PREFETCH_BATCH: usize = 32;

/// The answer to a read, if the arena had one.
#[inline(always)]
fn answer<T>(lookup: Lookup<T>) -> Option<Option<T>> {
    match lookup {
        Lookup::Hit(hit) => Some(Some(hit)),
        Lookup::Miss => Some(None),
        _ => None,
    }
}

impl Handle {
    #[inline(always)]
    pub(crate) fn get_quickly(&self, key: &[u8]) -> Option<Value> {
        self.arenas.read_quickly(
            #[inline(always)]
            |view| view.get_quickly(&view.key(key)),
        )
    }

    #[inline(always)]
    pub(crate) fn get_into_quickly(&self, key: &[u8], buffer: &mut Vec<u8>) -> Option<Metadata> {
        self.arenas
            .read_quickly(
                #[inline(always)]
                |view| view.get_into_quickly(&view.key(key), buffer),
            )
            .map(Metadata)
    }

    #[inline(never)]
    pub(crate) fn try_get(&self, key: &[u8]) -> Option<Option<Value>> {
        answer(self.arenas.read(|view| view.get(&view.key(key))))
    }

    #[inline(never)]
    pub(crate) fn try_get_into(
        &self,
        key: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Option<Option<Metadata>> {
        answer(self.arenas.read(|view| view.get_into(&view.key(key), buffer)).map(Metadata))
    }

    /// Checks the version first, so that an unchanged value is neither pinned nor copied.
    pub(crate) fn try_get_if_changed(&self, key: &[u8], known: Version) -> Option<Revalidated> {
        match answer(self.arenas.read(|view| view.facts(&view.key(key))))?.map(Metadata) {
            Some(metadata) if metadata.version() == known => Some(Revalidated::Unchanged),
            Some(_) => Some(Revalidated::of(self.try_get(key)?, known)),
            None => Some(Revalidated::Missing),
        }
    }

    pub(crate) async fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        match answer(self.read_attached(|view| view.get(&view.key(key))).await?) {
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
            answer(self.read_attached(|view| view.get_into(&view.key(key), buffer)).await?)
        {
            return Ok(answer.map(Metadata));
        }
        Ok(self.fetch(key, 0, decode_fetched).await?.map(|value| {
            buffer.extend_from_slice(&value);
            value.metadata()
        }))
    }

    pub(crate) async fn get_if_changed(&self, key: &[u8], known: Version) -> Result<Revalidated> {
        if let Some(answer) = answer(self.read_attached(|view| view.get(&view.key(key))).await?) {
            return Ok(Revalidated::of(answer, known));
        }
        let decode = |reply: Frame<'_>| match reply.status {
            Status::NOT_MODIFIED => Ok(Revalidated::Unchanged),
            _ => decode_fetched(reply).map(|value| Revalidated::of(value, known)),
        };
        self.fetch(key, known.into(), decode).await
    }

    pub(crate) async fn get_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>> {
        let mut values = Vec::with_capacity(keys.len());
        let mut unanswered = Vec::new();
        self.read_attached(|view| read_many(&view, keys, &mut values, &mut unanswered)).await?;
        unanswered.extend(values.len()..keys.len());
        values.resize_with(keys.len(), || None);
        unanswered.retain(|&at| keys[at].len() <= MAX_KEY_BYTES);
        if unanswered.is_empty() {
            return Ok(values);
        }
        let encode = |out: &mut Vec<u8>, max_frame| {
            for &at in &unanswered {
                let request = Request::Fetch(Fetch { key: keys[at], unless_version: 0 });
                request.encode(out, max_frame).map_err(Error::unsendable)?;
            }
            Ok(unanswered.len())
        };
        let fill = |replies: Frames<'_>| {
            for (&at, reply) in unanswered.iter().zip(replies) {
                values[at] = decode_fetched(reply)?;
            }
            Ok(())
        };
        self.daemon.pipeline(encode, fill).await?;
        Ok(values)
    }

    /// Never attaches, so that it never waits.
    pub(crate) fn peek(&self, key: &[u8]) -> Result<Option<Value>> {
        if let Some(value) = self.get_quickly(key) {
            return Ok(Some(value));
        }
        match self.read_current(|view| view.get(&view.key(key))) {
            Lookup::Hit(value) => Ok(Some(value)),
            Lookup::Miss | Lookup::NotInMemory => Ok(None),
            Lookup::AskDaemon => Err(Error::new(
                ErrorKind::NoArena,
                "shared memory cannot answer this read; use `get`",
            )),
            Lookup::Closed => {
                Err(Error::unavailable("its arena is closed, and no other is attached yet"))
            }
        }
    }

    fn read_current<T>(&self, mut read: impl FnMut(View<'_>) -> Lookup<T>) -> Lookup<T> {
        match self.arenas.read(&mut read) {
            Lookup::Closed => self.arenas.read_current(read),
            lookup => lookup,
        }
    }

    async fn read_attached<T>(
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
        self.daemon.call(&Request::Fetch(Fetch { key, unless_version }), decode).await
    }
}

pub(crate) fn decode_fetched(reply: Frame<'_>) -> Result<Option<Value>> {
    reply.ok_unless(Status::NOT_FOUND)?.map(Value::decode).transpose()
}

/// Appends a value for each key that has none yet, noting those that only the daemon can answer.
/// Buckets, and then items, are requested for a whole batch before any is waited for.
fn read_many(
    view: &View<'_>,
    keys: &[&[u8]],
    values: &mut Vec<Option<Value>>,
    unanswered: &mut Vec<usize>,
) -> Lookup<()> {
    let mut hashed = [view.key(&[]); PREFETCH_BATCH];
    for batch in keys[values.len()..].chunks(PREFETCH_BATCH) {
        let hashed = &mut hashed[..batch.len()];
        for (hashed, key) in hashed.iter_mut().zip(batch) {
            *hashed = view.key(key);
            view.arena.prefetch_bucket(hashed);
        }
        for key in &*hashed {
            view.arena.prefetch_item(key);
        }
        for key in &*hashed {
            if let Some(value) = view.get_quickly(key) {
                values.push(Some(value));
                continue;
            }
            match view.get(key) {
                Lookup::Hit(value) => values.push(Some(value)),
                Lookup::Miss => values.push(None),
                Lookup::Closed => return Lookup::Closed,
                Lookup::NotInMemory | Lookup::AskDaemon => {
                    unanswered.push(values.len());
                    values.push(None);
                }
            }
        }
    }
    Lookup::Hit(())
}
