//! JSON documents. Any value that is valid JSON is one, whatever its format says.

use localcached_json::{Mapping, Path};

use super::expiry::Scale;
use super::prelude::*;
use crate::cache::Version;

pub(super) const COMMANDS: &[Command] = &[
    Command::write("jset", -3, Operation::JsonSet, jset).event("set").ours().uses(
        |key, args, _| match jset_options(args) {
            Ok((path, _)) => put_use(key, &path),
            Err(_) => key.part(None),
        },
    ),
    Command::read("jget", -2, Operation::JsonGet, jget).ours(),
];

/// What a request must declare for [`put`]. A whole document replaces the key unseen.
pub fn put_use<'a>(key: KeyUse<'a>, path: &Path) -> KeyUse<'a> {
    key.part((!path.is_root()).then_some(Part::VALUE)).effect(Effect::Written)
}

/// Stores a document or a part of one, under the region's attribute mapping. Without an `expiry`, a part leaves
/// the deadline alone.
pub fn put(
    keys: &mut Transaction<'_>,
    key: &[u8],
    path: &Path,
    value: &[u8],
    expiry: Option<Expiry>,
) -> Result<Version> {
    let (old, usual) = if path.is_root() {
        (None, Expiry::Default)
    } else {
        (keys.peek_bytes(key)?, Expiry::Keep)
    };
    let none = Mapping::default();
    let mapping = keys.settings().map_or(&none, |settings| &settings.mapping);
    let document = localcached_json::set(
        old.map(|old| old.value),
        path,
        value,
        mapping,
        keys.max_value_bytes(),
    )?;
    keys.put(key, &document, Format::Json, expiry.unwrap_or(usual))
}

/// What the path selects in a document, if anything.
pub fn select(keys: &Transaction<'_>, document: &[u8], path: &Path) -> Result<Option<Vec<u8>>> {
    Ok(localcached_json::get(document, path, keys.max_value_bytes())?)
}

pub fn path_or_root(path: Option<&[u8]>) -> Result<Path> {
    Ok(path.map_or_else(|| Ok(Path::root()), Path::parse)?)
}

/// `JSET key json [path] [ttl-seconds]`
fn jset(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (path, seconds) = jset_options(args)?;
    let expiry =
        seconds.map(|seconds| Scale::Seconds.positive(seconds, keys.now(), "jset")).transpose()?;
    put(keys, args.at(1), &path, args.at(2), expiry)?;
    out.ok()
}

fn jset_options(args: Args<'_>) -> Result<(Path, Option<&[u8]>), Failure> {
    let (path, seconds) = match (args.get(3), args.len()) {
        (_, 6..) => return Err(Failure::arity("jset")),
        (seconds @ Some([b'0'..=b'9' | b'-' | b'+', ..]), 4) => (None, seconds),
        (path, _) => (path, args.get(4)),
    };
    Ok((path_or_root(path)?, seconds))
}

fn jget(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    if args.len() > 3 {
        return Err(Failure::arity("jget"));
    }
    let path = path_or_root(args.get(2))?;
    let Some(entry) = keys.read_bytes(args.at(1))? else { return out.null() };
    out.bulk_or_null(select(keys, entry.value, &path)?.as_deref())
}
