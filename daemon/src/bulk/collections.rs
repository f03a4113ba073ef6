//! Stores the elements on one line of an export.

use super::kinds::format_of;
use super::parse::BatchEntry;
use crate::cache::{Action, Answer, Expiry, Format, Op, Outcome, Refusal, Result, Transaction};
use crate::command::ops;

/// Where a new list starts, and the gap between its positions, which leave room for later insertions.
const FIRST_POSITION: u64 = 1 << 63;
const GAP: u64 = 1 << 20;

/// The first line of a collection replaces whatever the key holds, and a later one adds to it.
pub(super) fn submit(
    keys: &mut Transaction<'_>,
    key: &[u8],
    entry: &BatchEntry,
    expiry: Expiry,
    quiet: bool,
) -> Answer<Outcome> {
    let (format, replaces) = (format_of(entry.kind), !entry.continues);
    let positions = match format {
        Format::List => match positions(keys, key, entry) {
            Ok(positions) => positions,
            Err(refusal) => return Answer::Ready(Err(refusal)),
        },
        _ => Vec::new(),
    };
    let edits = entry.elements.iter().enumerate().map(|(at, (name, value))| {
        (positions.get(at).map_or(&name[..], |position| position), Some(&**value))
    });
    let edits = &edits.collect::<Vec<_>>();
    if format == Format::Hash {
        let action = Action::EditHash { edits, replaces, expiry };
        return ops::submit(keys, &Op { quiet, ..Op::new(key, action) });
    }
    keys.quiet = quiet;
    Answer::Ready(keys.edit(key, format, edits, replaces, expiry).map(Outcome::Edited))
}

/// The names of the line's values, which come after those that the list has by now.
fn positions(keys: &Transaction<'_>, key: &[u8], entry: &BatchEntry) -> Result<Vec<[u8; 8]>> {
    let mut last = FIRST_POSITION;
    if entry.continues
        && let Some(list) = keys.peek_elements(key, Format::List)?
        && let Some((name, _)) = list.value.ordered()?.range(0..list.value.len()).next_back()
    {
        last = u64::from_be_bytes(name.try_into().expect("a list's names are positions"));
    }
    let positions = (1..=entry.elements.len() as u64).map(|at| last.checked_add(at * GAP));
    let positions: Option<_> = positions.map(|it| it.map(u64::to_be_bytes)).collect();
    positions.ok_or(Refusal::Invalid("the list has no positions left"))
}
