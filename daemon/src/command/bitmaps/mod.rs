//! Strings as arrays of bits. Bit zero is the highest bit of the first byte, and bits past the end are zero.
//!
//! The commands on single bits, on ranges and on whole strings are here. Those on integer `fields` have a file
//! of their own. Both reach single `bits` alike.

mod bits;
mod fields;

use std::ops::Range;

use self::bits::{bit, offset, read, set_bit};
use super::collections::is_second;
use super::prelude::*;
use super::strings::{padded, ranged};

pub(super) const COMMANDS: &[Command] = &[
    Command::read("getbit", 3, Operation::Get, getbit).uses(ranged),
    Command::read("bitcount", -2, Operation::Get, bitcount).uses(ranged),
    Command::read("bitpos", -3, Operation::Get, bitpos).uses(ranged),
    Command::read("bitfield_ro", -2, Operation::Get, fields::bitfield_ro).uses(ranged),
    Command::write("setbit", 4, Operation::Set, setbit).uses(uses::ALWAYS_WRITTEN),
    Command::write("bitfield", -2, Operation::Set, fields::bitfield)
        .event("setbit")
        .uses(fields::used),
    Command::write("bitop", -4, Operation::Set, bitop).event("set").keys(2, -1, 1).uses(
        |key, _, at| match at {
            2 => key.part(Part::PRESENCE).effect(Effect::AlwaysWritten),
            _ => key.effect(Effect::Read),
        },
    ),
];

/// Folds a source of BITOP into the result, which is at least as long.
type Combine = fn(&mut [u8], &[u8]);

/// How many bits the indexes of a range count in.
fn unit(word: Option<&[u8]>) -> Result<usize, Failure> {
    Ok(if word.map_or(Ok(false), |it| is_second(it, [b"byte", b"bit"]))? { 1 } else { 8 })
}

/// The bits from `first` to `last`, both included, which count from the end if they are negative.
fn span(value: &[u8], (first, last): (i64, i64), unit: usize) -> Range<usize> {
    let len = value.len() * 8 / unit;
    let place = |at: i64| if at < 0 { (at + len as i64).max(0) } else { at } as usize;
    let end = len.min(place(last).saturating_add(1));
    place(first).min(end) * unit..end * unit
}

/// The bits before the first whole byte, the whole bytes, and the bits after them.
fn split(bits: Range<usize>) -> [Range<usize>; 3] {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end / 8 * 8).max(start);
    [bits.start..start, start / 8..end / 8, end..bits.end]
}

fn getbit(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let at = offset(keys, args.at(2), 1)?;
    out.integer(bit(read(keys, args.at(1))?.unwrap_or_default(), at))
}

fn setbit(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (key, at) = (args.at(1), offset(keys, args.at(2), 1)?);
    let is_set = is_second(args.at(3), [b"0", b"1"])
        .map_err(|_| Failure::new("bit is not an integer or out of range"))?;
    let old = keys.peek_bytes(key)?.map_or(&[][..], |entry| entry.value);
    let was_set = bit(old, at);
    if was_set != is_set || at / 8 >= old.len() {
        let mut value = padded(keys, key, old, at / 8 + 1)?;
        set_bit(&mut value, at, is_set);
        keys.put(key, &value, Format::Raw, Expiry::Keep)?;
    }
    out.integer(was_set)
}

fn bitcount(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let Some(value) = read(keys, args.at(1))? else { return out.integer(0) };
    let (first, last) = match args.len() {
        2 => (0, -1),
        4 | 5 => (integer(args.at(2))?, integer(args.at(3))?),
        _ => return Err(Failure::SYNTAX),
    };
    if last < first && first < 0 {
        return out.integer(0);
    }
    let [before, bytes, after] = split(span(value, (first, last), unit(args.get(4))?));
    let in_bytes: usize = value[bytes].iter().map(|byte| byte.count_ones() as usize).sum();
    out.integer(in_bytes + before.chain(after).filter(|&at| bit(value, at)).count())
}

fn bitpos(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let wanted = match integer(args.at(2))? {
        number @ (0 | 1) => number == 1,
        _ => return Err(Failure::new("The bit argument must be 1 or 0.")),
    };
    let Some(value) = read(keys, args.at(1))? else { return out.integer(-i64::from(wanted)) };
    if args.len() > 6 {
        return Err(Failure::SYNTAX);
    }
    let (first, unit) = (args.get(3).map_or(Ok(0), integer)?, unit(args.get(5))?);
    let last = args.get(4).map(integer).transpose()?;
    let bits = span(value, (first, last.unwrap_or(-1)), unit);
    let [before, bytes, after] = split(bits.clone());
    let without_it = if wanted { 0 } else { u8::MAX };
    let byte = value[bytes.clone()].iter().position(|&byte| byte != without_it);
    let in_byte = byte.map_or(0..0, |at| (bytes.start + at) * 8..(bytes.start + at + 1) * 8);
    match before.chain(in_byte).chain(after).find(|&at| bit(value, at) == wanted) {
        Some(at) => out.integer(at),
        // A range with no end goes on into the zeros after the value.
        None if !wanted && last.is_none() && !bits.is_empty() => out.integer(bits.end),
        None => out.integer(-1),
    }
}

fn bitop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (key, names) = (args.at(2), args.from(3));
    let (start, combine): (u8, Combine) = match &*Word::of(args.at(1)) {
        b"and" => (u8::MAX, |result, source| {
            result[source.len()..].fill(0);
            result.iter_mut().zip(source).for_each(|(to, from)| *to &= from);
        }),
        b"or" => (0, |result, source| result.iter_mut().zip(source).for_each(|(to, it)| *to |= it)),
        b"xor" => (0, xor),
        b"not" if names.len() == 1 => (u8::MAX, xor),
        b"not" => return Err(Failure::new("BITOP NOT must be called with a single source key.")),
        _ => return Err(Failure::SYNTAX),
    };
    let sources = names.map(|name| Ok(read(keys, name)?.unwrap_or_default()));
    let sources = sources.collect::<Result<Vec<_>>>()?;
    let mut result = vec![start; sources.iter().map(|it| it.len()).max().unwrap_or(0)];
    sources.into_iter().for_each(|source| combine(&mut result, source));
    if result.is_empty() {
        keys.remove(key)?;
    } else {
        keys.put(key, &result, Format::Raw, Expiry::Default)?;
    }
    out.integer(result.len())
}

fn xor(result: &mut [u8], source: &[u8]) {
    result.iter_mut().zip(source).for_each(|(to, from)| *to ^= from);
}
