//! From the cache's answers to reply frames.

use std::fmt::Display;
use std::io::Write;

use localcached_protocol::reply::{self, HashHead, Push};
use localcached_protocol::wire::Append;
use localcached_protocol::{Status, frame};

use crate::cache::{
    Elements, Entry, EventKind, Notice, Now, Outcome, PutError, Refusal, Reply, Time, Transaction,
};

/// As SET and DEL answer: without a version.
#[inline]
pub(super) fn basic_outcome(out: &mut Vec<u8>, ended: Outcome) {
    outcome(out, if let Outcome::Stored(_) = ended { Outcome::Done } else { ended });
}

#[inline]
pub(super) fn outcome(out: &mut Vec<u8>, outcome: Outcome) {
    match outcome {
        Outcome::Done => status(out, Status::OK),
        Outcome::Stored(version) => ok(out, |out| _ = out.u64(version.0)),
        Outcome::Integer(sum) => ok(out, |out| _ = out.i64(sum)),
        Outcome::Edited(it) => ok(out, |out| _ = out.u32(it.added as u32).u32(it.removed as u32)),
        Outcome::Missing => status(out, Status::NOT_FOUND),
        Outcome::Conflict => status(out, Status::CONFLICT),
    }
}

/// One reply with a frame for each write.
pub(super) fn replies(out: &mut Vec<u8>, replies: Vec<Reply>) {
    let start = frame::begin(out, Status::OK.0);
    for reply in replies {
        match reply {
            Ok(ended) => outcome(out, ended),
            Err(refused) => refusal(out, &refused),
        }
    }
    frame::end(out, start);
}

#[inline]
pub(super) fn entry<'v>(entry: Entry<&'v [u8]>, transaction: &Transaction<'_>) -> reply::Entry<'v> {
    reply::Entry {
        format: entry.format as u8,
        stale: transaction.is_stale(),
        version: entry.version.0,
        ttl_ms: ttl_ms(entry.deadline, transaction.now()),
        value: entry.value,
    }
}

pub(super) fn hash_head(entry: &Entry<Elements<'_>>, transaction: &Transaction<'_>) -> HashHead {
    let (ttl_ms, len) = (ttl_ms(entry.deadline, transaction.now()), entry.value.len() as u64);
    HashHead { stale: transaction.is_stale(), version: entry.version.0, ttl_ms, len }
}

#[inline]
fn ttl_ms(deadline: Option<Time>, now: Now<'_>) -> u64 {
    deadline.map_or(0, |deadline| now.ttl_ms(deadline))
}

#[inline]
pub(super) fn ok(out: &mut Vec<u8>, payload: impl FnOnce(&mut Vec<u8>)) {
    frame::write(out, Status::OK.0, payload);
}

#[inline]
pub(super) fn status(out: &mut Vec<u8>, status: Status) {
    out.extend_from_slice(&[1, 0, 0, 0, status.0]);
}

pub(super) fn refusal(out: &mut Vec<u8>, refusal: &Refusal) {
    let status = match refusal {
        Refusal::NoRole | Refusal::Role(_) | Refusal::Region | Refusal::SocketOnly => {
            Status::UNAUTHORIZED
        }
        Refusal::KeyRule(_) => Status::INVALID_KEY_FORMAT,
        Refusal::Topic | Refusal::Invalid(_) | Refusal::Json(_) | Refusal::Glob(_) => {
            Status::BAD_PAYLOAD
        }
        Refusal::NoRegion | Refusal::RegionExists => Status::BAD_PAYLOAD,
        Refusal::IsCollection(_) | Refusal::IsNot(_) => Status::UNSUPPORTED_FORMAT,
        Refusal::LongKey | Refusal::LongValue | Refusal::Store(PutError::TooLarge) => {
            Status::TOO_LARGE
        }
        Refusal::Store(PutError::NoRoom) => Status::NO_ROOM,
        Refusal::NotANumber | Refusal::Overflow => Status::NOT_A_NUMBER,
        Refusal::Limit(_) => Status::LIMIT,
        Refusal::Tier(_) | Refusal::Internal(_) => Status::INTERNAL,
    };
    error(out, status, refusal);
}

pub(super) fn bytes(out: &mut Vec<u8>, payload: Vec<u8>) {
    ok(out, |out| _ = out.raw(&payload));
}

pub(super) fn json(out: &mut Vec<u8>, payload: impl serde::Serialize) {
    ok(out, |out| serde_json::to_writer(out, &payload).expect("a reply is plain data"));
}

#[cold]
pub(super) fn error(out: &mut Vec<u8>, status: Status, message: impl Display) {
    // Writing to a vector cannot fail.
    frame::write(out, status.0, |out| _ = write!(out, "{message}"));
}

pub(super) fn notice(out: &mut Vec<u8>, notice: &Notice) {
    let Notice::Event(event) = notice else { return Push::Lagged.encode(out) };
    let kind = match event.kind {
        EventKind::TableChanged => reply::TABLE_CHANGED,
        EventKind::Invalidate => reply::INVALIDATE,
        EventKind::Lagged
        | EventKind::Message
        | EventKind::ShardMessage
        | EventKind::Tracking(_) => {
            unreachable!("these come only in RESP")
        }
    };
    let topic = str::from_utf8(&event.topic).expect("topics are text");
    Push::Event { kind, topic, key: &event.key, unix_ms: event.unix_ms }.encode(out);
}
