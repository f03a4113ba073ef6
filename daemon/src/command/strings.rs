//! Strings and counters.

use localcached_syntax::Float;

use super::expiry::Scale;
use super::prelude::*;
use crate::cache::{Condition, Version};

pub(super) const COMMANDS: &[Command] = &[
    Command::read("get", 2, Operation::Get, get),
    Command::read("mget", -2, Operation::GetMany, mget).keys(1, -1, 1),
    Command::read("strlen", 2, Operation::Get, strlen)
        .uses(|key, _, _| key.part(Part::SIZE).delegation(Delegation::IfLarge)),
    Command::read("getrange", 4, Operation::Get, getrange).uses(ranged),
    Command::read("substr", 4, Operation::Get, getrange).uses(ranged),
    Command::read("lcs", -3, Operation::Get, super::lcs::lcs).keys(1, 2, 1).flags(flag::SLOW),
    Command::write("set", -3, Operation::Set, set).uses(set_use),
    Command::write("setnx", 3, Operation::Set, msetnx).event("set"),
    Command::write("setex", 4, Operation::Set, setex).event("set").uses(uses::BLIND),
    Command::write("psetex", 4, Operation::Set, psetex).event("set").uses(uses::BLIND),
    Command::write("getset", 3, Operation::Set, getset).event("set").uses(uses::ALWAYS_WRITTEN),
    Command::write("getdel", 2, Operation::Del, getdel).uses(uses::REMOVED),
    Command::write("getex", -2, Operation::Expire, getex).uses(uses::REMOVED),
    Command::write("mset", -3, Operation::SetMany, mset)
        .event("set")
        .keys(1, -1, 2)
        .uses(uses::BLIND),
    Command::write("msetnx", -3, Operation::SetMany, msetnx).event("set").keys(1, -1, 2),
    Command::write("append", 3, Operation::Set, append).uses(uses::ALWAYS_WRITTEN),
    Command::write("setrange", 4, Operation::Set, setrange),
    Command::write("incr", 2, Operation::Increment, |k, a, o| add(k, a, 1, o))
        .event("incrby")
        .uses(uses::ALWAYS_WRITTEN),
    Command::write("decr", 2, Operation::Increment, |k, a, o| add(k, a, -1, o))
        .event("incrby")
        .uses(uses::ALWAYS_WRITTEN),
    Command::write("incrby", 3, Operation::Increment, incrby).uses(uses::ALWAYS_WRITTEN),
    Command::write("decrby", 3, Operation::Increment, decrby)
        .event("incrby")
        .uses(uses::ALWAYS_WRITTEN),
    Command::write("incrbyfloat", 3, Operation::Increment, incrbyfloat),
];

pub(super) const INTEGER_OVERFLOW: &str = "increment or decrement would overflow";
pub(super) const FLOAT_OVERFLOW: &str = "increment would produce NaN or Infinity";

/// The options of SET and GETEX.
#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition>,
    get: bool,
    lifetime: Option<Lifetime<'a>>,
}

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    /// KEEPTTL or PERSIST, each of which only one command takes.
    Fixed(Expiry),
    Timed(Scale, &'a [u8]),
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not joined by one that it excludes.
    #[inline]
    fn parse(mut words: Args<'a>, is_set: bool) -> Result<Self, Failure> {
        let mut options = Self::default();
        while let Some(word) = words.next().map(Word::of) {
            let lifetime = match (&*word, is_set) {
                (b"nx" | b"xx", true) => {
                    let condition =
                        if &*word == b"xx" { Condition::Present } else { Condition::Absent };
                    if options.condition.replace(condition).is_some_and(|other| other != condition)
                    {
                        return Err(Failure::SYNTAX);
                    }
                    continue;
                }
                (b"get", true) => {
                    options.get = true;
                    continue;
                }
                (b"keepttl", true) => Lifetime::Fixed(Expiry::Keep),
                (b"persist", false) => Lifetime::Fixed(Expiry::Never),
                (other, _) => {
                    let (scale, time) =
                        Scale::named(other).zip(words.next()).ok_or(Failure::SYNTAX)?;
                    Lifetime::Timed(scale, time)
                }
            };
            match (options.lifetime.replace(lifetime), lifetime) {
                (None, _) | (Some(Lifetime::Fixed(_)), Lifetime::Fixed(_)) => {}
                (Some(Lifetime::Timed(earlier, _)), Lifetime::Timed(scale, _))
                    if earlier == scale => {}
                _ => return Err(Failure::SYNTAX),
            }
        }
        Ok(options)
    }

    #[inline]
    fn expiry(&self, keys: &Transaction<'_>, command: &str) -> Result<Option<Expiry>, Failure> {
        let expiry = |lifetime| match lifetime {
            Lifetime::Fixed(expiry) => Ok(expiry),
            Lifetime::Timed(scale, time) => scale.positive(time, keys.now(), command),
        };
        self.lifetime.map(expiry).transpose()
    }
}

/// Stores a value if the key meets the condition, and gives its version.
#[inline]
pub(super) fn put_if(
    keys: &mut Transaction<'_>,
    key: &[u8],
    (value, format): (&[u8], Format),
    expiry: Expiry,
    condition: Condition,
) -> Result<Option<Version>> {
    let holds = match condition {
        Condition::Always => true,
        Condition::Absent => keys.head(key)?.is_none(),
        Condition::Present => keys.head(key)?.is_some(),
        Condition::Version(expected) => keys.head(key)?.is_some_and(|it| it.version == expected),
    };
    holds.then(|| keys.put(key, value, format, expiry)).transpose()
}

/// Adds to a decimal integer. `if_new` applies only to a counter that this makes.
pub(super) fn increment(
    keys: &mut Transaction<'_>,
    key: &[u8],
    delta: i64,
    if_new: Expiry,
) -> Result<i64> {
    let (text, format, expiry) = counter(keys, key, if_new)?;
    let sum = add_integer(text, delta)?;
    keys.put(key, itoa::Buffer::new().format(sum).as_bytes(), format, expiry).map(|_| sum)
}

pub(super) fn add_integer(text: Option<&[u8]>, delta: i64) -> Result<i64> {
    let old = text.map_or(Some(0), localcached_syntax::integer).ok_or(Refusal::NotANumber)?;
    old.checked_add(delta).ok_or(Refusal::Overflow)
}

pub(super) fn add_float(text: Option<&[u8]>, delta: Float) -> Result<String> {
    let old = text.map_or(Some(Float::ZERO), Float::parse).ok_or(Refusal::NotANumber)?;
    Ok(old.checked_add(delta).ok_or(Refusal::Overflow)?.to_string())
}

/// A counter's text, and the format and deadline that it is to keep.
fn counter<'k>(
    keys: &'k Transaction<'_>,
    key: &[u8],
    if_new: Expiry,
) -> Result<(Option<&'k [u8]>, Format, Expiry)> {
    match keys.peek_bytes(key)? {
        // A decimal number is also a JSON text, so a new counter is readable as one.
        None => Ok((None, Format::Json, if_new)),
        Some(entry) if entry.format == Format::MessagePack => Err(Refusal::NotANumber),
        Some(entry) => Ok((Some(entry.value), entry.format, Expiry::of(&entry))),
    }
}

/// Overwrites part of a value, padding it with zeros if it is too short, or appends to it where
/// there is no `offset`. Returns the new length.
fn patch(
    keys: &mut Transaction<'_>,
    key: &[u8],
    offset: Option<usize>,
    part: &[u8],
) -> Result<usize> {
    let old = keys.peek_bytes(key)?.map_or(&[][..], |entry| entry.value);
    let start = offset.unwrap_or(old.len());
    let end = start.saturating_add(part.len());
    let mut value = padded(keys, key, old, end)?;
    value[start..end].copy_from_slice(part);
    // Whatever format it had, it may not have now.
    keys.put(key, &value, Format::Raw, Expiry::Keep)?;
    Ok(value.len())
}

/// A copy of the key's value, with zeros after it up to `len` bytes.
pub(super) fn padded(
    keys: &Transaction<'_>,
    key: &[u8],
    old: &[u8],
    len: usize,
) -> Result<Vec<u8>> {
    if len > keys.max_value_bytes() {
        return Err(Refusal::LongValue);
    }
    keys.check_size(key, len)?;
    let mut value = Vec::with_capacity(len.max(old.len()));
    value.extend_from_slice(old);
    value.resize(len.max(old.len()), 0);
    Ok(value)
}

pub(super) fn ranged<'a>(key: KeyUse<'a>, _: Args<'a>, _: usize) -> KeyUse<'a> {
    key.delegation(Delegation::IfLarge)
}

fn set_use<'a>(key: KeyUse<'a>, args: Args<'a>, _: usize) -> KeyUse<'a> {
    match Options::parse(args.from(3), true).unwrap_or_default() {
        Options { get: true, condition: Some(Condition::Present), .. } => key,
        Options { get: true, .. } => key.effect(Effect::AlwaysWritten),
        Options { condition: None, lifetime: None | Some(Lifetime::Timed(..)), .. } => {
            key.part(None)
        }
        Options { .. } => key.part(Part::PRESENCE),
    }
}

#[inline]
fn get(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.bulk_or_null(keys.read_bytes(args.at(1))?.map(|entry| entry.value))
}

fn mget(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.array(args.len() - 1);
    args.from(1)
        .try_for_each(|key| out.bulk_or_null(keys.read(key)?.and_then(|it| it.value.bytes())))
}

fn strlen(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(keys.read_bytes(args.at(1))?.map_or(0, |entry| entry.value.len()))
}

fn getrange(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (first, last) = (integer(args.at(2))?, integer(args.at(3))?);
    let value = keys.read_bytes(args.at(1))?.map_or(&[][..], |entry| entry.value);
    if last < first && first < 0 {
        return out.bulk(b"");
    }
    let place = |at: i64| if at < 0 { (at + value.len() as i64).max(0) } else { at } as usize;
    let end = value.len().min(place(last).saturating_add(1));
    out.bulk(value.get(place(first)..end).unwrap_or_default())
}

fn set(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (key, options) = (args.at(1), Options::parse(args.from(3), true)?);
    let expiry = options.expiry(keys, "set")?.unwrap_or(Expiry::Default);
    if options.get {
        get(keys, args, out)?;
    }
    let condition = options.condition.unwrap_or(Condition::Always);
    match put_if(keys, key, (args.at(2), Format::Raw), expiry, condition)? {
        _ if options.get => Ok(()),
        Some(_) => out.ok(),
        None => out.null(),
    }
}

fn setex(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let expiry = Scale::Seconds.positive(args.at(2), keys.now(), "setex")?;
    keys.put(args.at(1), args.at(3), Format::Raw, expiry)?;
    out.ok()
}

fn psetex(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let expiry = Scale::Milliseconds.positive(args.at(2), keys.now(), "psetex")?;
    keys.put(args.at(1), args.at(3), Format::Raw, expiry)?;
    out.ok()
}

fn getset(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    get(keys, args, out)?;
    put_all(keys, args)
}

fn getdel(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    get(keys, args, out)?;
    Ok(keys.remove(args.at(1)).map(drop)?)
}

fn getex(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (key, options) = (args.at(1), Options::parse(args.from(2), false)?);
    get(keys, args, out)?;
    if keys.head(key)?.is_some()
        && let Some(expiry) = options.expiry(keys, "getex")?
    {
        keys.set_expiry(key, expiry)?;
    }
    Ok(())
}

fn mset(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    if args.len().is_multiple_of(2) {
        return Err(Failure::arity("mset"));
    }
    put_all(keys, args)?;
    out.ok()
}

fn msetnx(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    if args.len().is_multiple_of(2) {
        return Err(Failure::arity("msetnx"));
    }
    let taken = args.from(1).pairs().find_map(|(key, _)| keys.head(key).transpose());
    let are_all_new = taken.transpose()?.is_none();
    if are_all_new {
        put_all(keys, args)?;
    }
    out.integer(are_all_new)
}

fn put_all(keys: &mut Transaction<'_>, args: Args<'_>) -> Replied {
    let mut pairs = args.from(1).pairs();
    pairs.clone().try_for_each(|(key, value)| keys.check_size(key, value.len()))?;
    Ok(pairs.try_for_each(|(key, value)| {
        keys.put(key, value, Format::Raw, Expiry::Default).map(drop)
    })?)
}

fn append(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(patch(keys, args.at(1), None, args.at(2))?)
}

fn setrange(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let offset = usize::try_from(integer(args.at(2))?);
    let offset = offset.map_err(|_| Failure::new("offset is out of range"))?;
    if args.at(3).is_empty() {
        return keys.counting_misses(Misses::None, |keys| strlen(keys, args, out));
    }
    out.integer(patch(keys, args.at(1), Some(offset), args.at(3))?)
}

fn incrby(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    add(keys, args, integer(args.at(2))?, out)
}

fn decrby(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let delta =
        integer(args.at(2))?.checked_neg().ok_or(Failure::new("decrement would overflow"))?;
    add(keys, args, delta, out)
}

fn add(keys: &mut Transaction<'_>, args: Args<'_>, delta: i64, out: &mut Out<'_>) -> Replied {
    let failure = |refusal| Failure::of_counter(refusal, Failure::NOT_AN_INTEGER, INTEGER_OVERFLOW);
    out.integer(increment(keys, args.at(1), delta, Expiry::Default).map_err(failure)?)
}

fn incrbyfloat(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    keys.peek_bytes(args.at(1))?;
    let delta = Float::parse(args.at(2)).ok_or(Failure::NOT_A_FLOAT)?;
    let failure = |refusal| Failure::of_counter(refusal, Failure::NOT_A_FLOAT, FLOAT_OVERFLOW);
    let (text, format, expiry) = counter(keys, args.at(1), Expiry::Default).map_err(failure)?;
    let sum = add_float(text, delta).map_err(failure)?;
    keys.put(args.at(1), sum.as_bytes(), format, expiry)?;
    out.text(sum)
}
