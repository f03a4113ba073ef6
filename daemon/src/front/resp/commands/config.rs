//! CONFIG, over the table in `settings`.

use localcached_syntax::Glob;

use super::info;
use super::manual::help;
use super::prelude::*;
use super::settings::{Prepare, SETTINGS};

const CHANGING: u32 = flag::SLOW | flag::NO_SCRIPT | flag::CHANGES_SESSION;

pub(super) const COMMANDS: &[Row] =
    &[row("config", -2, Operation::Stats, help).subcommands(CONFIG)];

const CONFIG: &[Row] = &[
    row("config|get", -3, Operation::Stats, get).flags(flag::SLOW | flag::NO_SCRIPT),
    row("config|set", -4, Operation::Administer, set).flags(CHANGING),
    row("config|resetstat", 2, Operation::Administer, info::reset_counters).flags(CHANGING),
    row("config|rewrite", 2, Operation::Administer, |_, _| {
        Err(Failure::new("localcached never writes its configuration; edit its flags or its file"))
    })
    .flags(flag::NO_SCRIPT),
    row("config|help", 2, Operation::Stats, help),
];

fn get(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    // As in Redis, a setting that is asked for by name is answered in the same letter case.
    let mut names: Vec<Option<&[u8]>> = vec![None; SETTINGS.len()];
    for pattern in args.from(2) {
        let glob = Glob::new(&pattern.to_ascii_lowercase())?;
        for (shown, setting) in names.iter_mut().zip(SETTINGS) {
            let name = setting.name.as_bytes();
            if shown.is_none() && glob.matches(name) {
                *shown = Some(if name.eq_ignore_ascii_case(pattern) { pattern } else { name });
            }
        }
    }
    let report = call.client.services.report(call.guard);
    call.out.map(names.iter().flatten().count());
    for (name, setting) in names.into_iter().zip(SETTINGS) {
        let Some(name) = name else { continue };
        let value = (setting.get)(call, &report);
        call.out.text(name).and(call.out.text(value))?;
    }
    Ok(())
}

/// Every value is checked before any is applied.
fn set(call: &mut RespCall<'_, '_>, args: Args<'_>) -> Replied {
    call.require_everywhere(Role::Admin)?;
    if args.len() % 2 == 1 {
        return Err(Failure::SYNTAX);
    }
    let failed = |name: &[u8], reason: &str| {
        let before = "CONFIG SET failed (possibly related to argument '";
        Failure::quoting(before, name, &format!("') - {reason}"))
    };
    let mut wanted: Vec<(&str, Prepare, &[u8])> = Vec::new();
    for (name, value) in args.from(2).pairs() {
        let setting = SETTINGS.iter().find(|it| it.name.as_bytes().eq_ignore_ascii_case(name));
        let setting = setting.ok_or_else(|| {
            let before = "Unknown option or number of arguments for CONFIG SET - '";
            Failure::quoting(before, word::quoted(name), "'")
        })?;
        let prepare = setting.prepare.ok_or_else(|| failed(name, "can't set immutable config"))?;
        if wanted.iter().any(|(earlier, ..)| *earlier == setting.name) {
            return Err(failed(name, "duplicate parameter"));
        }
        wanted.push((setting.name, prepare, value));
    }
    let changes = wanted.into_iter().map(|(name, prepare, value)| {
        prepare(call, value).map_err(|reason| failed(name.as_bytes(), &reason))
    });
    for change in changes.collect::<Result<Vec<_>, _>>()? {
        change(call);
    }
    call.out.ok()
}
