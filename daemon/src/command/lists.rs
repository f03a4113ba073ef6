//! Lists. An element is named by its *position*, a number that sorts in the list's order. Positions leave gaps,
//! so a change names only the elements that it adds or removes.

use std::ops::Range;

use super::collections::{
    self, Family, MultiPop, directed, end_ranks, first_filled, is_second, or_all,
};
use super::prelude::*;
use super::table::Blocking;
use crate::cache::Ordered;

const LIST: Family = Family(Format::List, Operation::List);
const MOVING: Blocking = Blocking { has_one_source: true, ..LIST.blocking(-1) };

pub(super) const COMMANDS: &[Command] = &[
    LIST.read("llen", 2, llen),
    LIST.read("lindex", 3, lindex),
    LIST.read("lrange", 4, lrange),
    LIST.read("lpos", -3, lpos),
    LIST.write("lpush", -3, |k, a, o| push(k, a, o, End::Left)),
    LIST.write("rpush", -3, |k, a, o| push(k, a, o, End::Right)),
    LIST.write("lpushx", -3, |k, a, o| push_if_present(k, a, o, End::Left)),
    LIST.write("rpushx", -3, |k, a, o| push_if_present(k, a, o, End::Right)),
    LIST.write("linsert", 5, linsert),
    LIST.write("lset", 4, lset),
    LIST.write("lrem", 4, lrem),
    LIST.write("ltrim", 4, ltrim),
    LIST.write("lpop", -2, |k, a, o| pop(k, a, o, End::Left)),
    LIST.write("rpop", -2, |k, a, o| pop(k, a, o, End::Right)),
    LIST.write("lmpop", -4, lmpop).counted_keys(1, false),
    LIST.write("lmove", 5, lmove).keys(1, 2, 1),
    LIST.write("rpoplpush", 3, rpoplpush).keys(1, 2, 1),
    LIST.write("blpop", -3, |k, a, o| pop_first(k, a, o, End::Left))
        .keys(1, -2, 1)
        .blocking(LIST.blocking(-1)),
    LIST.write("brpop", -3, |k, a, o| pop_first(k, a, o, End::Right))
        .keys(1, -2, 1)
        .blocking(LIST.blocking(-1)),
    LIST.write("blmpop", -5, blmpop).counted_keys(2, false).blocking(LIST.blocking(1)),
    LIST.write("blmove", 6, lmove).keys(1, 2, 1).blocking(MOVING),
    LIST.write("brpoplpush", 4, rpoplpush).keys(1, 2, 1).blocking(MOVING),
];

/// The position of a new list's first element, and the gap that a push leaves. A list is numbered afresh after
/// twenty insertions at one place, or 2^43 pushes at one end.
const MIDDLE: u64 = 1 << 63;
const GAP: u64 = 1 << 20;

const ENDS: [&[u8]; 2] = [b"left", b"right"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Left,
    Right,
}

impl End {
    fn right_if(is_right: bool) -> Self {
        if is_right { Self::Right } else { Self::Left }
    }
}

fn read<'k>(keys: &'k Transaction<'_>, key: &[u8]) -> Result<Option<&'k Ordered>> {
    collections::read_ordered(keys, key, Format::List)
}

fn peek<'k>(keys: &'k Transaction<'_>, key: &[u8]) -> Result<Option<&'k Ordered>> {
    collections::peek_ordered(keys, key, Format::List)
}

fn values(
    list: &Ordered,
    ranks: Range<usize>,
) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
    list.range(ranks).map(|(_, value)| value)
}

/// The position and the value at an index, which counts from the end if it is negative.
fn element_at(list: &Ordered, index: i64) -> Option<(u64, &[u8])> {
    let rank = usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok()?;
    let (name, value) = list.range(rank..list.len()).next()?;
    Some((u64::from_be_bytes(name.try_into().ok()?), value))
}

/// The first of `count` positions between two elements, and the gap after each. `None` if there are too few.
fn positions_between(before: Option<u64>, after: Option<u64>, count: u64) -> Option<(u64, u64)> {
    match (before, after) {
        (None, None) => Some((MIDDLE, GAP)),
        (Some(last), None) => last.checked_add(count * GAP).map(|_| (last + GAP, GAP)),
        (None, Some(first)) => Some((first.checked_sub(count * GAP)?, GAP)),
        (Some(before), Some(after)) => {
            let gap = (after - before) / (count + 1);
            (gap > 0).then_some((before + gap, gap))
        }
    }
}

/// Puts values before the element of the rank that `place` picks, and gives the new length.
fn insert(
    keys: &mut Transaction<'_>,
    key: &[u8],
    place: impl FnOnce(usize) -> usize,
    new: &[&[u8]],
) -> Result<usize> {
    let list = peek(keys, key)?;
    let len = list.map_or(0, Ordered::len);
    let rank = place(len);
    let position = |rank: usize| Some(element_at(list?, rank as i64)?.0);
    let before = rank.checked_sub(1).and_then(position);
    if let Some(positions) = positions_between(before, position(rank), new.len() as u64) {
        write(keys, key, positions, new, (false, Expiry::Keep))?;
    } else {
        let old = list.expect("an empty list has room").clone();
        let all = values(&old, 0..rank).chain(new.iter().copied()).chain(values(&old, rank..len));
        write(keys, key, (MIDDLE, GAP), &all.collect::<Vec<_>>(), (true, Expiry::Keep))?;
    }
    Ok(len + new.len())
}

fn write(
    keys: &mut Transaction<'_>,
    key: &[u8],
    (first, gap): (u64, u64),
    values: &[&[u8]],
    (replaces, expiry): (bool, Expiry),
) -> Result<()> {
    // The usual push, of one value, allocates nothing here.
    if let &[value] = values {
        let only = (&first.to_be_bytes()[..], Some(value));
        return keys.edit(key, Format::List, &[only], replaces, expiry).map(drop);
    }
    let names: Vec<_> =
        (0..values.len() as u64).map(|at| (first + at * gap).to_be_bytes()).collect();
    let edits: Vec<_> = names.iter().zip(values).map(|(name, &it)| (&name[..], Some(it))).collect();
    keys.edit(key, Format::List, &edits, replaces, expiry).map(drop)
}

fn insert_at(keys: &mut Transaction<'_>, key: &[u8], end: End, new: &[&[u8]]) -> Result<usize> {
    let naming = Naming::As(if end == End::Left { "lpush" } else { "rpush" });
    keys.announcing(naming, |keys| {
        insert(keys, key, |len| if end == End::Left { 0 } else { len }, new)
    })
}

/// Adds values to the end of a list, or of an empty one if it `replaces`.
pub(super) fn extend(
    keys: &mut Transaction<'_>,
    key: &[u8],
    values: &[&[u8]],
    replaces: bool,
    expiry: Expiry,
) -> Result<()> {
    if replaces {
        return write(keys, key, (MIDDLE, GAP), values, (true, expiry));
    }
    insert_at(keys, key, End::Right, values)?;
    keys.set_expiry(key, expiry).map(drop)
}

fn remove_at(keys: &mut Transaction<'_>, key: &[u8], end: End, count: usize) -> Result<()> {
    let ranks = end_ranks(peek(keys, key)?.map_or(0, Ordered::len), count, end == End::Right);
    pop_ranks(keys, key, end, ranks)
}

fn pop_ranks(keys: &mut Transaction<'_>, key: &[u8], end: End, ranks: Range<usize>) -> Result<()> {
    let naming = Naming::As(if end == End::Left { "lpop" } else { "rpop" });
    keys.announcing(naming, |keys| collections::remove_ranks(keys, key, Format::List, &[ranks]))
        .map(drop)
}

/// Removes elements from one end of a list that is there, and writes them: in an array if there is a `count`.
fn take(
    keys: &mut Transaction<'_>,
    key: &[u8],
    (end, count): (End, Option<usize>),
    out: &mut Out<'_>,
) -> Replied {
    let list = peek(keys, key)?.expect("the caller has seen it");
    let ranks = end_ranks(list.len(), count.unwrap_or(1), end == End::Right);
    if count.is_some() {
        out.array(ranks.len());
    }
    directed(values(list, ranks.clone()), end == End::Right).try_for_each(|it| out.bulk(it))?;
    Ok(pop_ranks(keys, key, end, ranks)?)
}

fn llen(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(read(keys, args.at(1))?.map_or(0, Ordered::len))
}

fn lindex(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let Some(list) = read(keys, args.at(1))? else { return out.null() };
    out.bulk_or_null(element_at(list, integer(args.at(2))?).map(|(_, value)| value))
}

fn lrange(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (first, last) = (integer(args.at(2))?, integer(args.at(3))?);
    match read(keys, args.at(1))? {
        Some(list) => out.bulks(values(list, collections::ranks(first, last, list.len()))),
        None => out.empty_array(),
    }
}

fn lpos(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (mut options, mut rank, mut count, mut max_len) = (args.from(3), 1, None, 0);
    while let Some(option) = options.next() {
        match (&*Word::of(option), options.next().ok_or(Failure::SYNTAX)?) {
            (b"rank", number) => rank = word::negatable(number)?,
            (b"count", number) => {
                count = Some(word::at_least(0, number, "COUNT can't be negative")?)
            }
            (b"maxlen", number) => max_len = word::at_least(0, number, "MAXLEN can't be negative")?,
            _ => return Err(Failure::SYNTAX),
        }
        if rank == 0 {
            return Err(Failure::new(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
            ));
        }
    }
    let matches = read(keys, args.at(1))?
        .into_iter()
        .flat_map(|list| ranks_of(list, args.at(2), rank < 0, or_all(max_len)));
    let mut matches = matches.skip(rank.unsigned_abs() as usize - 1);
    let Some(count) = count else {
        return match matches.next() {
            Some(rank) => out.integer(rank),
            None => out.null(),
        };
    };
    let found: Vec<_> = matches.take(or_all(count)).collect();
    out.array(found.len());
    found.into_iter().try_for_each(|rank| out.integer(rank))
}

/// Where a value is, among so many elements from one end.
fn ranks_of(
    list: &Ordered,
    wanted: &[u8],
    is_from_back: bool,
    max_len: usize,
) -> impl Iterator<Item = usize> {
    let elements = directed(values(list, 0..list.len()).enumerate(), is_from_back).take(max_len);
    elements.filter(move |&(_, value)| value == wanted).map(|(rank, _)| rank)
}

fn push(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, end: End) -> Replied {
    if args.len() == 3 {
        return out.integer(insert_at(keys, args.at(1), end, &[args.at(2)])?);
    }
    let mut new: Vec<_> = args.from(2).collect();
    if end == End::Left {
        new.reverse();
    }
    out.integer(insert_at(keys, args.at(1), end, &new)?)
}

fn push_if_present(
    keys: &mut Transaction<'_>,
    args: Args<'_>,
    out: &mut Out<'_>,
    end: End,
) -> Replied {
    if peek(keys, args.at(1))?.is_some() { push(keys, args, out, end) } else { out.integer(0) }
}

fn linsert(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let is_after = is_second(args.at(2), [b"before", b"after"])?;
    let Some(list) = peek(keys, args.at(1))? else { return out.integer(0) };
    let Some(pivot) = ranks_of(list, args.at(3), false, usize::MAX).next() else {
        return out.integer(-1);
    };
    out.integer(insert(keys, args.at(1), |_| pivot + usize::from(is_after), &[args.at(4)])?)
}

fn lset(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let list = peek(keys, args.at(1))?.ok_or(Failure::NO_SUCH_KEY)?;
    let (position, _) =
        element_at(list, integer(args.at(2))?).ok_or(Failure::new("index out of range"))?;
    write(keys, args.at(1), (position, GAP), &[args.at(3)], (false, Expiry::Keep))?;
    out.ok()
}

fn lrem(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let count = integer(args.at(2))?;
    let Some(list) = peek(keys, args.at(1))? else { return out.integer(0) };
    let found = ranks_of(list, args.at(3), count < 0, usize::MAX);
    let ranks: Vec<_> =
        found.take(or_all(count.unsigned_abs() as usize)).map(|rank| rank..rank + 1).collect();
    out.integer(collections::remove_ranks(keys, args.at(1), Format::List, &ranks)?)
}

fn ltrim(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (first, last) = (integer(args.at(2))?, integer(args.at(3))?);
    let Some(list) = peek(keys, args.at(1))? else { return out.ok() };
    let (len, kept) = (list.len(), collections::ranks(first, last, list.len()));
    if kept.len() < len {
        collections::remove_ranks(keys, args.at(1), Format::List, &[0..kept.start, kept.end..len])?;
    } else if let Some((position, value)) = element_at(list, 0) {
        // In Redis a trim that removes nothing is still a write, which WATCH sees.
        let value = value.to_vec();
        write(keys, args.at(1), (position, GAP), &[&value], (false, Expiry::Keep))?;
    }
    out.ok()
}

fn pop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, end: End) -> Replied {
    if args.len() > 3 {
        return Err(Failure::arity(if end == End::Left { "lpop" } else { "rpop" }));
    }
    let count = args.get(2).map(word::count).transpose()?;
    match (peek(keys, args.at(1))?, count) {
        (Some(_), _) => take(keys, args.at(1), (end, count), out),
        (None, Some(_)) => out.null_array(),
        (None, None) => out.null(),
    }
}

/// BLPOP or BRPOP.
fn pop_first(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, end: End) -> Replied {
    word::timeout(args.at(args.len() - 1))?;
    take_from_first(keys, args.from(1).take(args.len() - 2), (end, None), out)
}

fn lmpop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let pop = MultiPop::parse(args.from(1), ENDS)?;
    take_from_first(keys, pop.keys, (End::right_if(pop.is_from_back), Some(pop.count)), out)
}

fn blmpop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    MultiPop::parse(args.from(2), ENDS)?;
    word::timeout(args.at(1))?;
    lmpop(keys, args.from(1), out)
}

fn take_from_first<'a>(
    keys: &mut Transaction<'_>,
    names: impl Iterator<Item = &'a [u8]>,
    how: (End, Option<usize>),
    out: &mut Out<'_>,
) -> Replied {
    let Some(key) = first_filled(keys, names, Format::List)? else { return out.null_array() };
    out.array(2).bulk(key)?;
    take(keys, key, how, out)
}

/// LMOVE or BLMOVE.
fn lmove(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let [from, to] = [3, 4].map(|at| is_second(args.at(at), ENDS).map(End::right_if));
    move_element(keys, args, (from?, to?), args.get(5), out)
}

/// RPOPLPUSH or BRPOPLPUSH.
fn rpoplpush(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    move_element(keys, args, (End::Right, End::Left), args.get(3), out)
}

/// The element is pushed before it is popped, so a refusal loses nothing.
fn move_element(
    keys: &mut Transaction<'_>,
    args: Args<'_>,
    (from, to): (End, End),
    timeout: Option<&[u8]>,
    out: &mut Out<'_>,
) -> Replied {
    timeout.map(word::timeout).transpose()?;
    let Some(source) = first_filled(keys, [args.at(1)], Format::List)? else { return out.null() };
    let index = if from == End::Left { 0 } else { -1 };
    let element = peek(keys, source)?.and_then(|list| element_at(list, index));
    let value = element.expect("no list is empty").1.to_vec();
    out.bulk(&value)?;
    insert_at(keys, args.at(2), to, &[&value])?;
    Ok(remove_at(keys, source, from, 1)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_run_out_without_wrapping_or_repeating() {
        assert_eq!(positions_between(Some(u64::MAX - GAP), None, 1), Some((u64::MAX, GAP)));
        assert_eq!(positions_between(Some(u64::MAX - GAP), None, 2), None);
        assert_eq!(positions_between(None, Some(GAP), 1), Some((0, GAP)));
        assert_eq!(positions_between(None, Some(GAP), 2), None);
        assert_eq!(positions_between(Some(5), Some(7), 1), Some((6, 1)));
        assert_eq!(positions_between(Some(5), Some(6), 1), None);
    }
}
