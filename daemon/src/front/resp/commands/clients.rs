//! CLIENT.

use std::collections::HashSet;

use super::manual::{bad_subcommand, help};
use super::prelude::*;
use super::tracking;
use crate::front::resp::call::ReplyMode;
use crate::front::resp::clients::{Activity, Blocked, Client, ClientInfo, Unblock};

pub(super) const COMMANDS: &[Row] =
    &[row("client", -2, Operation::Connection, help).subcommands(CLIENT)];

const CHANGING: u32 = flag::CHANGES_SESSION | flag::NO_SCRIPT;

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
    row("client|kill", -3, Operation::Connection, kill).flags(CHANGING | flag::SLOW),
    row("client|unblock", -3, Operation::Connection, unblock).flags(CHANGING | flag::SLOW),
    row("client|no-evict", 3, Operation::Connection, no_evict).flags(CHANGING),
    // Within EXEC it would leave an array short of elements.
    row("client|reply", 3, Operation::Connection, reply).flags(CHANGING | flag::NOT_IN_MULTI),
    tracking::TRACKING,
    tracking::CACHING,
    tracking::GETREDIR,
    tracking::TRACKINGINFO,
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

fn reply(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.session.reply_mode = match (&*Word::of(args.at(2)), call.session.reply_mode) {
        (b"on", _) => ReplyMode::On,
        (b"off", _) | (b"skip", ReplyMode::Off) => ReplyMode::Off,
        (b"skip", _) => ReplyMode::SkipNext,
        _ => return Err(Failure::SYNTAX),
    };
    call.out.ok()
}

fn no_evict(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    call.client.is_never_evicted = match &*Word::of(args.at(2)) {
        b"on" => true,
        b"off" => false,
        _ => return Err(Failure::SYNTAX),
    };
    call.out.ok()
}

/// Brings the caller's own line up to date, in the middle of its turn.
fn note_own_activity(call: &RespCall<'_, '_>, name: &'static str, args: Args<'_>) {
    let activity = Activity {
        latest: Some((name, call.guard.request_start())),
        argument_bytes: args.map(<[u8]>::len).sum(),
        ..call.session.activity(call.client)
    };
    call.session.registration.edit(|info| info.activity = activity);
}

fn info(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    note_own_activity(call, "client|info", args);
    call.out.verbatim(&call.session.registration.line())
}

/// Only an admin of the whole daemon sees other connections.
fn list(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let registration = &call.session.registration;
    let mut clients = match args.get(2).map(Word::of).as_deref() {
        None => registration.clients.all(),
        Some(b"id") if args.len() > 3 => {
            let ids: Option<Vec<_>> = args.from(3).map(localcached_syntax::integer).collect();
            let (mut ids, mut seen) =
                (ids.ok_or(Failure::new("Invalid client ID"))?, HashSet::new());
            ids.retain(|&id| seen.insert(id));
            ids.into_iter().filter_map(|id| registration.clients.find(id as u64)).collect()
        }
        Some(b"type") if args.len() == 4 => {
            let (kind, mut clients) = (Kind::named(args.at(3))?, registration.clients.all());
            clients.retain(|client| client.edit(|info| Kind::of(info) == kind));
            clients
        }
        Some(_) => return Err(Failure::SYNTAX),
    };
    if call.require_everywhere(Role::Admin).is_err() {
        clients.retain(|client| client.id == registration.id);
    }
    note_own_activity(call, "client|list", args);
    call.out.verbatim(&clients.iter().map(|client| client.line()).collect::<String>())
}

/// What the filter TYPE tells apart.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Normal,
    Subscriber,
    /// No connection here is a primary or a replica.
    Replication,
}

impl Kind {
    fn named(name: &[u8]) -> Result<Self, Failure> {
        match &*Word::of(name) {
            b"normal" => Ok(Self::Normal),
            b"pubsub" => Ok(Self::Subscriber),
            b"master" | b"replica" | b"slave" => Ok(Self::Replication),
            _ => Err(Failure::quoting("Unknown client type '", word::quoted(name), "'")),
        }
    }

    fn of(info: &ClientInfo) -> Self {
        if info.is_subscriber() { Self::Subscriber } else { Self::Normal }
    }
}

/// The connections that CLIENT KILL names. Each must meet every condition.
#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    kind: Option<Kind>,
    address: Option<&'a [u8]>,
    local_address: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    spared_id: Option<u64>,
}

impl<'a> Filter<'a> {
    fn parse(call: &RespCall<'_, '_>, mut options: Args<'a>) -> Result<Self, Failure> {
        let own_id = Some(call.session.registration.id);
        let mut filter = Self { spared_id: own_id, ..Self::default() };
        while let Some(option) = options.next() {
            let value = options.next().ok_or(Failure::SYNTAX)?;
            match (&*Word::of(option), &*Word::of(value)) {
                (b"id", _) => {
                    filter.id =
                        Some(word::at_least(1, value, "client-id should be greater than 0")? as u64)
                }
                (b"type", _) => filter.kind = Some(Kind::named(value)?),
                (b"addr", _) => filter.address = Some(value),
                (b"laddr", _) => filter.local_address = Some(value),
                (b"user", _) if is_user(call, value) => filter.user = Some(value),
                (b"user", _) => {
                    return Err(Failure::quoting("No such user '", word::quoted(value), "'"));
                }
                (b"skipme", b"yes") => filter.spared_id = own_id,
                (b"skipme", b"no") => filter.spared_id = None,
                _ => return Err(Failure::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, client: &Client) -> bool {
        let is = |wanted: Option<&[u8]>, text: &str| wanted.is_none_or(|it| it == text.as_bytes());
        self.spared_id != Some(client.id)
            && self.id.is_none_or(|id| id == client.id)
            && client.edit(|info| {
                self.kind.is_none_or(|kind| kind == Kind::of(info))
                    && is(self.address, &info.address)
                    && is(self.local_address, &info.local_address)
                    && is(self.user, &info.user)
            })
    }
}

fn is_user(call: &RespCall<'_, '_>, name: &[u8]) -> bool {
    let credentials = call.client.services.credentials.as_ref();
    name == b"default"
        || credentials.zip(str::from_utf8(name).ok()).is_some_and(|(all, name)| all.has_name(name))
}

/// `CLIENT KILL address`, or `CLIENT KILL filter value …`
fn kill(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    let is_by_address = args.len() == 3;
    let filter = match is_by_address {
        true => Filter { address: args.get(2), ..Filter::default() },
        false => Filter::parse(call, args.from(2))?,
    };
    let registration = &call.session.registration;
    let mut victims = registration.clients.all();
    victims.retain(|client| filter.matches(client));
    for victim in &victims {
        if victim.id == registration.id {
            call.session.then = Then::Close;
        } else {
            registration.clients.kill(victim);
        }
    }
    match victims.len() {
        0 if is_by_address => Err(Failure::new("No such client")),
        _ if is_by_address => call.out.ok(),
        count => call.out.integer(count),
    }
}

fn unblock(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    let how = match args.get(3).map(Word::of).as_deref() {
        _ if args.len() > 4 => return Err(bad_subcommand(args)),
        None | Some(b"timeout") => Unblock::Timeout,
        Some(b"error") => Unblock::Error,
        Some(_) => return Err(Failure::new("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let (id, registration) = (integer(args.at(2))? as u64, &call.session.registration);
    let Some(client) = registration.clients.find(id).filter(|_| id != registration.id) else {
        return call.out.integer(0);
    };
    match client.edit(|info| info.activity.blocked.filter(|_| info.unblock.is_none())) {
        None => call.out.integer(0),
        Some(Blocked::Upstream) => Err(Failure::new(
            "that client waits on the upstream, which may have taken an element for it already",
        )),
        Some(Blocked::Here) => {
            client.edit(|info| info.unblock = Some(how));
            client.wake();
            call.out.integer(1)
        }
    }
}
