//! What an operation does to a key, as a pure function of what the key holds.

use localcached_store::{Entry, Format, Time, Version};

use super::{Action, Condition, Outcome, Refusal};
use crate::tier::Change;

/// The change to make, if any, and what to answer once it is made. `version` is for a new value.
#[inline]
pub(super) fn decide<'a>(
    action: &'a Action<'_>,
    current: Option<Entry<&[u8]>>,
    version: Version,
    now: Time,
) -> Result<(Option<Change<'a>>, Outcome<'static>), Refusal> {
    let deadline = |ttl: &Option<_>| ttl.map(|ttl| now.after(ttl));
    Ok(match (action, current) {
        (Action::Get | Action::Remove | Action::Expire { .. }, None) => (None, Outcome::Missing),
        (Action::Get, Some(entry)) => {
            (None, found(entry.with_value(entry.value.to_vec().into()), now))
        }
        (Action::Remove, Some(_)) => (Some(Change::Remove), Outcome::Done),
        (Action::Expire { ttl }, Some(_)) => (Some(Change::Deadline(deadline(ttl))), Outcome::Done),
        (Action::Put { value, format, ttl, condition }, current) => {
            let holds = match condition {
                Condition::Always => true,
                Condition::Absent => current.is_none(),
                Condition::Version(expected) => {
                    current.is_some_and(|entry| entry.version == *expected)
                }
            };
            if !holds {
                return Ok((None, Outcome::Conflict));
            }
            let entry = Entry {
                value: value.as_ref().into(),
                format: *format,
                deadline: deadline(ttl),
                version,
            };
            (Some(Change::Put(entry)), Outcome::Stored(version))
        }
        (Action::Increment { delta, ttl }, current) => {
            // A decimal integer is also a JSON text, so a new counter is readable as one.
            let zero =
                Entry { value: &b"0"[..], format: Format::Json, deadline: deadline(ttl), version };
            let current = current.unwrap_or(zero);
            let sum = integer_in(&current)
                .and_then(|old| old.checked_add(*delta))
                .ok_or(Refusal::NotANumber)?;
            let entry =
                Entry { version, ..current.with_value(sum.to_string().into_bytes().into()) };
            (Some(Change::Put(entry)), Outcome::Integer(sum))
        }
    })
}

#[inline]
pub(super) fn found(entry: Entry<std::borrow::Cow<'_, [u8]>>, now: Time) -> Outcome<'_> {
    let ttl = entry.deadline.map(|deadline| deadline.since(now));
    Outcome::Found(entry, ttl)
}

/// Only the one way of writing each number counts, so that `007` is never rewritten as `8`.
fn integer_in(entry: &Entry<&[u8]>) -> Option<i64> {
    let is_text =
        entry.format != Format::MessagePack && entry.value.len() <= i64::MIN.to_string().len();
    let number: i64 = str::from_utf8(is_text.then_some(entry.value)?).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == entry.value).then_some(number)
}
