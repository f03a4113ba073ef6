//! EVAL and SCRIPT. The crate `localcached-script` has the interpreter.
//!
//! `cache` keeps the scripts, `eval` runs one, and `host` runs the commands that it calls. `clock` lets others be
//! heard during a long script, and ends it. `upstream` hands a script to Redis.

#[cfg(feature = "scripts")]
mod cache;
#[cfg(feature = "scripts")]
mod clock;
#[cfg(feature = "scripts")]
mod eval;
#[cfg(feature = "scripts")]
mod host;
#[cfg(not(feature = "scripts"))]
mod missing;
#[cfg(feature = "scripts")]
mod upstream;

#[cfg(not(feature = "scripts"))]
pub(in crate::front::resp) use self::missing::{attempt, route};
#[cfg(not(feature = "scripts"))]
use self::missing::{
    refuse as eval, refuse as exists, refuse as flush, refuse as kill, refuse as load,
};
#[cfg(feature = "scripts")]
pub(super) use self::{
    cache::size as cache_size,
    clock::{busy_threshold, set_busy_threshold},
};
#[cfg(feature = "scripts")]
use self::{
    cache::{exists, flush, load},
    eval::eval,
    upstream::kill,
};
#[cfg(feature = "scripts")]
pub(in crate::front::resp) use self::{eval::attempt, upstream::route};
use super::manual::help;
use super::prelude::*;
use crate::cache::{Effect, Part};

pub(super) const COMMANDS: &[Row] = &[
    may_write(script("eval")),
    may_write(script("evalsha")),
    script("eval_ro"),
    script("evalsha_ro"),
    row("script", -2, Operation::Script, help).subcommands(SCRIPT),
];

const SCRIPT: &[Row] = &[
    row("script|load", 3, Operation::Script, load).flags(flag::NO_SCRIPT),
    row("script|exists", -3, Operation::Script, exists).flags(flag::NO_SCRIPT),
    row("script|flush", -2, Operation::Script, flush).role(Role::Admin).flags(flag::NO_SCRIPT),
    row("script|kill", 2, Operation::Script, kill).flags(flag::NO_SCRIPT | flag::WHILE_BUSY),
    row("script|debug", 3, Operation::Script, |_, _| {
        Err(Failure::new("localcached has no debugger for scripts"))
    })
    .flags(flag::NO_SCRIPT),
    row("script|help", 2, Operation::Script, help),
];

/// Any reader may send it, since each command that the script calls is checked by itself.
const fn script(name: &'static str) -> Row {
    row(name, -3, Operation::Script, eval)
        .counted_keys(2, false)
        .uses(|key, _, _| key.part(Part::WHOLE))
        .flags(flag::RUNS_SCRIPT | flag::NO_SCRIPT)
}

const fn may_write(row: Row) -> Row {
    row.uses(|key, _, _| key.part(Part::WHOLE).effect(Effect::Written)).flags(flag::MAY_WRITE)
}
