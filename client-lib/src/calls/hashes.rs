//! Hashes. Like other reads, these try the arena first and the socket after.

use localcached_protocol::reply::HashHead;
use localcached_protocol::request::{FieldEdit, MAX_ITEMS, MAX_KEY_BYTES};
use localcached_protocol::wire::Fields;
use localcached_protocol::{Fault, Request, Status};
use localcached_shm_layout::read_fields::HashLookup;
use localcached_shm_layout::{Facts, Format};

use super::handle::Handle;
use super::reads::answer;
use crate::arena::ArenaView;
use crate::error::{Error, ErrorKind, Result};
use crate::socket::Frame;
use crate::value::{Value, facts_of};
use crate::value_bytes::ValueBytes;

impl Handle {
    #[inline(never)]
    pub(crate) fn try_get_field(&self, key: &[u8], field: &[u8]) -> Option<Result<Option<Value>>> {
        field_answer(self.arena.read(|view| self.look_up_field(view, key, field)))
    }

    pub(crate) async fn get_field(&self, key: &[u8], field: &[u8]) -> Result<Option<Value>> {
        match field_answer(self.read_attached(|view| self.look_up_field(view, key, field)).await?) {
            Some(answer) => answer,
            None => Ok(self.fetch_fields(key, &[field]).await?.pop().flatten()),
        }
    }

    pub(crate) async fn get_fields(
        &self,
        key: &[u8],
        fields: &[&[u8]],
    ) -> Result<Vec<Option<Value>>> {
        // The socket's limit holds for the arena too, so that a program works the same over both.
        if fields.len() > MAX_ITEMS {
            return Err(Error::new(ErrorKind::TooLarge, "a call takes at most 1,024 fields"));
        }
        let read =
            |view: ArenaView<'_>| self.with_key(view, key, |key| view.get_fields(key, fields));
        let Some(answer) = hash_answer(self.read_attached(read).await?) else {
            return self.fetch_fields(key, fields).await;
        };
        Ok(match answer? {
            Some((values, facts)) => {
                values.into_iter().map(|value| Some(copied(value?, facts))).collect()
            }
            None => all_missing(fields),
        })
    }

    pub(crate) async fn get_hash(&self, key: &[u8]) -> Result<Option<Vec<(Vec<u8>, Value)>>> {
        let read = |view: ArenaView<'_>| self.with_key(view, key, |key| view.get_hash(key));
        if let Some(answer) = hash_answer(self.read_attached(read).await?) {
            return Ok(answer?.map(|(fields, facts)| {
                fields.into_iter().map(|(field, value)| (field, copied(value, facts))).collect()
            }));
        }
        self.fetch_hash(key, &Request::HashFetchAll { key }, |rest, len, facts| {
            (0..len)
                .map(|_| Ok((rest.key()?.to_vec(), copied(rest.value()?.to_vec(), facts))))
                .collect()
        })
        .await
    }

    /// Returns how many of the fields were new.
    pub(crate) async fn set_fields<F: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        key: &[u8],
        fields: &[(F, V)],
    ) -> Result<u64> {
        let edits = fields.iter().map(|(field, value)| (field.as_ref(), Some(value.as_ref())));
        let edits = edits.collect();
        self.edit_hash(key, edits).await.map(|(added, _)| added.into())
    }

    pub(crate) async fn del_fields<F: AsRef<[u8]>>(&self, key: &[u8], fields: &[F]) -> Result<u64> {
        let edits = fields.iter().map(|field| (field.as_ref(), None)).collect();
        self.edit_hash(key, edits).await.map(|(_, removed)| removed.into())
    }

    #[inline(always)]
    fn look_up_field(
        &self,
        view: ArenaView<'_>,
        key: &[u8],
        field: &[u8],
    ) -> HashLookup<ValueBytes> {
        self.with_key(view, key, |key| view.get_field(key, field))
    }

    async fn fetch_fields(&self, key: &[u8], fields: &[&[u8]]) -> Result<Vec<Option<Value>>> {
        // A field that is longer than a key cannot have been stored, and the arena would say the same.
        let can_exist = |field: &&[u8]| field.len() <= MAX_KEY_BYTES;
        let asked = fields.iter().copied().filter(can_exist).collect();
        let decode = |rest: &mut Fields<'_>, _, facts| {
            let value = |field| {
                let value = if can_exist(field) { rest.optional_value()? } else { None };
                Ok(value.map(|value| copied(value.to_vec(), facts)))
            };
            fields.iter().map(value).collect()
        };
        let values =
            self.fetch_hash(key, &Request::HashFetch { key, fields: asked }, decode).await?;
        Ok(values.unwrap_or_else(|| all_missing(fields)))
    }

    /// `decode` is given what follows the reply's head, and the hash's length and facts.
    async fn fetch_hash<T>(
        &self,
        key: &[u8],
        request: &Request<'_>,
        decode: impl FnOnce(&mut Fields<'_>, u64, Facts) -> Result<T, Fault>,
    ) -> Result<Option<T>> {
        if key.len() > MAX_KEY_BYTES {
            return Ok(None);
        }
        let decode = |payload: &[u8]| {
            let rest = &mut Fields(payload);
            let head = HashHead::decode(rest)?;
            decode(rest, head.len, facts_of(head.version, head.ttl_ms, Format::Raw, head.stale))
        };
        self.call(request, |reply| {
            reply.ok_unless(Status::NOT_FOUND)?.map(decode).transpose().map_err(Error::bad_reply)
        })
        .await
    }

    /// Returns how many fields were added, and how many removed.
    async fn edit_hash(&self, key: &[u8], edits: Vec<FieldEdit<'_>>) -> Result<(u32, u32)> {
        let decode = |reply: Frame<'_>| {
            let mut counts = Fields(reply.ok()?);
            let mut count = || counts.u32().map_err(Error::bad_reply);
            Ok((count()?, count()?))
        };
        self.call(&Request::HashEdit { quiet: false, key, edits }, decode).await
    }
}

/// The answer to a read of a hash, if the arena had one.
#[inline(always)]
fn hash_answer<T>(lookup: HashLookup<T>) -> Option<Result<Option<(T, Facts)>>> {
    let not_a_hash = |_| Error::new(ErrorKind::WrongType, "the key holds another type than a hash");
    Some(answer(lookup)?.transpose().map_err(not_a_hash))
}

#[inline(always)]
fn field_answer(lookup: HashLookup<ValueBytes>) -> Option<Result<Option<Value>>> {
    Some(hash_answer(lookup)?.map(|found| found.map(|(bytes, facts)| Value::new(bytes, facts))))
}

fn copied(bytes: Vec<u8>, facts: Facts) -> Value {
    Value::new(ValueBytes::copied(bytes), facts)
}

fn all_missing(fields: &[&[u8]]) -> Vec<Option<Value>> {
    fields.iter().map(|_| None).collect()
}
