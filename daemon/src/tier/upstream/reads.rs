//! Loading and listing keys.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::try_join_all;
use localcached_shm_layout::clock;
use localcached_store::{Entry, Format, MAX_FIELD_BYTES, MAX_KEY_BYTES, Version, field_bytes};
use redis::Pipeline;

use super::routing::Routing;
use super::{Shared, failure, keys};
use crate::tier::{HashRecord, Listed, Page, Record, Response, Step, TierError};

/// How often a load starts again when the key changes between its commands.
const MAX_LOADS: usize = 8;
/// A cursor is a mark of the primaries, the place of one of them, and that one's own cursor.
const PLACE_SHIFT: u32 = 44;
const MARK_SHIFT: u32 = 56;
/// A step of a scan that brings values is kept this short, since their sizes are not known.
const MAX_VALUES_A_STEP: usize = 64;

impl Shared {
    /// The value and its TTL are not read in one step. A change in between brings an invalidation,
    /// so such a pair is never kept.
    pub(super) async fn load(&self, key: &[u8]) -> Result<Record, TierError> {
        self.counts.loads.fetch_add(1, Relaxed);
        let mut is_second_try = false;
        for read in ["GET", "HGETALL"].into_iter().cycle().take(MAX_LOADS) {
            // Counted from before the request, so that the copy never outlives the original.
            let sent = clock::now();
            let mut commands = Pipeline::new();
            commands.cmd(read).arg(key).cmd("PTTL").arg(key);
            let replies = self.send(self.slot_of(key), &commands, false).await?;
            let (value, ttl_ms) = match <[Response; 2]>::try_from(replies) {
                Ok([Response::Error(message), _]) if message.starts_with("WRONGTYPE") => continue,
                Ok([Response::Error(message), _] | [_, Response::Error(message)]) => {
                    return Err(refused(&message));
                }
                Ok([Response::Nil, _] | [_, Response::Integer(-2)]) => return Ok(Record::Absent),
                Ok([value, Response::Integer(ttl_ms)]) => (value, ttl_ms),
                _ => return Err(refused("an unexpected reply")),
            };
            let deadline =
                u64::try_from(ttl_ms).ok().map(|ms| sent.after(Duration::from_millis(ms)));
            // It is live there, and the wait for a link or a redirection has used its time up here.
            let is_late = deadline.is_some_and(|deadline| deadline <= clock::now());
            if is_late && !std::mem::replace(&mut is_second_try, true) {
                continue;
            }
            let entry = Entry { value: (), format: Format::Raw, deadline, version: Version(0) };
            let record = match value {
                Response::Bytes(bytes) => Record::Bytes(entry.with_value(bytes.into())),
                Response::Map(pairs) if pairs.is_empty() => return Ok(Record::Absent),
                Response::Map(pairs) => Record::Hash(Box::new(Entry {
                    format: Format::Hash,
                    ..entry.with_value(hash_of(pairs)?)
                })),
                _ => return Err(refused("an unexpected reply")),
            };
            self.counts.loads_found.fetch_add(1, Relaxed);
            return Ok(record);
        }
        Err(failure("upstream, the key holds a type other than a string or a hash"))
    }

    /// Goes through the primaries one after another. Keys of other types are left out.
    pub(super) async fn scan(&self, region: &str, step: Step) -> Result<Page, TierError> {
        let routing = self.routing().await?;
        let (mark, place) = (
            mark_of(&routing),
            (step.cursor << (64 - MARK_SHIFT)) >> (64 - MARK_SHIFT + PLACE_SHIFT),
        );
        let is_current = [0, mark].contains(&(step.cursor >> MARK_SHIFT));
        let node = routing.nodes.get(place as usize).filter(|_| is_current);
        let node = node.ok_or_else(|| {
            failure("the upstream's primaries have changed; start the scan again")
        })?;

        let count = if step.with_values { step.count.min(MAX_VALUES_A_STEP) } else { step.count };
        let mut scan = redis::cmd("SCAN");
        scan.arg(step.cursor & ((1 << PLACE_SHIFT) - 1)).arg("COUNT").arg(count);
        scan.arg("MATCH").arg(keys::prefix_of(region) + "*");
        let Response::Array(reply) = node.ask(scan).await? else { return Err(node.unexpected()) };
        let [cursor, Response::Array(found)] = &reply[..] else { return Err(node.unexpected()) };
        let cursor = cursor
            .text()
            .and_then(|text| text.parse::<u64>().ok())
            .filter(|cursor| cursor >> PLACE_SHIFT == 0);
        let next = match cursor.ok_or_else(|| node.unexpected())? {
            0 if place as usize + 1 == routing.nodes.len() => 0,
            0 => mark << MARK_SHIFT | (place + 1) << PLACE_SHIFT,
            cursor => mark << MARK_SHIFT | place << PLACE_SHIFT | cursor,
        };
        let ours = found.iter().filter_map(|key| {
            let Response::Bytes(key) = key else { return None };
            let (_, local) = keys::local_key(key)
                .filter(|(its, local)| *its == region && local.len() <= MAX_KEY_BYTES)?;
            Some(self.describe(key, local, step.with_values))
        });
        Ok(Page { next, entries: try_join_all(ours).await?.into_iter().flatten().collect() })
    }

    async fn describe(
        &self,
        key: &[u8],
        local: &[u8],
        with_value: bool,
    ) -> Result<Option<Listed>, TierError> {
        let mut commands = Pipeline::new();
        commands.cmd("TYPE").arg(key);
        if with_value {
            commands.cmd("GET").arg(key);
        }
        let mut replies = self.send(self.slot_of(key), &commands, false).await?.into_iter();
        let format = match replies.next() {
            Some(Response::Error(message)) => return Err(refused(&message)),
            Some(kind) if kind.text() == Some("string") => Format::Raw,
            Some(kind) if kind.text() == Some("hash") => Format::Hash,
            _ => return Ok(None),
        };
        let value = match replies.next() {
            Some(Response::Bytes(value)) => value,
            Some(Response::Error(message)) if !message.starts_with("WRONGTYPE") => {
                return Err(refused(&message));
            }
            _ => Vec::new(),
        };
        Ok(Some(Listed { key: local.to_vec(), format, value }))
    }
}

/// Never zero, which is left for the start of a scan. The top bit stays clear for clients that take
/// a cursor for a signed number.
fn mark_of(routing: &Routing) -> u64 {
    1 + foldhash::quality::FixedState::default().hash_one(&routing.primaries) % 127
}

fn hash_of(pairs: Vec<(Response, Response)>) -> Result<HashRecord, TierError> {
    let mut hash = HashRecord { is_whole: true, len: pairs.len(), ..HashRecord::default() };
    for pair in pairs {
        let (Response::Bytes(field), Response::Bytes(value)) = pair else {
            return Err(refused("an unexpected reply"));
        };
        if field.len() > MAX_FIELD_BYTES {
            return Err(failure("upstream, the hash has a field of over 65,535 bytes"));
        }
        hash.bytes += field_bytes(field.len(), value.len());
        hash.fields.insert(field.into(), Some(value.into()));
    }
    Ok(hash)
}

fn refused(answer: &str) -> TierError {
    failure(format_args!("the upstream answered a read with {answer}"))
}
