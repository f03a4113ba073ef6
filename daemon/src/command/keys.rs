//! Commands for keys of any type.

use super::prelude::*;
use crate::blob::format_name;
use crate::cache::{Entry, Value};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("del", -2, Operation::Del, del).keys(1, -1, 1).uses(deleted),
    Command::write("unlink", -2, Operation::Del, del).keys(1, -1, 1).uses(deleted),
    Command::read("exists", -2, Operation::Inspect, exists).keys(1, -1, 1).uses(uses::PRESENCE),
    Command::read("touch", -2, Operation::Inspect, touch).keys(1, -1, 1).uses(uses::PRESENCE),
    // An upstream's key of a foreign type counts as large, and only the upstream has that type's name.
    Command::read("type", 2, Operation::Inspect, type_of)
        .uses(|key, _, _| key.part(Part::PRESENCE).delegation(Delegation::IfLarge)),
    Command::write("rename", 3, Operation::Copy, rename).keys(1, 2, 1).uses(renamed),
    Command::write("renamenx", 3, Operation::Copy, renamenx).keys(1, 2, 1).uses(renamed),
    Command::write("copy", -3, Operation::Copy, copy).keys(1, 2, 1).uses(copied).rewritten(
        |args, _| {
            copy_options(args)?
                .0
                .map_or(Ok(()), |_| Err(Failure::new("with an upstream, COPY takes no DB")))
        },
    ),
    Command::write("move", 3, Operation::Copy, move_to_region)
        .uses(renamed)
        .flags(flag::MOVES_KEY)
        .rewritten(|_, _| Err(Failure::new("with an upstream, MOVE is not supported"))),
];

const SAME_KEY: Failure = Failure::coded("ERR", "source and destination objects are the same");

pub const MEMORY_USAGE: Command =
    Command::read("memory|usage", -3, Operation::Inspect, memory_usage)
        .keys(2, 2, 1)
        .ours()
        .uses(|key, _, _| key.part(Part::SIZE).delegation(Delegation::IfLarge));

/// An entry, taken out of the cache to be stored under another key.
enum Contents {
    Bytes(Vec<u8>),
    Elements(Vec<(Vec<u8>, Vec<u8>)>),
}

pub(super) fn type_name(format: Format) -> &'static str {
    if format.is_collection() { format_name(format) } else { "string" }
}

fn deleted<'a>(key: KeyUse<'a>, _: Args<'a>, _: usize) -> KeyUse<'a> {
    key.part(Part::PRESENCE).effect(Effect::Removed)
}

fn renamed<'a>(key: KeyUse<'a>, _: Args<'a>, at: usize) -> KeyUse<'a> {
    if at == 1 { key.part(Part::WHOLE).effect(Effect::Removed) } else { key.part(Part::PRESENCE) }
}

fn copied<'a>(key: KeyUse<'a>, args: Args<'a>, at: usize) -> KeyUse<'a> {
    if at == 1 {
        return key.part(Part::WHOLE).effect(Effect::Read);
    }
    let region = copy_options(args).ok().and_then(|(region, _)| region).unwrap_or(key.region);
    KeyUse { region, ..key.part(Part::PRESENCE) }
}

fn del(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(count(args, |key| keys.remove(key))?)
}

fn exists(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(count(args, |key| Ok(keys.head(key)?.is_some()))?)
}

fn touch(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(count(args, |key| keys.touch(key))?)
}

fn count(args: Args<'_>, mut test: impl FnMut(&[u8]) -> Result<bool>) -> Result<usize> {
    args.from(1).map(|key| test(key).map(usize::from)).sum()
}

fn type_of(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.status(keys.head(args.at(1))?.map_or("none", |entry| type_name(entry.format)))
}

fn rename(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    move_entry(keys, args.at(1), args.at(2))?;
    out.ok()
}

fn renamenx(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    keys.head(args.at(1))?.ok_or(Failure::NO_SUCH_KEY)?;
    let is_free = keys.head(args.at(2))?.is_none();
    if is_free {
        move_entry(keys, args.at(1), args.at(2))?;
    }
    out.integer(is_free)
}

/// The new key is written first, so a refusal loses nothing.
fn move_entry(keys: &mut Transaction<'_>, from: &[u8], to: &[u8]) -> Replied {
    let entry = copy_out(keys, from)?.ok_or(Failure::NO_SUCH_KEY)?;
    if from != to {
        copy_in(keys, to, &entry, Expiry::of(&entry))?;
        remove_source(keys, from, "rename_from")?;
        keys.announce(to, EventClasses::GENERIC, "rename_to");
    }
    Ok(())
}

fn copy(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (elsewhere, may_replace) = copy_options(args)?;
    let (region, to) = (elsewhere.unwrap_or(keys.region()), args.at(2));
    if (region, to) == (keys.region(), args.at(1)) {
        return Err(SAME_KEY);
    }
    let entry = keys.counting_misses(Misses::All, |keys| copy_out(keys, args.at(1)))?;
    let is_copied = keys.in_region(region, |keys| copy_in_if(keys, to, entry, may_replace))?;
    if is_copied {
        announce_in(keys, region, to, "copy_to")?;
    }
    out.integer(is_copied)
}

/// The new key is written first, so a refusal loses nothing.
fn move_to_region(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (key, region) = (args.at(1), word::database(args.at(2))?);
    if region == keys.region() {
        return Err(SAME_KEY);
    }
    let entry = copy_out(keys, key)?;
    let is_moved = keys.in_region(region, |keys| copy_in_if(keys, key, entry, false))?;
    if is_moved {
        remove_source(keys, key, "move_from")?;
        announce_in(keys, region, key, "move_to")?;
    }
    out.integer(is_moved)
}

fn remove_source(keys: &mut Transaction<'_>, key: &[u8], event: &'static str) -> Result<()> {
    keys.announcing(Naming::Withheld, |keys| keys.remove_seen(key))?;
    keys.announce(key, EventClasses::GENERIC, event);
    Ok(())
}

fn announce_in(
    keys: &mut Transaction<'_>,
    region: &str,
    key: &[u8],
    event: &'static str,
) -> Result<()> {
    keys.in_region(region, |keys| {
        keys.announce(key, EventClasses::GENERIC, event);
        Ok(())
    })
}

/// Whether there was an entry, and the key could take it. Without a deadline it gets the region's default TTL.
fn copy_in_if(
    keys: &mut Transaction<'_>,
    key: &[u8],
    entry: Option<Entry<Contents>>,
    may_replace: bool,
) -> Result<bool> {
    match entry {
        Some(entry) if may_replace || keys.head(key)?.is_none() => {
            let expiry = entry.deadline.map_or(Expiry::Default, Expiry::At);
            copy_in(keys, key, &entry, expiry).map(|()| true)
        }
        _ => Ok(false),
    }
}

/// The region to copy into, if one is given, and whether a key there may be replaced.
fn copy_options(args: Args<'_>) -> Result<(Option<&str>, bool), Failure> {
    let (mut options, mut region, mut may_replace) = (args.from(3), None, false);
    while let Some(option) = options.next() {
        match &*Word::of(option) {
            b"replace" => may_replace = true,
            b"db" => region = Some(word::database(options.next().ok_or(Failure::SYNTAX)?)?),
            _ => return Err(Failure::SYNTAX),
        }
    }
    Ok((region, may_replace))
}

fn copy_out(keys: &Transaction<'_>, key: &[u8]) -> Result<Option<Entry<Contents>>> {
    let Some(entry) = keys.peek(key)? else { return Ok(None) };
    Ok(Some(entry.with_value(match entry.value {
        Value::Bytes(bytes) => Contents::Bytes(bytes.to_vec()),
        Value::Collection(elements) => Contents::Elements(
            elements.all()?.iter().map(|(name, value)| (name.into(), value.into())).collect(),
        ),
    })))
}

/// The key is announced as new, as in Redis, even if it replaces another. The caller announces the rest.
fn copy_in(
    keys: &mut Transaction<'_>,
    key: &[u8],
    entry: &Entry<Contents>,
    expiry: Expiry,
) -> Result<()> {
    keys.announcing(Naming::Withheld, |keys| match &entry.value {
        Contents::Bytes(value) => keys.put(key, value, entry.format, expiry).map(drop),
        Contents::Elements(pairs) => {
            let edits: Vec<_> =
                pairs.iter().map(|(name, value)| (&name[..], Some(&value[..]))).collect();
            keys.edit(key, entry.format, &edits, true, expiry).map(drop)
        }
    })?;
    keys.announce(key, EventClasses::NEW, "new");
    Ok(())
}

/// The size is exact, so any number of samples gives it.
fn memory_usage(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        let samples = options.next().filter(|_| &*Word::of(option) == b"samples");
        if integer(samples.ok_or(Failure::SYNTAX)?)? < 0 {
            return Err(Failure::SYNTAX);
        }
    }
    match keys.counting_misses(Misses::None, |keys| keys.memory_of(args.at(2)))? {
        Some(bytes) => out.integer(bytes),
        None => out.null(),
    }
}
