//! Strings and counters.

use localcached_syntax::Float;

use super::expiry::Scale;
use super::prelude::*;
use crate::cache::Format;

pub(super) const COMMANDS: &[Command] = &[
    Command::read("get", 2, Operation::Get, get),
    Command::read("mget", -2, Operation::GetMany, mget).keys(1, -1, 1),
    Command::read("strlen", 2, Operation::Get, strlen),
    Command::read("getrange", 4, Operation::Get, getrange),
    Command::read("substr", 4, Operation::Get, getrange),
    Command::read("lcs", -3, Operation::Get, super::lcs::lcs).keys(1, 2, 1).flags(flag::SLOW),
    Command::write("set", -3, Operation::Set, set),
    Command::write("setnx", 3, Operation::Set, msetnx),
    Command::write("setex", 4, Operation::Set, setex).flags(flag::BLIND),
    Command::write("psetex", 4, Operation::Set, psetex).flags(flag::BLIND),
    Command::write("getset", 3, Operation::Set, getset),
    Command::write("getdel", 2, Operation::Del, getdel),
    Command::write("getex", -2, Operation::Expire, getex),
    Command::write("mset", -3, Operation::SetMany, mset).keys(1, -1, 2).flags(flag::BLIND),
    Command::write("msetnx", -3, Operation::SetMany, msetnx).keys(1, -1, 2),
    Command::write("append", 3, Operation::Set, append),
    Command::write("setrange", 4, Operation::Set, setrange),
    Command::write("incr", 2, Operation::Increment, |keys, args, out| add(keys, args, 1, out)),
    Command::write("decr", 2, Operation::Increment, |keys, args, out| add(keys, args, -1, out)),
    Command::write("incrby", 3, Operation::Increment, incrby),
    Command::write("decrby", 3, Operation::Increment, decrby),
    Command::write("incrbyfloat", 3, Operation::Increment, incrbyfloat),
];

pub(super) const INTEGER_OVERFLOW: &str = "increment or decrement would overflow";
pub(super) const FLOAT_OVERFLOW: &str = "increment would produce NaN or Infinity";

/// The options of SET and GETEX.
#[derive(Default)]
struct Options<'a> {
    /// Whether the key must exist, or must not.
    must_exist: Option<bool>,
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
                    let must_exist = &*word == b"xx";
                    if options.must_exist.replace(must_exist) == Some(!must_exist) {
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
    fn expiry(&self, keys: &Keyspace<'_>, command: &str) -> Result<Option<Expiry>, Failure> {
        let expiry = |lifetime| match lifetime {
            Lifetime::Fixed(expiry) => Ok(expiry),
            Lifetime::Timed(scale, time) => scale.positive(time, keys.now(), command),
        };
        self.lifetime.map(expiry).transpose()
    }
}

#[inline]
fn get(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    out.bulk_or_null(keys.read_bytes(args.at(1))?.map(|entry| entry.value))
}

fn mget(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    out.array(args.len() - 1);
    args.from(1)
        .try_for_each(|key| out.bulk_or_null(keys.read(key).and_then(|it| it.value.bytes())))
}

fn strlen(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    out.integer(keys.read_bytes(args.at(1))?.map_or(0, |entry| entry.value.len()))
}

fn getrange(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    let (first, last) = (integer(args.at(2))?, integer(args.at(3))?);
    let value = keys.read_bytes(args.at(1))?.map_or(&[][..], |entry| entry.value);
    if last < first && first < 0 {
        return out.bulk(b"");
    }
    let place = |at: i64| if at < 0 { (at + value.len() as i64).max(0) } else { at } as usize;
    let end = value.len().min(place(last).saturating_add(1));
    out.bulk(value.get(place(first)..end).unwrap_or_default())
}

fn set(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    let (key, options) = (args.at(1), Options::parse(args.from(3), true)?);
    let expiry = options.expiry(keys, "set")?.unwrap_or(Expiry::Default);
    if options.get {
        get(keys, args, out)?;
    }
    if options.must_exist.is_some_and(|must_exist| must_exist != keys.peek(key).is_some()) {
        return if options.get { Ok(()) } else { out.null() };
    }
    keys.put(key, args.at(2), Format::Raw, expiry)?;
    if options.get { Ok(()) } else { out.ok() }
}

fn setex(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    let expiry = Scale::Seconds.positive(args.at(2), keys.now(), "setex")?;
    keys.put(args.at(1), args.at(3), Format::Raw, expiry)?;
    out.ok()
}

fn psetex(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    let expiry = Scale::Milliseconds.positive(args.at(2), keys.now(), "psetex")?;
    keys.put(args.at(1), args.at(3), Format::Raw, expiry)?;
    out.ok()
}

fn getset(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    get(keys, args, out)?;
    put_all(keys, args)
}

fn getdel(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    get(keys, args, out)?;
    Ok(keys.remove(args.at(1)).map(drop)?)
}

fn getex(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    let (key, options) = (args.at(1), Options::parse(args.from(2), false)?);
    get(keys, args, out)?;
    if keys.peek(key).is_some()
        && let Some(expiry) = options.expiry(keys, "getex")?
    {
        keys.set_expiry(key, expiry)?;
    }
    Ok(())
}

fn mset(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    if args.len().is_multiple_of(2) {
        return Err(Failure::arity("mset"));
    }
    put_all(keys, args)?;
    out.ok()
}

fn msetnx(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    if args.len().is_multiple_of(2) {
        return Err(Failure::arity("msetnx"));
    }
    let are_all_new = args.from(1).pairs().all(|(key, _)| keys.peek(key).is_none());
    if are_all_new {
        put_all(keys, args)?;
    }
    out.integer(are_all_new)
}

fn put_all(keys: &mut Keyspace<'_>, args: Args<'_>) -> Outcome {
    let mut pairs = args.from(1).pairs();
    pairs.clone().try_for_each(|(key, value)| keys.check_size(key, value.len()))?;
    Ok(pairs.try_for_each(|(key, value)| {
        keys.put(key, value, Format::Raw, Expiry::Default).map(drop)
    })?)
}

fn append(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    out.integer(keys.patch(args.at(1), None, args.at(2))?)
}

fn setrange(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    let offset = usize::try_from(integer(args.at(2))?);
    let offset = offset.map_err(|_| Failure::new("offset is out of range"))?;
    if args.at(3).is_empty() {
        return strlen(keys, args, out);
    }
    out.integer(keys.patch(args.at(1), Some(offset), args.at(3))?)
}

fn incrby(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    add(keys, args, integer(args.at(2))?, out)
}

fn decrby(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    let delta =
        integer(args.at(2))?.checked_neg().ok_or(Failure::new("decrement would overflow"))?;
    add(keys, args, delta, out)
}

fn add(keys: &mut Keyspace<'_>, args: Args<'_>, delta: i64, out: &mut Out<'_>) -> Outcome {
    let failure = |refusal| Failure::of_counter(refusal, Failure::NOT_AN_INTEGER, INTEGER_OVERFLOW);
    out.integer(keys.increment(args.at(1), delta, Expiry::Default).map_err(failure)?)
}

fn incrbyfloat(keys: &mut Keyspace<'_>, args: Args<'_>, out: &mut Out<'_>) -> Outcome {
    keys.peek_bytes(args.at(1))?;
    let delta = Float::parse(args.at(2)).ok_or(Failure::NOT_A_FLOAT)?;
    let failure = |refusal| Failure::of_counter(refusal, Failure::NOT_A_FLOAT, FLOAT_OVERFLOW);
    out.text(keys.increment_float(args.at(1), delta).map_err(failure)?)
}
