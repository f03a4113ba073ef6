//! The requests that are about given keys.

use localcached_protocol::request::{Fetch, MAX_FRAME_BYTES};
use localcached_protocol::wire::Append;
use localcached_protocol::{Status, frame};

use super::encode;
use crate::cache::{
    ClaimantId, Format, KeyUse, NO_ROOM, Need, Op, Part, Refusal, Result, Role, Transaction,
};
use crate::command::ops;
use crate::net::call::{Attempt, Call};

const FULL: &str = "the reply is full; ask for this key again";

/// The form in which an entry is sent.
#[derive(Clone, Copy)]
pub(super) enum Style {
    Basic,
    Versioned,
}

/// Unlike FETCH, GET follows the key rule, and answers without a version.
#[inline]
pub(super) fn get(call: &mut Call<'_, '_>, key: &[u8]) -> Attempt {
    call.read([key], |transaction, out, room| {
        transaction.check_key_rule(key)?;
        read(out, transaction, &Fetch { key, unless_version: 0 }, room, Style::Basic)
    })
}

#[inline]
pub(super) fn fetch(call: &mut Call<'_, '_>, fetch: &Fetch<'_>) -> Attempt {
    call.read([fetch.key], |keys, out, room| read(out, keys, fetch, room, Style::Versioned))
}

pub(super) fn fetch_many(call: &mut Call<'_, '_>, items: &[Fetch<'_>]) -> Attempt {
    answer_each(call, items, Role::Reader, |out, transaction, _, fetch, room| {
        read(out, transaction, fetch, room, Style::Versioned)
    })
}

/// One reply with a frame for each key, which `answer` appends, given the room for a value.
/// Values stop once the reply is as long as a request may be.
pub(super) fn answer_each(
    call: &mut Call<'_, '_>,
    items: &[Fetch<'_>],
    role: Role,
    answer: impl Fn(
        &mut Vec<u8>,
        &mut Transaction<'_>,
        &mut Option<ClaimantId>,
        &Fetch<'_>,
        usize,
    ) -> Result<()>,
) -> Attempt {
    let (region, max_bytes) = (call.region, call.client.permit.limits.max_frame);
    let keys = items.iter().map(|fetch| KeyUse::read(region, fetch.key));
    call.execute(Need::Read, keys, |Call { guard, client, out, .. }| {
        let (mut transaction, room) = (guard.transaction(region, role)?, client.room());
        let start = frame::begin(out, Status::OK.0);
        let first = out.len();
        for fetch in items {
            let so_far = out.len() - first;
            let room = if so_far > max_bytes { 0 } else { room.saturating_sub(so_far) };
            match answer(out, &mut transaction, &mut client.claimant, fetch, room) {
                Err(Refusal::Limit(_)) if so_far > max_bytes => {
                    encode::error(out, Status::TOO_LARGE, FULL)
                }
                Err(refusal) => encode::refusal(out, &refusal),
                Ok(()) => {}
            }
        }
        frame::end(out, start);
        Ok(())
    })
}

/// The given fields, or all of them.
pub(super) fn fetch_hash(call: &mut Call<'_, '_>, key: &[u8], fields: Option<&[&[u8]]>) -> Attempt {
    let part =
        || fields.map_or(Part::ALL_ELEMENTS, |fields| Part::elements(fields.iter().copied()));
    let keys = std::iter::once(call.region).map(|region| KeyUse::read(region, key).part(part()));
    call.execute(Need::Read, keys, |Call { guard, client, out, region }| {
        let transaction = guard.transaction(region, Role::Reader)?;
        let Some(entry) = transaction.read_elements(key, Format::Hash)? else {
            encode::status(out, Status::NOT_FOUND);
            return Ok(());
        };
        let start = frame::begin(out, Status::OK.0);
        let end = start + client.room().min(MAX_FRAME_BYTES);
        let fits = |out: &Vec<u8>, len| if out.len() + len <= end { Ok(()) } else { Err(NO_ROOM) };
        encode::hash_head(&entry, &transaction).append(out);
        match fields {
            Some(fields) => {
                for field in fields {
                    let value = entry.value.get(field)?;
                    fits(out, value.map_or(0, <[u8]>::len))?;
                    out.optional_value(value);
                }
            }
            None => {
                for (field, value) in entry.value.all()?.iter() {
                    fits(out, field.len() + value.len())?;
                    out.key(field).value(value);
                }
            }
        }
        frame::end(out, start);
        Ok(())
    })
}

pub(super) fn is_member(call: &mut Call<'_, '_>, key: &[u8], member: &[u8]) -> Attempt {
    let used = |region| KeyUse::read(region, key).part(Part::elements([member]));
    let keys = std::iter::once(call.region).map(used);
    call.execute(Need::Read, keys, |Call { guard, out, region, .. }| {
        let transaction = guard.transaction(region, Role::Reader)?;
        let set = transaction.read_elements(key, Format::Set)?;
        let found = set.map(|set| set.value.get(member)).transpose()?.flatten();
        encode::ok(out, |out| _ = out.u8(found.is_some().into()));
        Ok(())
    })
}

pub(super) fn write_many<'a>(
    call: &mut Call<'_, '_>,
    all: impl Iterator<Item = Op<'a>> + Clone,
) -> Attempt {
    let region = call.region;
    call.execute(Need::Write, all.clone().map(|op| ops::key_use(region, &op)), |call| {
        let answer = ops::submit_all(&mut call.guard.transaction(region, Role::Writer)?, all)?;
        call.answer(answer, encode::replies)
    })
}

/// Appends the reply to a read, unless its value is longer than `room`.
#[inline]
pub(super) fn read(
    out: &mut Vec<u8>,
    transaction: &Transaction<'_>,
    fetch: &Fetch<'_>,
    room: usize,
    style: Style,
) -> Result<()> {
    match transaction.read_bytes(fetch.key)? {
        None => encode::status(out, Status::NOT_FOUND),
        Some(entry) if entry.version.0 == fetch.unless_version && !transaction.is_stale() => {
            encode::status(out, Status::NOT_MODIFIED)
        }
        Some(entry) if entry.value.len() > room => return Err(NO_ROOM),
        Some(entry) => encode::ok(out, |out| match style {
            Style::Basic => encode::entry(entry, transaction).append_for_get(out),
            Style::Versioned => encode::entry(entry, transaction).append(out),
        }),
    }
    Ok(())
}
