//! Every command that a RESP connection may send.

use std::sync::LazyLock;

use localcached_syntax::Args;

use super::{clients, config, connection, latency, multi, pubsub, regions, scans, scripts, server};
use crate::command::table::Table;
use crate::command::{FAMILIES, Failure, foreign};
use crate::front::resp::call::{RespCall, Row, Run};

/// By the name of their group in COMMAND DOCS.
const GROUPS: &[(&str, &[Row])] = &[
    ("generic", scans::COMMANDS),
    ("generic", regions::FLUSHES),
    ("transactions", multi::COMMANDS),
    ("scripting", scripts::COMMANDS),
    ("pubsub", pubsub::COMMANDS),
    ("connection", connection::COMMANDS),
    ("connection", clients::COMMANDS),
    ("server", server::COMMANDS),
    ("server", config::COMMANDS),
    ("server", latency::COMMANDS),
    ("server", regions::COMMANDS),
    ("json", scans::SEARCHES),
    ("json", regions::MAPPINGS),
];

pub(in crate::front::resp) static TABLE: LazyLock<Table<Run>> = LazyLock::new(|| {
    let on_keys = FAMILIES.iter().flat_map(|&(group, rows)| {
        rows.iter().map(move |row| (group, row.running(Run::Keys(row.run))))
    });
    let others = GROUPS.iter().flat_map(|&(group, rows)| rows.iter().map(move |&row| (group, row)));
    Table::new(on_keys.chain(others).collect())
});

static FOREIGN: LazyLock<[Row; 4]> =
    LazyLock::new(|| foreign::ROWS.map(|row| row.running(Run::Keys(row.run))));

/// The row for a request that [`TABLE`] has refused with `failure`, if an upstream can run it.
#[cold]
pub(in crate::front::resp) fn find_foreign(
    call: &RespCall<'_, '_>,
    args: Args<'_>,
    failure: Failure,
) -> Result<&'static Row, Failure> {
    if call.client.auth.needs_login() || TABLE.named(args.at(0)).is_some() {
        return Err(failure);
    }
    Ok(&FOREIGN[foreign::row_of(call.guard, args)?.ok_or(failure)?])
}
