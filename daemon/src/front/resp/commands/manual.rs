//! COMMAND and the HELP subcommands: what the table says of itself.

use localcached_syntax::Glob;

use super::prelude::*;
use crate::command::table;

pub(super) const COMMAND: Row = row("command", -1, Operation::Connection, command_info)
    .flags(flag::SLOW)
    .subcommands(SUBCOMMANDS);

const SUBCOMMANDS: &[Row] = &[
    row("command|info", -2, Operation::Connection, command_info).flags(flag::SLOW),
    row("command|docs", -2, Operation::Connection, command_docs).flags(flag::SLOW),
    row("command|count", 2, Operation::Connection, |call, _| {
        call.out.integer(call.session.table.rows.len())
    }),
    row("command|list", -2, Operation::Connection, command_list),
    row("command|getkeys", -4, Operation::Connection, command_getkeys),
    row("command|help", 2, Operation::Connection, help),
];

/// Lists the subcommands that there are.
pub(super) fn help(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let command = call.session.table.named(args.at(0)).expect("this is one of its subcommands");
    let names: Vec<_> =
        command.subcommands.iter().map(|it| it.last_name().to_uppercase()).collect();
    let heading =
        format!("{} <subcommand> [<arg> ...]. Subcommands are:", command.name.to_uppercase());
    call.out.array(1 + names.len()).status(&heading)?;
    names.iter().try_for_each(|name| call.out.status(name))
}

pub(super) fn bad_subcommand(args: Args<'_>) -> Failure {
    Failure::quoting(
        "unknown subcommand or wrong number of arguments for '",
        word::quoted_start(args.at(1), table::QUOTED_BYTES),
        &format!("'. Try {} HELP.", String::from_utf8_lossy(args.at(0)).to_uppercase()),
    )
}

fn all(call: &RespCall<'_, '_>) -> impl Iterator<Item = &'static Row> + use<> {
    call.session.table.rows.iter().map(|(_, command)| command)
}

/// A command, or a subcommand as in `client|id`.
fn by_full_name(call: &RespCall<'_, '_>, name: &[u8]) -> Option<&'static Row> {
    let command = call.session.table.named(name.split(|&byte| byte == b'|').next()?)?;
    with_subcommands(command).find(|it| it.name.as_bytes().eq_ignore_ascii_case(name))
}

fn with_subcommands(command: &Row) -> impl Iterator<Item = &Row> {
    std::iter::once(command).chain(command.subcommands)
}

/// The commands named after the subcommand, or all of them.
fn chosen(call: &RespCall<'_, '_>, args: Args<'_>) -> Vec<Option<&'static Row>> {
    if args.len() > 2 {
        args.from(2).map(|name| by_full_name(call, name)).collect()
    } else {
        all(call).map(Some).collect()
    }
}

fn command_info(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let commands = chosen(call, args);
    call.out.array(commands.len());
    commands.into_iter().try_for_each(|command| match command {
        Some(command) => describe(&mut call.out, command),
        None => call.out.null(),
    })
}

/// COMMAND gives the places of shard channels as those of keys, since a cluster's clients route by them.
fn shard_places(command: &Row) -> Option<(u8, i8, u8)> {
    match command.name {
        "ssubscribe" | "sunsubscribe" => Some((1, -1, 1)),
        "spublish" => Some((1, 1, 1)),
        _ => None,
    }
}

fn describe(out: &mut Out<'_>, command: &Row) -> Replied {
    let (first, last, step) = shard_places(command).unwrap_or(command.keys);
    let is_read = command.role == Role::Reader;
    let flags = [
        ("write", !is_read && command.operation != Operation::Publish),
        (
            "readonly",
            is_read
                && command.has_keys()
                && command.operation != Operation::Transaction
                && !command.is(flag::MAY_WRITE),
        ),
        ("pubsub", matches!(command.operation, Operation::Publish | Operation::Subscribe)),
        ("blocking", command.blocking.is_some()),
        ("movablekeys", command.key_count_at > 0),
        ("no_auth", command.is(flag::BEFORE_AUTH)),
        ("no_multi", command.is(flag::NOT_IN_MULTI)),
    ];
    let flags = flags.iter().filter(|(_, holds)| *holds);
    out.array(10).bulk(command.name.as_bytes())?;
    out.integer(command.arity)?;
    out.set(flags.clone().count());
    flags.into_iter().try_for_each(|(name, _)| out.status(name))?;
    out.integer(first).and(out.integer(last)).and(out.integer(step))?;
    // ACL categories, tips and key specifications.
    out.set(0).set(0).set(0);
    match command.subcommands.len() {
        0 => out.set(0),
        count => out.array(count),
    };
    command.subcommands.iter().try_for_each(|subcommand| describe(out, subcommand))
}

fn command_docs(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let commands: Vec<_> = chosen(call, args).into_iter().flatten().collect();
    call.out.map(commands.len());
    commands.into_iter().try_for_each(|command| {
        let is_it = |(_, it): &&(_, Row)| command.name.split('|').next() == Some(it.name);
        let group = call.session.table.rows.iter().find(is_it).map_or("", |(group, _)| group);
        call.out.bulk(command.name.as_bytes())?;
        call.out.map(2).key("summary").text("See docs/applications/redis.md in localcached.")?;
        call.out.key("group").text(group)
    })
}

fn command_list(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let is_named = |at, name: &[u8]| &*Word::of(args.at(at)) == name;
    let glob = match args.len() {
        2 => Glob::new(b"*")?,
        5 if is_named(2, b"filterby") && is_named(3, b"pattern") => {
            Glob::new(&args.at(4).to_ascii_lowercase())?
        }
        5 if is_named(2, b"filterby") => {
            return Err(Failure::new("only FILTERBY PATTERN is supported"));
        }
        _ => return Err(Failure::SYNTAX),
    };
    let names = all(call).flat_map(with_subcommands).map(|it| it.name);
    call.out.bulks(names.filter(|name| glob.matches(name.as_bytes())).collect::<Vec<_>>().iter())
}

fn command_getkeys(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let (request, table) = (args.from(2), call.session.table);
    table.named(request.at(0)).ok_or(Failure::new("Invalid command specified"))?;
    let wrong_arity = Failure::new("Invalid number of arguments specified for command");
    let command = table.find(request).map_err(|_| wrong_arity)?;
    let keys: Vec<_> = command.key_places(request).map(|at| request.at(at)).collect();
    if !command.has_keys() {
        return Err(Failure::new("The command has no key arguments"));
    }
    // Only a script may have a count of no keys. One that is not valid counts as that.
    let uncounted = usize::from(command.key_count_at > 0 && command.keys.0 > 0);
    if keys.len() == uncounted && !command.is(flag::RUNS_SCRIPT) {
        return Err(Failure::new("Invalid arguments specified for command"));
    }
    call.out.bulks(keys.iter())
}
