//! From the cache's answers to reply frames.

use std::fmt::Display;
use std::io::Write;

use localcached_protocol::reply::{self, Push};
use localcached_protocol::wire::Append;
use localcached_protocol::{Status, frame};
use localcached_store::PutError;

use crate::cache::{EventKind, Notice, Outcome, Refusal, Reply};

pub(super) const BUFFERS_FULL: &str =
    "the daemon's buffers are full; try again later, or see --max-buffered";

/// Which bytes an outcome becomes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Style {
    /// As SET, GET and DEL answer.
    Basic,
    /// With versions. An entry with the version given here is not sent.
    Extended { unless_version: u64 },
}

impl Style {
    pub(super) const EXTENDED: Self = Self::Extended { unless_version: 0 };
}

/// The longest value that a reply may carry, and what is answered instead of a longer one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    pub(super) bytes: usize,
    pub(super) otherwise: (Status, &'static str),
}

#[inline]
pub(super) fn reply(out: &mut Vec<u8>, style: Style, room: Room, reply: &Reply<'_>) {
    match (reply, style) {
        (Err(refused), _) => refusal(out, refused),
        (Ok(Outcome::Done), _) | (Ok(Outcome::Stored(_)), Style::Basic) => status(out, Status::OK),
        (Ok(Outcome::Stored(version)), _) => ok(out, |out| _ = out.u64(version.0)),
        (Ok(Outcome::Integer(sum)), _) => ok(out, |out| _ = out.i64(*sum)),
        (Ok(Outcome::Missing), _) => status(out, Status::NOT_FOUND),
        (Ok(Outcome::Conflict), _) => status(out, Status::CONFLICT),
        (Ok(Outcome::Found(entry, _)), Style::Extended { unless_version })
            if entry.version.0 == unless_version =>
        {
            status(out, Status::NOT_MODIFIED);
        }
        (Ok(Outcome::Found(entry, _)), _) if entry.value.len() > room.bytes => {
            error(out, room.otherwise.0, room.otherwise.1)
        }
        (Ok(Outcome::Found(entry, ttl)), _) => {
            let entry = reply::Entry {
                format: entry.format as u8,
                stale: false,
                version: entry.version.0,
                ttl_ms: ttl.map_or(0, |ttl| (ttl.as_millis() as u64).max(1)),
                value: &entry.value,
            };
            ok(out, |out| {
                if matches!(style, Style::Basic) {
                    entry.append_for_get(out)
                } else {
                    entry.append(out)
                }
            });
        }
    }
}

#[inline]
pub(super) fn ok(out: &mut Vec<u8>, payload: impl FnOnce(&mut Vec<u8>)) {
    frame::write(out, Status::OK.0, payload);
}

#[inline]
pub(super) fn status(out: &mut Vec<u8>, status: Status) {
    out.extend_from_slice(&[1, 0, 0, 0, status.0]);
}

/// OK with no payload, or the refusal.
pub(super) fn done(out: &mut Vec<u8>, result: Result<(), Refusal>) {
    match result {
        Ok(()) => status(out, Status::OK),
        Err(refused) => refusal(out, &refused),
    }
}

pub(super) fn refusal(out: &mut Vec<u8>, refusal: &Refusal) {
    let status = match refusal {
        Refusal::Role(_) | Refusal::SocketOnly => Status::UNAUTHORIZED,
        Refusal::KeyRule(_) => Status::INVALID_KEY_FORMAT,
        Refusal::Topic => Status::BAD_PAYLOAD,
        Refusal::Store(PutError::TooLarge) => Status::TOO_LARGE,
        Refusal::Store(PutError::NoRoom) => Status::NO_ROOM,
        Refusal::NotANumber => Status::NOT_A_NUMBER,
        Refusal::Limit(_) => Status::LIMIT,
        Refusal::Tier(_) | Refusal::Internal(_) => Status::INTERNAL,
    };
    error(out, status, refusal);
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
    };
    Push::Event { kind, topic: &event.topic, key: &event.key, unix_ms: event.unix_ms }.encode(out);
}
