//! Sets. A member is an element's name, and its value is empty.

use foldhash::HashSet;

use super::collections::{self, Family, Names, STORED, read_all};
use super::prelude::*;
use crate::cache::{AllElements, Elements};

const SET: Family = Family(Format::Set, Operation::Members);

pub(super) const COMMANDS: &[Command] = &[
    SET.read("scard", 2, scard).uses(tested),
    SET.read("sismember", 3, sismember).uses(tested),
    SET.read("smismember", -3, smismember).uses(tested),
    SET.read("smembers", 2, |k, a, o| combine(k, a, o, intersection)),
    SET.read("srandmember", -2, srandmember).rewritten(collections::check_picks),
    SET.read("sscan", -3, sscan),
    SET.read("sinter", -2, |k, a, o| combine(k, a, o, intersection)).keys(1, -1, 1),
    SET.read("sunion", -2, |k, a, o| combine(k, a, o, union)).keys(1, -1, 1),
    SET.read("sdiff", -2, |k, a, o| combine(k, a, o, difference)).keys(1, -1, 1),
    SET.read("sintercard", -3, sintercard).counted_keys(1, false),
    SET.write("sadd", -3, sadd).uses(named),
    SET.write("srem", -3, srem).uses(named),
    SET.write("spop", -2, spop),
    SET.write("smove", 4, smove)
        .keys(1, 2, 1)
        .uses(|key, args, _| key.part(Part::elements([args.at(3)]))),
    SET.write("sinterstore", -3, |k, a, o| store(k, a, o, intersection))
        .keys(1, -1, 1)
        .uses(STORED),
    SET.write("sunionstore", -3, |k, a, o| store(k, a, o, union)).keys(1, -1, 1).uses(STORED),
    SET.write("sdiffstore", -3, |k, a, o| store(k, a, o, difference)).keys(1, -1, 1).uses(STORED),
];

/// The most integers that are listed in order.
const MAX_SORTED: usize = 512;

/// The sets of a command's keys, with `None` for a key that is missing.
type Sets<'k> = Vec<Option<AllElements<'k>>>;
type Combine = for<'k> fn(Sets<'k>) -> Vec<&'k [u8]>;

fn named<'a>(key: KeyUse<'a>, args: Args<'a>, _: usize) -> KeyUse<'a> {
    key.part(Part::elements(args.from(2)))
}

/// A copy of an upstream's set serves these.
fn tested<'a>(key: KeyUse<'a>, args: Args<'a>, at: usize) -> KeyUse<'a> {
    named(key, args, at).delegation(Delegation::IfLarge)
}

fn read<'k>(keys: &'k Transaction<'_>, key: &[u8]) -> Result<Option<Elements<'k>>> {
    Ok(keys.read_elements(key, Format::Set)?.map(|entry| entry.value))
}

fn has(set: Option<Elements<'_>>, member: &[u8]) -> Result<bool> {
    set.map_or(Ok(false), |set| Ok(set.get(member)?.is_some()))
}

/// Returns how many of the members are new. Where none is, the set stays as it is, with its version.
fn add<'m>(
    keys: &mut Transaction<'_>,
    key: &[u8],
    members: impl IntoIterator<Item = &'m [u8]>,
) -> Result<usize> {
    let (set, mut edits) = (keys.peek_elements(key, Format::Set)?.map(|it| it.value), Vec::new());
    for member in members {
        if !has(set, member)? {
            edits.push((member, Some(&[][..])));
        }
    }
    if edits.is_empty() {
        Ok(0)
    } else {
        Ok(collections::edit(keys, key, Format::Set, &edits)?.added)
    }
}

/// Redis lists a small set of integers in ascending order, and programs have come to rely on it.
fn in_listed_order(mut members: Vec<&[u8]>) -> Vec<&[u8]> {
    let number = |member: &&[u8]| localcached_syntax::integer(member);
    if members.len() <= MAX_SORTED && members.iter().all(|member| number(member).is_some()) {
        members.sort_by_cached_key(number);
    }
    members
}

fn write_members(out: &mut Out<'_>, members: Vec<&[u8]>) -> Replied {
    out.set(members.len());
    in_listed_order(members).into_iter().try_for_each(|member| out.bulk(member))
}

fn scard(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(read(keys, args.at(1))?.map_or(0, |set| set.len()))
}

fn sismember(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(has(read(keys, args.at(1))?, args.at(2))?)
}

fn smismember(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let set = read(keys, args.at(1))?;
    out.array(args.len() - 2);
    args.from(2).try_for_each(|member| out.integer(has(set, member)?))
}

fn srandmember(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    if args.len() > 3 {
        return Err(Failure::SYNTAX);
    }
    collections::random_pairs(keys, args, out, (Format::Set, b""), |_, _| Ok(()))
}

fn sscan(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let found = collections::scan(keys, args, out, Format::Set)?;
    out.bulks(in_listed_order(found.into_iter().map(|(member, _)| member).collect()).iter())
}

fn sadd(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(add(keys, args.at(1), args.from(2))?)
}

fn srem(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(collections::remove(keys, args.at(1), Format::Set, args.from(2))?)
}

fn spop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    if args.len() > 3 {
        return Err(Failure::SYNTAX);
    }
    let count = args.get(2).map(word::count).transpose()?;
    let set = keys.peek_elements(args.at(1), Format::Set)?.map(|it| it.value.all()).transpose()?;
    let picked = set.into_iter().flat_map(|set| collections::pick(set, count.unwrap_or(1) as i64));
    let picked: Names = picked.map(|(member, _)| member).collect();
    match count {
        Some(_) => write_members(out, picked.iter().collect()),
        None => out.bulk_or_null(picked.iter().next()),
    }?;
    Ok(collections::remove(keys, args.at(1), Format::Set, picked.iter()).map(drop)?)
}

/// The member is added before it is removed, so a refusal loses nothing.
fn smove(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (from, to, member) = (args.at(1), args.at(2), args.at(3));
    let Some(source) = keys.peek_elements(from, Format::Set)? else { return out.integer(0) };
    let is_new = keys.peek_elements(to, Format::Set)?.is_none();
    let (is_member, is_last) = (has(Some(source.value), member)?, source.value.len() == 1);
    if is_member && from != to {
        let added = keys.announcing(Naming::Withheld, |keys| {
            let added = add(keys, to, [member])?;
            collections::remove(keys, from, Format::Set, [member]).map(|_| added)
        })?;
        // Redis announces the two in the other order.
        let of_sets = EventClasses::of_format(Format::Set);
        for (is_due, key, class, event) in [
            (true, from, of_sets, "srem"),
            (is_last, from, EventClasses::GENERIC, "del"),
            (is_new, to, EventClasses::NEW, "new"),
            (added > 0, to, of_sets, "sadd"),
        ] {
            if is_due {
                keys.announce(key, class, event);
            }
        }
    }
    out.integer(is_member)
}

fn sets<'k, 'a>(
    keys: &'k Transaction<'_>,
    names: impl Iterator<Item = &'a [u8]>,
) -> Result<Sets<'k>> {
    names.map(|key| read_all(keys, key, Format::Set)).collect()
}

fn members<'k>(set: Option<AllElements<'k>>) -> impl Iterator<Item = &'k [u8]> {
    set.into_iter().flat_map(AllElements::iter).map(|(member, _)| member)
}

/// It goes through the smallest.
fn in_all(mut sets: Sets<'_>) -> impl Iterator<Item = &[u8]> {
    sets.sort_by_key(|set| set.map(|set| set.len()));
    members(sets[0])
        .filter(move |member| sets[1..].iter().flatten().all(|set| set.get(member).is_some()))
}

fn intersection(sets: Sets<'_>) -> Vec<&[u8]> {
    in_all(sets).collect()
}

fn union(sets: Sets<'_>) -> Vec<&[u8]> {
    let mut seen = HashSet::default();
    sets.into_iter().flat_map(members).filter(|&member| seen.insert(member)).collect()
}

fn difference(sets: Sets<'_>) -> Vec<&[u8]> {
    let is_in_no_other =
        |member: &&[u8]| sets[1..].iter().flatten().all(|set| set.get(member).is_none());
    members(sets[0]).filter(is_in_no_other).collect()
}

fn combine(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, how: Combine) -> Replied {
    write_members(out, how(sets(keys, args.from(1))?))
}

fn store(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, how: Combine) -> Replied {
    let members = Names::from_iter(how(sets(keys, args.from(2))?));
    let elements = members.iter().map(|member| (member, &[][..]));
    out.integer(collections::store(keys, args.at(1), Format::Set, elements)?)
}

fn sintercard(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let count = collections::key_count(args.at(1))?;
    if count > args.len() - 2 {
        return Err(Failure::new("Number of keys can't be greater than number of args"));
    }
    let (mut options, mut limit) = (args.from(2 + count), usize::MAX);
    while let Some(option) = options.next() {
        let number = options.next().filter(|_| &*Word::of(option) == b"limit");
        limit = collections::limit(number.ok_or(Failure::SYNTAX)?)?;
    }
    out.integer(in_all(sets(keys, args.from(2).take(count))?).take(limit).count())
}
