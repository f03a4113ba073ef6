//! Loading a key. Its size is learnt before more than its start is asked for.

use std::sync::Arc;
use std::time::Duration;

use localcached_shm_layout::clock;
use localcached_store::{Entry, Format, MAX_FIELD_BYTES, Time, Version, element_bytes};

use super::client::Client;
use super::decoder::TOO_LARGE;
use super::error::{Result, failure};
use super::node::Traffic;
use super::pipeline::{Denial, MAX_REPLY_BYTES, Pipeline};
use super::types::{Element, Reads, elements_of, format_of, value_of};
use crate::tier::upstream::Response;
use crate::tier::{Collection, Limit, Loaded, Part, Record, SHORT_BYTES, Size, TierError, Wanted};

/// The values of [`SHORT_BYTES`] and more that may be on their way at once. One may go over it alone.
pub(super) const MAX_LONG_BYTES: usize = 64 << 20;
/// A hash or a set with more is never loaded to be kept, since storing it would hold the daemon up for too long.
const MAX_KEPT_FIELDS: usize = 1 << 17;

/// What a field is taken to need, where the server does not tell.
const FIELD_BYTES: usize = 128;
/// Others are served after each so many fields that go into a record.
const FIELDS_PER_YIELD: usize = 4096;
/// How often a load starts again when the key changes between its commands.
const MAX_LOADS: usize = 4;

const CHANGING: &str = "upstream, the key keeps changing its type; try again";
const BEYOND_BOUNDS: &str =
    "upstream, the key holds more than the 256 MiB that can be read at once; read a part of it";

/// Sends the reads of one key. Another host may change the key between any two of them.
pub(super) struct KeyReader {
    client: Arc<Client>,
    /// As it is named upstream.
    pub(super) key: Vec<u8>,
    slot: Option<u16>,
}

/// What one command found in a key.
pub(super) enum ReadResult {
    /// The reply, which is nil for a missing key, and the key's deadline.
    Reply(Response, Option<Time>),
    WrongType,
    /// More than was wanted, with its size if that is known, and otherwise zero.
    TooLarge(usize),
}

impl KeyReader {
    pub(super) fn new(client: &Arc<Client>, key: Vec<u8>) -> Self {
        Self { client: Arc::clone(client), slot: client.slot_of(&key), key }
    }

    /// Only a value, a hash or a set is ever kept. A key of another type counts as too large.
    pub(super) async fn load(&self, limit: Limit) -> Result<Loaded> {
        let never_kept = Loaded::TooLarge(Size { is_collection: true, bytes: usize::MAX });
        for _ in 0..MAX_LOADS {
            let mut result = self.read_start(MAX_REPLY_BYTES).await?;
            let is_collection = matches!(result, ReadResult::WrongType);
            let max_bytes = if is_collection { limit.collection_bytes } else { limit.value_bytes };
            let is_long = matches!(result, ReadResult::TooLarge(_));
            // Most collections are hashes, so the type is asked for only if it is not one.
            let mut format = if is_collection { Format::Hash } else { Format::Raw };
            if is_collection || is_long && max_bytes > SHORT_BYTES {
                result = self.read_whole(format, max_bytes, MAX_KEPT_FIELDS).await?;
            }
            if is_collection && matches!(result, ReadResult::WrongType) {
                format = match self.format().await? {
                    Some((Format::Set, _)) => Format::Set,
                    Some((Format::Raw | Format::Hash, _)) | None => continue,
                    Some(_) => return Ok(never_kept),
                };
                result = self.read_whole(format, max_bytes, MAX_KEPT_FIELDS).await?;
            }
            match result {
                ReadResult::Reply(Response::Set(members), _)
                    if members.iter().any(is_long_name) =>
                {
                    return Ok(never_kept);
                }
                ReadResult::Reply(reply, deadline) => {
                    return self.record(reply, format, deadline).await.map(Loaded::Whole);
                }
                ReadResult::WrongType => {}
                ReadResult::TooLarge(bytes) => {
                    let bytes = bytes.max(max_bytes + 1);
                    return Ok(Loaded::TooLarge(Size { is_collection, bytes }));
                }
            }
        }
        Err(failure(CHANGING))
    }

    pub(super) async fn load_part(&self, part: &Part<Box<[u8]>>) -> Result<Record> {
        for _ in 0..MAX_LOADS {
            let Some((format, deadline)) = self.format().await? else { return Ok(Record::Absent) };
            let result = match (Reads::of(format), &part.elements) {
                _ if format == Format::Raw && !part.value => {
                    ReadResult::Reply(Response::Bytes(vec![]), deadline)
                }
                // Requests for a list's or a sorted set's length or members are all passed on.
                (Some(reads), Wanted::Named(names)) if !format.is_ordered() => {
                    match self.read_named(reads, names).await? {
                        Some(part) => return Ok(collection_record(part, format, deadline)),
                        None => continue,
                    }
                }
                (None, _) | (_, Wanted::Nothing | Wanted::Named(_)) if format != Format::Raw => {
                    return Ok(collection_record(Collection::default(), format, deadline));
                }
                _ => self.read_whole(format, MAX_REPLY_BYTES, usize::MAX).await?,
            };
            match result {
                ReadResult::Reply(reply, deadline) => {
                    return self.record(reply, format, deadline).await;
                }
                ReadResult::WrongType => {}
                ReadResult::TooLarge(_) => return Err(failure(BEYOND_BOUNDS)),
            }
        }
        Err(failure(CHANGING))
    }

    /// The key's type and deadline, unless it is missing.
    pub(super) async fn format(&self) -> Result<Option<(Format, Option<Time>)>> {
        Ok(match self.read(Traffic::Reads, &[b"TYPE", &self.key], SHORT_BYTES).await? {
            ReadResult::Reply(kind, deadline) => format_of(&kind).map(|format| (format, deadline)),
            _ => None,
        })
    }

    /// A short value. A user who may not read a part of one gets any of up to `max_bytes`.
    pub(super) async fn read_start(&self, max_bytes: usize) -> Result<ReadResult> {
        let (get, last) = ([b"GET", &*self.key], (SHORT_BYTES - 1).to_string());
        if !self.client.node_of(self.slot).await?.permissions.may_read_parts {
            return self.read(Traffic::Reads, &get, max_bytes).await;
        }
        let start = [b"GETRANGE", &*self.key, b"0", last.as_bytes()];
        match self.read(Traffic::Reads, &start, MAX_REPLY_BYTES).await? {
            // GETRANGE gives this for a missing key too, which may have been made before PTTL ran.
            ReadResult::Reply(Response::Bytes(bytes), _) if bytes.is_empty() => {
                self.read(Traffic::Reads, &get, SHORT_BYTES).await
            }
            ReadResult::Reply(Response::Bytes(bytes), _) if bytes.len() == SHORT_BYTES => {
                Ok(ReadResult::TooLarge(0))
            }
            result => Ok(result),
        }
    }

    /// One command, whose error reply is given as it is.
    pub(super) async fn ask(&self, traffic: Traffic, words: &[&[u8]]) -> Result<Response> {
        Ok(self.client.send(traffic, self.slot, &Pipeline::of(words)).await?.remove(0))
    }

    /// A value or a collection, unless it is over one of the limits.
    async fn read_whole(
        &self,
        format: Format,
        max_bytes: usize,
        max_fields: usize,
    ) -> Result<ReadResult> {
        let (key, reads) = (&*self.key, Reads::of(format));
        let read = reads.map_or_else(|| vec![b"GET", key], |reads| reads.all(key));
        let is_measured = !matches!(format, Format::Raw | Format::Hash)
            || self.client.node_of(self.slot).await?.permissions.may_read_parts;
        if !is_measured {
            return self.read(Traffic::Reads, &read, MAX_REPLY_BYTES).await;
        }
        let bytes = if let Some(reads) = reads {
            // By default Redis judges by five fields, which can be wrong a thousandfold. A hash
            // with more fields than these is over a limit whatever they hold. Zero would mean all.
            let samples = (max_bytes / FIELD_BYTES).clamp(1, MAX_KEPT_FIELDS).to_string();
            let usage = [b"MEMORY", &b"USAGE"[..], key, b"SAMPLES", samples.as_bytes()];
            let measure = Pipeline::of(&[reads.len.as_bytes(), key]).and(&usage);
            let sizes = self.client.send(Traffic::Reads, self.slot, &measure).await?;
            if sizes[0].is_wrong_type() {
                return Ok(ReadResult::WrongType);
            }
            let [fields, bytes] = [0, 1].map(|at| sizes[at].count().unwrap_or(0));
            // A user who may not read sets can still ask whether one exists.
            if fields > max_fields || sizes[0].denial().is_some() && max_fields < usize::MAX {
                usize::MAX
            } else {
                bytes.max(fields.saturating_mul(FIELD_BYTES))
            }
        } else {
            self.ask(Traffic::Reads, &[b"STRLEN", key]).await?.count().unwrap_or(max_bytes)
        };
        if bytes > max_bytes {
            return Ok(ReadResult::TooLarge(bytes));
        }
        // The size may be an estimate, or out of date, so the reply is bounded all the same.
        if bytes < SHORT_BYTES {
            return self.read(Traffic::Reads, &read, max_bytes).await;
        }
        let _room = self.client.long_reads.acquire_many(bytes.min(MAX_LONG_BYTES) as u32).await;
        self.read(Traffic::LongReads, &read, max_bytes).await
    }

    /// `None` if the key no longer holds that type.
    async fn read_named(&self, reads: Reads, names: &[Box<[u8]>]) -> Result<Option<Collection>> {
        let mut pipeline = Pipeline::of(&[reads.len.as_bytes(), &*self.key]);
        if let Some(named) = reads.named.filter(|_| !names.is_empty()) {
            let words =
                [named.as_bytes(), &self.key].into_iter().chain(names.iter().map(|it| &**it));
            pipeline = pipeline.and(&words.collect::<Vec<_>>());
        }
        let mut part = Collection::default();
        for reply in self.client.send(Traffic::LongReads, self.slot, &pipeline).await? {
            match reply {
                reply if reply.count() == Some(0) || reply.is_wrong_type() => return Ok(None),
                Response::Integer(len) => part.len = len as usize,
                Response::Array(values) => {
                    for (name, value) in names.iter().zip(values) {
                        add_element(&mut part, reads.format, name.clone(), value_of(value));
                    }
                }
                reply => return Err(refused_read(&reply)),
            }
        }
        Ok(Some(part))
    }

    /// Runs a command on the key. The reply and the TTL are not read in one step, but a change in
    /// between brings an invalidation, so such a pair is never kept.
    async fn read(
        &self,
        traffic: Traffic,
        words: &[&[u8]],
        max_bytes: usize,
    ) -> Result<ReadResult> {
        let pipeline = Pipeline::of(words).and(&[b"PTTL", &*self.key]);
        let pipeline = Pipeline { max_reply_bytes: max_bytes, ..pipeline };
        let mut is_second_try = false;
        loop {
            // Counted from before the request, so that the copy never outlives the original.
            let sent = clock::now();
            let replies = self.client.send(traffic, self.slot, &pipeline).await?;
            let [value, ttl] = replies.try_into().unwrap_or([Response::Nil, Response::Nil]);
            let deadline = match (&value, &ttl) {
                _ if value.is_wrong_type() => return Ok(ReadResult::WrongType),
                _ if value.error() == Some(TOO_LARGE) => return Ok(ReadResult::TooLarge(0)),
                (refusal @ Response::Error(_), _) | (_, refusal @ Response::Error(_)) => {
                    let node = self.client.node_of(self.slot).await?;
                    let first = if node.permissions.may_read_parts { "GETRANGE" } else { "GET" };
                    let needed = if words[0] == first.as_bytes() { refusal } else { &ttl };
                    if needed.denial() == Some(Denial::Command) {
                        // No load can succeed, and the probes of this link may never show that.
                        self.client.drop_link(&node, &refused_read(needed));
                    }
                    return Err(refused_read(refusal));
                }
                (Response::Nil, Response::Integer(_)) | (_, Response::Integer(-2)) => {
                    return Ok(ReadResult::Reply(Response::Nil, None));
                }
                (_, Response::Integer(_)) => {
                    ttl.count().map(|ms| sent.after(Duration::from_millis(ms as u64)))
                }
                _ => return Err(refused_read(&ttl)),
            };
            // It is live there, and the wait for a link or a redirection has used its time up here.
            let is_late = deadline.is_some_and(|deadline| deadline <= clock::now());
            if !is_late || std::mem::replace(&mut is_second_try, true) {
                return Ok(ReadResult::Reply(value, deadline));
            }
        }
    }

    async fn record(
        &self,
        reply: Response,
        format: Format,
        deadline: Option<Time>,
    ) -> Result<Record> {
        let record = match reply {
            Response::Nil => return Ok(Record::Absent),
            Response::Bytes(bytes) => Record::Bytes(entry(bytes.into(), Format::Raw, deadline)),
            reply => {
                match elements_of(reply, format, 0).ok_or_else(|| refused_read(&Response::Nil))? {
                    elements if elements.is_empty() => return Ok(Record::Absent),
                    elements => collection_record(whole(elements, format).await?, format, deadline),
                }
            }
        };
        self.client.stats().loads_found += 1;
        Ok(record)
    }
}

pub(super) fn refused_read(reply: &Response) -> TierError {
    let answer = reply.error().unwrap_or("an unexpected reply");
    failure(format_args!("the upstream answered a read with {answer}"))
}

/// Redis has no revisions.
fn entry<V>(value: V, format: Format, deadline: Option<Time>) -> Entry<V> {
    Entry { value, format, deadline, version: Version(0) }
}

fn collection_record(collection: Collection, format: Format, deadline: Option<Time>) -> Record {
    Record::Collection(Box::new(entry(collection, format, deadline)))
}

fn is_long_name(member: &Response) -> bool {
    matches!(member, Response::Bytes(name) if name.len() > MAX_FIELD_BYTES)
}

fn add_element(to: &mut Collection, format: Format, name: Box<[u8]>, value: Option<Vec<u8>>) {
    to.bytes += value.as_ref().map_or(0, |value| element_bytes(format, name.len(), value.len()));
    to.elements.insert(name, value.map(Into::into));
}

async fn whole(elements: Vec<Element>, format: Format) -> Result<Collection> {
    let mut all = Collection { is_whole: true, len: elements.len(), ..Collection::default() };
    all.elements.reserve(elements.len());
    for (name, value) in elements {
        if name.len() > MAX_FIELD_BYTES {
            return Err(failure("upstream, the key has a field or a member of over 65,535 bytes"));
        }
        add_element(&mut all, format, name.into(), Some(value));
        if all.elements.len().is_multiple_of(FIELDS_PER_YIELD) {
            tokio::task::yield_now().await;
        }
    }
    Ok(all)
}
