//! CLIENT.

use super::manual::help;
use super::prelude::*;

pub(super) const COMMANDS: &[Row] =
    &[row("client", -2, Operation::Connection, help).subcommands(CLIENT)];

const CLIENT: &[Row] = &[
    row("client|id", 2, Operation::Connection, |call, _| {
        call.out.integer(call.session.registration.id)
    })
    .flags(flag::NO_SCRIPT),
    row("client|getname", 2, Operation::Connection, getname).flags(flag::NO_SCRIPT),
    row("client|setname", 3, Operation::Connection, setname)
        .flags(flag::CHANGES_SESSION | flag::NO_SCRIPT),
    row("client|setinfo", 4, Operation::Connection, setinfo)
        .flags(flag::CHANGES_SESSION | flag::NO_SCRIPT),
    row("client|info", 2, Operation::Connection, info).flags(flag::NO_SCRIPT),
    row("client|list", -2, Operation::Connection, list).flags(flag::SLOW | flag::NO_SCRIPT),
    row("client|help", 2, Operation::Connection, help),
];

const MAX_LABEL_BYTES: usize = 256;

/// Text that can stand in a line of CLIENT LIST. `what` names it in an error.
pub(super) fn label(text: &[u8], what: &str) -> Result<String, Failure> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Failure::new(format!(
            "{what} cannot contain spaces, newlines or special characters."
        )));
    }
    if text.len() > MAX_LABEL_BYTES {
        return Err(Failure::new(format!("{what} cannot be longer than {MAX_LABEL_BYTES} bytes.")));
    }
    Ok(String::from_utf8_lossy(text).into_owned())
}

fn getname(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let name = call.session.registration.edit(|info| info.name.clone());
    call.out.bulk_or_null(Some(name.as_bytes()).filter(|name| !name.is_empty()))
}

fn setname(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let name = label(args.at(2), "Client names")?;
    call.session.registration.edit(|info| info.name = name);
    call.out.ok()
}

fn setinfo(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let (attribute, registration) = (word::quoted(args.at(2)), &call.session.registration);
    let value = label(args.at(3), &String::from_utf8_lossy(attribute));
    match &*Word::of(args.at(2)) {
        b"lib-name" => value.map(|value| registration.edit(|info| info.library = value)),
        b"lib-ver" => value.map(|value| registration.edit(|info| info.library_version = value)),
        _ => Err(Failure::quoting("Unrecognized option '", attribute, "'")),
    }?;
    call.out.ok()
}

fn info(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    let registration = &call.session.registration;
    call.out.verbatim(&registration.list(|id| id == registration.id))
}

/// Only an admin of the whole daemon sees other connections.
fn list(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let ids = match args.get(2).map(Word::of).as_deref() {
        None => None,
        Some(b"id") if args.len() > 3 => {
            let ids = args.from(3).map(|id| localcached_syntax::integer(id).map(|id| id as u64));
            let ids: Option<std::collections::HashSet<_>> = ids.collect();
            Some(ids.ok_or(Failure::new("Invalid client ID"))?)
        }
        Some(b"type") if args.len() == 4 => {
            return Err(Failure::new("CLIENT LIST TYPE is not supported"));
        }
        Some(_) => return Err(Failure::SYNTAX),
    };
    let sees_all = call.guard.peer().grant.require_everywhere(Role::Admin).is_ok();
    let registration = &call.session.registration;
    let is_wanted = |id| {
        (sees_all || id == registration.id) && ids.as_ref().is_none_or(|ids| ids.contains(&id))
    };
    call.out.verbatim(&registration.list(is_wanted))
}
