//! Hashes.

use localcached_syntax::Float;

use super::collections::{self, Pair};
use super::filter::cursor;
use super::prelude::*;
use super::strings::{FLOAT_OVERFLOW, INTEGER_OVERFLOW, add_float, add_integer};
use crate::cache::{AllElements, Edited, ElementEdit, Elements};

pub(super) const COMMANDS: &[Command] = &[
    Command::read("hget", 3, Operation::HashGet, hget).uses(read_fields),
    Command::read("hmget", -3, Operation::HashGet, hmget).uses(read_fields),
    Command::read("hexists", 3, Operation::HashGet, hexists).uses(read_fields),
    Command::read("hstrlen", 3, Operation::HashGet, hstrlen).uses(read_fields),
    Command::read("hlen", 2, Operation::HashGet, hlen).uses(read_fields),
    Command::read("hkeys", 2, Operation::HashGet, hkeys).uses(whole),
    Command::read("hvals", 2, Operation::HashGet, hvals).uses(whole),
    Command::read("hgetall", 2, Operation::HashGet, hgetall).uses(whole),
    Command::read("hrandfield", -2, Operation::HashGet, hrandfield)
        .uses(picked)
        .rewritten(collections::check_picks),
    Command::read("hscan", -3, Operation::HashGet, hscan).uses(scanned).rewritten(|args, words| {
        // The hash has become large during the scan, which may repeat fields but not miss any.
        if cursor(args.at(2)).is_ok_and(|cursor| cursor >= UPSTREAM_CURSORS) {
            words[2] = b"0".into();
        }
        Ok(())
    }),
    Command::write("hset", -4, Operation::HashSet, hset).uses(paired),
    Command::write("hmset", -4, Operation::HashSet, hmset).event("hset").uses(paired),
    Command::write("hsetnx", 4, Operation::HashSet, hsetnx).event("hset").uses(one_field),
    Command::write("hdel", -3, Operation::HashSet, hdel)
        .uses(|key, args, _| key.part(Part::elements(args.from(2)))),
    Command::write("hincrby", 4, Operation::HashSet, hincrby)
        .uses(|key, args, at| one_field(key, args, at).effect(Effect::AlwaysWritten)),
    Command::write("hincrbyfloat", 4, Operation::HashSet, hincrbyfloat).uses(one_field),
];

/// Redis's cursors through a hash are below this. Ours are positions, of 64 random bits.
const UPSTREAM_CURSORS: u64 = 1 << 32;

fn read_fields<'a>(key: KeyUse<'a>, args: Args<'a>, _: usize) -> KeyUse<'a> {
    key.part(Part::elements(args.from(2))).delegation(Delegation::IfLarge)
}

fn one_field<'a>(key: KeyUse<'a>, args: Args<'a>, _: usize) -> KeyUse<'a> {
    key.part(Part::elements([args.at(2)]))
}

fn paired<'a>(key: KeyUse<'a>, args: Args<'a>, _: usize) -> KeyUse<'a> {
    key.part(Part::elements(args.from(2).step_by(2))).effect(Effect::AlwaysWritten)
}

fn whole<'a>(key: KeyUse<'a>, _: Args<'a>, _: usize) -> KeyUse<'a> {
    key.part(Part::ALL_ELEMENTS)
}

fn picked<'a>(key: KeyUse<'a>, _: Args<'a>, _: usize) -> KeyUse<'a> {
    key.part(Part::ALL_ELEMENTS).delegation(Delegation::IfLarge)
}

/// A scan that the upstream has begun goes on there.
fn scanned<'a>(key: KeyUse<'a>, args: Args<'a>, at: usize) -> KeyUse<'a> {
    let is_upstreams =
        cursor(args.at(2)).is_ok_and(|cursor| (1..UPSTREAM_CURSORS).contains(&cursor));
    picked(key, args, at).delegation(if is_upstreams {
        Delegation::Always
    } else {
        Delegation::IfLarge
    })
}

fn fields<'k>(keys: &'k Transaction<'_>, args: Args<'_>) -> Result<Option<Elements<'k>>> {
    Ok(keys.read_elements(args.at(1), Format::Hash)?.map(|entry| entry.value))
}

fn all_fields<'k>(keys: &'k Transaction<'_>, args: Args<'_>) -> Result<Option<AllElements<'k>>> {
    collections::read_all(keys, args.at(1), Format::Hash)
}

fn field<'k>(keys: &'k Transaction<'_>, args: Args<'_>) -> Result<Option<&'k [u8]>> {
    fields(keys, args)?.map_or(Ok(None), |fields| fields.get(args.at(2)))
}

/// [`field`] for a write, which does not count as a read.
fn old_field<'k>(keys: &'k Transaction<'_>, args: Args<'_>) -> Result<Option<&'k [u8]>> {
    keys.peek_elements(args.at(1), Format::Hash)?
        .map_or(Ok(None), |entry| entry.value.get(args.at(2)))
}

fn edit(keys: &mut Transaction<'_>, args: Args<'_>, edits: &[ElementEdit<'_>]) -> Result<Edited> {
    collections::edit(keys, args.at(1), Format::Hash, edits)
}

fn hget(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.bulk_or_null(field(keys, args)?)
}

fn hmget(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let fields = fields(keys, args)?;
    out.array(args.len() - 2);
    args.from(2).try_for_each(|field| {
        out.bulk_or_null(fields.map_or(Ok(None), |fields| fields.get(field))?)
    })
}

fn hexists(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(field(keys, args)?.is_some())
}

fn hstrlen(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(field(keys, args)?.map_or(0, <[u8]>::len))
}

fn hlen(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(fields(keys, args)?.map_or(0, |fields| fields.len()))
}

fn hkeys(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (len, mut pairs) = all(all_fields(keys, args)?);
    out.array(len);
    pairs.try_for_each(|(field, _)| out.bulk(field))
}

fn hvals(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (len, mut pairs) = all(all_fields(keys, args)?);
    out.array(len);
    pairs.try_for_each(|(_, value)| out.bulk(value))
}

fn hgetall(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (len, mut pairs) = all(all_fields(keys, args)?);
    out.map(len);
    pairs.try_for_each(|(field, value)| out.bulk(field).and_then(|()| out.bulk(value)))
}

fn all(fields: Option<AllElements<'_>>) -> (usize, impl Iterator<Item = Pair<'_>>) {
    (fields.map_or(0, |fields| fields.len()), fields.into_iter().flat_map(AllElements::iter))
}

fn hrandfield(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    collections::random_pairs(keys, args, out, (Format::Hash, b"withvalues"), |out, it| {
        out.bulk(it)
    })
}

fn hscan(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let found = collections::scan(keys, args, out, Format::Hash)?;
    out.array(2 * found.len());
    found.into_iter().try_for_each(|(field, value)| out.bulk(field).and_then(|()| out.bulk(value)))
}

fn hset(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(set_fields(keys, args, "hset")?)
}

fn hmset(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    set_fields(keys, args, "hmset")?;
    out.ok()
}

fn hsetnx(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let is_new = old_field(keys, args)?.is_none();
    out.integer(if is_new { set_fields(keys, args, "hsetnx")? } else { 0 })
}

/// Returns how many are new.
fn set_fields(keys: &mut Transaction<'_>, args: Args<'_>, command: &str) -> Result<usize, Failure> {
    if args.len() % 2 == 1 {
        return Err(Failure::arity(command));
    }
    let edits: Vec<_> = args.from(2).pairs().map(|(field, value)| (field, Some(value))).collect();
    Ok(edit(keys, args, &edits)?.added)
}

fn hdel(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(collections::remove(keys, args.at(1), Format::Hash, args.from(2))?)
}

fn hincrby(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (delta, not_a_number) =
        (integer(args.at(3))?, Failure::new("hash value is not an integer"));
    let sum = add_integer(old_field(keys, args)?, delta)
        .map_err(|refusal| Failure::of_counter(refusal, not_a_number, INTEGER_OVERFLOW))?;
    edit(keys, args, &[(args.at(2), Some(itoa::Buffer::new().format(sum).as_bytes()))])?;
    out.integer(sum)
}

fn hincrbyfloat(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let delta = Float::parse(args.at(3)).ok_or(Failure::NOT_A_FLOAT)?;
    if !delta.is_finite() {
        return Err(Failure::new("value is NaN or Infinity"));
    }
    let not_a_number = Failure::new("hash value is not a float");
    let sum = add_float(old_field(keys, args)?, delta)
        .map_err(|refusal| Failure::of_counter(refusal, not_a_number, FLOAT_OVERFLOW))?;
    edit(keys, args, &[(args.at(2), Some(sum.as_bytes()))])?;
    out.text(sum)
}
