//! What the commands of hashes, lists, sets and sorted sets share.

use std::ops::Range;

use foldhash::HashSet;

use super::filter::{Filter, cursor};
use super::prelude::*;
use super::table::{Blocking, DescribeKey, Handler};
use crate::cache::{AllElements, Edited, ElementEdit, Ordered};

/// An element's name and value.
pub(super) type Pair<'a> = (&'a [u8], &'a [u8]);

/// The most elements that a random pick repeats up to, and that one step of a scan looks at.
const MAX_PICKS: u64 = 1 << 20;
const MAX_SCANNED: usize = 16_384;
const TOO_MANY_PICKS: Failure = Failure::coded("ERR", "value is out of range");

/// The command looks at any of the elements. An upstream that runs commands keeps such a key to itself.
pub(super) const WHOLE: DescribeKey =
    |key, _, _| key.part(Part::ALL_ELEMENTS).delegation(Delegation::Always);
/// [`WHOLE`] for a write whose reply does not tell whether it has changed anything.
pub(super) const ALWAYS_WRITTEN: DescribeKey =
    |key, args, at| WHOLE(key, args, at).effect(Effect::AlwaysWritten);
/// The first key is replaced by what is worked out from the others.
pub(super) const STORED: DescribeKey = |key, args, at| match at {
    1 => key.part(Part::PRESENCE).effect(Effect::AlwaysWritten),
    _ => WHOLE(key, args, at).effect(Effect::Read),
};

/// The rows of one type's commands, whose keys are used as [`WHOLE`] says unless a row says otherwise.
pub(super) struct Family(pub Format, pub Operation);

impl Family {
    pub(super) const fn read(&self, name: &'static str, arity: i8, run: Handler) -> Command {
        Command::read(name, arity, self.1, run).uses(WHOLE)
    }

    pub(super) const fn write(&self, name: &'static str, arity: i8, run: Handler) -> Command {
        Command::write(name, arity, self.1, run).uses(WHOLE)
    }

    /// For a command that waits for any of its keys.
    pub(super) const fn blocking(&self, timeout_at: i8) -> Blocking {
        Blocking { format: self.0, timeout_at, has_one_source: false }
    }
}

/// The arguments of LMPOP and ZMPOP, from the number of keys on.
pub(super) struct MultiPop<'a> {
    pub keys: std::iter::Take<Args<'a>>,
    /// Whether the end is the second of the two that the command has.
    pub is_from_back: bool,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub(super) fn parse(args: Args<'a>, ends: [&[u8]; 2]) -> Result<Self, Failure> {
        let keys = key_count(args.at(0))?;
        let mut options = args.from(keys.saturating_add(1));
        let is_from_back = is_second(options.next().ok_or(Failure::SYNTAX)?, ends)?;
        let mut count = None;
        while let Some(option) = options.next() {
            let is_count = &*Word::of(option) == b"count" && count.is_none();
            let number = options.next().filter(|_| is_count).ok_or(Failure::SYNTAX)?;
            count = Some(word::at_least(1, number, "count should be greater than 0")?);
        }
        Ok(Self { keys: args.from(1).take(keys), is_from_back, count: count.unwrap_or(1) })
    }
}

pub(super) fn key_count(text: &[u8]) -> Result<usize, Failure> {
    word::at_least(1, text, "numkeys should be greater than 0")
}

/// The LIMIT of a count, where zero stands for none.
pub(super) fn limit(text: &[u8]) -> Result<usize, Failure> {
    word::at_least(0, text, "LIMIT can't be negative").map(or_all)
}

/// Zero stands for no limit.
pub(super) fn or_all(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

/// Which of two options the word is.
pub(super) fn is_second(word: &[u8], options: [&[u8]; 2]) -> Result<bool, Failure> {
    let at = options.iter().position(|option| option.eq_ignore_ascii_case(word));
    Ok(at.ok_or(Failure::SYNTAX)? == 1)
}

/// The key's list or sorted set. It counts as a hit or a miss.
pub(super) fn read_ordered<'k>(
    keys: &'k Transaction<'_>,
    key: &[u8],
    format: Format,
) -> Result<Option<&'k Ordered>> {
    keys.read_elements(key, format)?.map(|entry| entry.value.ordered()).transpose()
}

/// [`read_ordered`] for a write, which counts nothing.
pub(super) fn peek_ordered<'k>(
    keys: &'k Transaction<'_>,
    key: &[u8],
    format: Format,
) -> Result<Option<&'k Ordered>> {
    keys.peek_elements(key, format)?.map(|entry| entry.value.ordered()).transpose()
}

pub(super) fn read_all<'k>(
    keys: &'k Transaction<'_>,
    key: &[u8],
    format: Format,
) -> Result<Option<AllElements<'k>>> {
    keys.read_elements(key, format)?.map(|entry| entry.value.all()).transpose()
}

/// The first of the keys that has elements. A command that has waited tries the key that woke it first, and
/// passes over one that has got another type.
pub(super) fn first_filled<'a>(
    keys: &Transaction<'_>,
    names: impl IntoIterator<Item = &'a [u8]>,
    format: Format,
) -> Result<Option<&'a [u8]>> {
    let (resumed_by, mut names) = (keys.resumed_by(), Vec::from_iter(names));
    names.sort_by_key(|&key| Some(key) != resumed_by.flatten());
    for key in names {
        match keys.head(key)? {
            Some(entry) if entry.format == format => return Ok(Some(key)),
            Some(_) if resumed_by.is_none() => return Err(Refusal::IsNot(format)),
            _ => {}
        }
    }
    Ok(None)
}

/// The ranks from `first` to `last`, both included, which count from the end if they are negative.
pub(super) fn ranks(first: i64, last: i64, len: usize) -> Range<usize> {
    let place = |at: i64| if at < 0 { at + len as i64 } else { at };
    let end = place(last).saturating_add(1).clamp(0, len as i64);
    place(first).clamp(0, end) as usize..end as usize
}

/// The ranks of up to `count` elements at one end.
pub(super) fn end_ranks(len: usize, count: usize, is_back: bool) -> Range<usize> {
    if is_back { len.saturating_sub(count)..len } else { 0..count.min(len) }
}

/// The items in their order, or in the reverse of it.
pub(super) fn directed<I: DoubleEndedIterator>(
    mut items: I,
    is_reversed: bool,
) -> impl Iterator<Item = I::Item> {
    std::iter::from_fn(move || if is_reversed { items.next_back() } else { items.next() })
}

pub(super) fn edit(
    keys: &mut Transaction<'_>,
    key: &[u8],
    format: Format,
    edits: &[ElementEdit<'_>],
) -> Result<Edited> {
    keys.edit(key, format, edits, false, Expiry::Keep)
}

/// Returns how many of the elements there were.
pub(super) fn remove<'n>(
    keys: &mut Transaction<'_>,
    key: &[u8],
    format: Format,
    names: impl IntoIterator<Item = &'n [u8]>,
) -> Result<usize> {
    let edits: Vec<_> = names.into_iter().map(|name| (name, None)).collect();
    Ok(edit(keys, key, format, &edits)?.removed)
}

/// Removes the elements that have these ranks in a list or sorted set.
pub(super) fn remove_ranks(
    keys: &mut Transaction<'_>,
    key: &[u8],
    format: Format,
    ranks: &[Range<usize>],
) -> Result<usize> {
    let Some(ordered) = peek_ordered(keys, key, format)? else { return Ok(0) };
    let names = ranks.iter().flat_map(|ranks| ordered.range(ranks.clone())).map(|(name, _)| name);
    let names = Names::from_iter(names);
    remove(keys, key, format, names.iter())
}

/// Makes the key hold just these elements, whatever it held, and gives their number.
pub(super) fn store<'e>(
    keys: &mut Transaction<'_>,
    key: &[u8],
    format: Format,
    elements: impl Iterator<Item = Pair<'e>>,
) -> Result<usize> {
    let edits: Vec<_> = elements.map(|(name, value)| (name, Some(value))).collect();
    if edits.is_empty() {
        return keys.remove(key).map(|_| 0);
    }
    Ok(keys.edit(key, format, &edits, true, Expiry::Default)?.added)
}

/// Copies of elements' names, which outlast a change to their collection.
#[derive(Default)]
pub(super) struct Names {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Names {
    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.spans.iter().map(|span| &self.bytes[span.clone()])
    }
}

impl<'a> FromIterator<&'a [u8]> for Names {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(names: I) -> Self {
        let mut copies = Self::default();
        for name in names {
            copies.spans.push(copies.bytes.len()..copies.bytes.len() + name.len());
            copies.bytes.extend_from_slice(name);
        }
        copies
    }
}

/// Writes names with their values, as RESP3 nests them and RESP2 does not, or else the names alone.
pub(super) fn write_pairs<'e>(
    out: &mut Out<'_>,
    (len, mut pairs): (usize, impl Iterator<Item = Pair<'e>>),
    write_value: Option<fn(&mut Out<'_>, &[u8]) -> Replied>,
) -> Replied {
    let is_nested = write_value.is_some() && out.is_resp3;
    out.array(if write_value.is_some() && !is_nested { 2 * len } else { len });
    pairs.try_for_each(|(name, value)| {
        if is_nested { out.array(2) } else { &mut *out }.bulk(name)?;
        write_value.map_or(Ok(()), |write| write(out, value))
    })
}

/// HRANDFIELD, ZRANDMEMBER or SRANDMEMBER. `option` is the one that asks for the values too.
pub(super) fn random_pairs(
    keys: &Transaction<'_>,
    args: Args<'_>,
    out: &mut Out<'_>,
    (format, option): (Format, &[u8]),
    write_value: fn(&mut Out<'_>, &[u8]) -> Replied,
) -> Replied {
    let Some(count) = args.get(2).map(word::negatable).transpose()? else {
        let picked = read_all(keys, args.at(1), format)?.and_then(|all| all.random().next());
        return out.bulk_or_null(picked.map(|(name, _)| name));
    };
    let with_values = args.len() > 3;
    if args.len() > 4 || with_values && &*Word::of(args.at(3)) != option {
        return Err(Failure::SYNTAX);
    }
    if is_too_many_picks(count) || with_values && count > i64::MAX / 2 {
        return Err(TOO_MANY_PICKS);
    }
    let picked = read_all(keys, args.at(1), format)?.map_or_else(Vec::new, |all| pick(all, count));
    write_pairs(out, (picked.len(), picked.into_iter()), with_values.then_some(write_value))
}

/// Holds a random pick that an upstream makes to the same bound.
pub(super) fn check_picks(args: Args<'_>, _: &mut [Vec<u8>]) -> Replied {
    let count = args.get(2).and_then(localcached_syntax::integer);
    if count.is_some_and(is_too_many_picks) { Err(TOO_MANY_PICKS) } else { Ok(()) }
}

fn is_too_many_picks(count: i64) -> bool {
    count < 0 && count.unsigned_abs() > MAX_PICKS
}

/// A negative count allows repeats.
pub(super) fn pick(all: AllElements<'_>, count: i64) -> Vec<Pair<'_>> {
    let wanted = count.unsigned_abs() as usize;
    if count < 0 {
        return all.random().take(wanted).collect();
    }
    if wanted >= all.len() {
        return all.iter().collect();
    }
    if wanted > all.len() / 3 {
        return fastrand::choose_multiple(all.iter(), wanted);
    }
    let mut seen = HashSet::default();
    all.random().filter(|(name, _)| seen.insert(*name)).take(wanted).collect()
}

/// One step of HSCAN, SSCAN or ZSCAN. It writes the reply up to the elements, and gives those.
pub(super) fn scan<'k>(
    keys: &'k Transaction<'_>,
    args: Args<'_>,
    out: &mut Out<'_>,
    format: Format,
) -> Result<Vec<Pair<'k>>, Failure> {
    let (mut cursor, mut found) = (cursor(args.at(2))?, Vec::new());
    if let Some(all) = read_all(keys, args.at(1), format)? {
        let (filter, mut seen) = (Filter::parse(args.from(3), false)?, 0);
        loop {
            cursor = all.scan(cursor, |name, value| {
                seen += 1;
                found.extend(filter.matches(name).then_some((name, value)));
            });
            if cursor == 0 || seen >= filter.count.min(MAX_SCANNED) {
                break;
            }
        }
    } else {
        cursor = 0;
    }
    out.array(2).text(cursor.to_string()).map(|()| found)
}
