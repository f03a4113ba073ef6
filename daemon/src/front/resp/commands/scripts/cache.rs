//! The daemon's scripts, and the subcommands of SCRIPT that are about them.

use std::cell::RefCell;

use localcached_script::{Engine, ErrorLine, Host, Script};

use super::host::ScriptHost;
use crate::front::resp::commands::prelude::*;

const NO_SCRIPT: Failure = Failure::coded("NOSCRIPT", "No matching script. Please use EVAL.");

thread_local! {
    /// It is made for the first script. One thread serves all connections.
    static ENGINE: RefCell<Option<Engine>> = const { RefCell::new(None) };
}

/// No script may be running.
pub(super) fn with_engine<T>(work: impl FnOnce(&mut Engine) -> T) -> T {
    ENGINE.with_borrow_mut(|engine| work(engine.get_or_insert_default()))
}

/// How many scripts there are, and about what they take. `None` within a script.
pub(in crate::front::resp::commands) fn size() -> Option<(usize, usize)> {
    ENGINE.with(|engine| Some(engine.try_borrow().ok()?.as_ref().map_or((0, 0), Engine::size)))
}

/// The script that EVAL or EVALSHA names, and the number of its keys.
pub(super) fn script_of(
    engine: &mut Engine,
    args: Args<'_>,
    host: &mut dyn Host,
) -> Result<(Script, usize), Failure> {
    let is_by_name = args.at(0).get(4).is_some_and(|it| it.eq_ignore_ascii_case(&b's'));
    if is_by_name && args.at(1).len() != size_of::<localcached_script::Sha>() {
        return Err(NO_SCRIPT);
    }
    let key_count = match usize::try_from(integer(args.at(2))?) {
        Ok(count) if count <= args.len() - 3 => count,
        Ok(_) => return Err(Failure::new("Number of keys can't be greater than number of args")),
        Err(_) => return Err(Failure::new("Number of keys can't be negative")),
    };
    let script = match is_by_name {
        true => engine.find(args.at(1)).ok_or(NO_SCRIPT)?,
        false => engine.load(args.at(1), false, host).map_err(failure)?,
    };
    Ok((script, key_count))
}

pub(super) fn failure(line: ErrorLine) -> Failure {
    Failure::new(line).with_code("")
}

pub(super) fn load(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    let script = with_engine(|engine| engine.load(args.at(2), true, &mut ScriptHost::new(call)));
    call.out.text(script.map_err(failure)?.sha)
}

pub(super) fn exists(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.out.array(args.len() - 2);
    with_engine(|engine| {
        args.from(2).try_for_each(|sha| call.out.integer(engine.find(sha).is_some()))
    })
}

pub(super) fn flush(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    if args.len() > 3 || !args.from(2).all(|mode| matches!(&*Word::of(mode), b"sync" | b"async")) {
        return Err(Failure::new("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    call.guard.peer().grant.require_everywhere(Role::Admin)?;
    ENGINE.set(None);
    call.out.ok()
}
