//! Hands a script to an upstream that runs commands, as one command with its declared keys. The
//! tier holds it to the caller's region and role.

use std::time::Instant;

use localcached_script::{Host, Stop};

use super::cache::{script_of, with_engine};
use super::clock;
use crate::cache::{Delegation, Effect, Response, delegate};
use crate::command::Command;
use crate::front::resp::call::Run;
use crate::front::resp::commands::prelude::*;

const READING: Row =
    Command::new("eval_ro", -3, Operation::Script, Run::Keys(|_, _, _| Err(NEVER_HERE)))
        .counted_keys(2, false)
        .flags(flag::REDIS)
        .uses(|key, _, _| key.delegation(Delegation::Always))
        .rewritten(|args, words| spell("EVAL_RO", args, words));

/// A script's reply does not tell whether it wrote.
const WRITING: Row = READING
    .role(Role::Writer)
    .uses(|key, _, _| key.effect(Effect::AlwaysWritten))
    .rewritten(|args, words| spell("EVAL", args, words));

/// For a script that declares keys, and for one that does not.
static FOR_READER: [Row; 2] = [READING, READING.only_upstream()];
static FOR_WRITER: [Row; 2] = [WRITING, WRITING.only_upstream()];

const NEVER_HERE: Failure = Failure::coded("ERR", "this script must run on the upstream");

/// The row that runs the script.
pub(in crate::front::resp) fn route(
    call: &RespCall<'_, '_>,
    command: &'static Row,
    args: Args<'_>,
) -> Result<&'static Row, Failure> {
    if !call.guard.has_delegate() {
        return Ok(command);
    }
    let may_write = command.is(flag::MAY_WRITE) && call.guard.peer().grant.role >= Role::Writer;
    let rows = if may_write { &FOR_WRITER } else { &FOR_READER };
    Ok(&rows[usize::from(command.key_places(args).next().is_none())])
}

/// SCRIPT KILL, wherever scripts run.
pub(super) fn kill(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    if !call.guard.has_delegate() {
        return clock::kill(call, args);
    }
    if call.is_queued {
        return Err(Failure::new("with an upstream, SCRIPT KILL cannot be part of a transaction"));
    }
    let killing = delegate::kill_script(call.guard)?;
    call.defer(async { Ok(killing.await?) }, |reply, out| match reply {
        Response::Error(message) => out.relayed_error(&message),
        _ => out.ok(),
    })
}

/// The source is always sent, since the upstream may not have the script.
fn spell(name: &str, args: Args<'_>, words: &mut [Vec<u8>]) -> Replied {
    let (script, _) =
        with_engine(|engine| script_of(engine, args, &mut Compiling(Instant::now())))?;
    (words[0], words[1]) = (name.into(), script.body.to_vec());
    Ok(())
}

/// The host of a script that is only compiled here, since this time.
struct Compiling(Instant);

impl Host for Compiling {
    fn check(&mut self) -> Result<(), Stop> {
        clock::check_limit(self.0)
    }
}
