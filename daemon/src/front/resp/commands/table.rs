//! Every command that a RESP connection may send.

use std::sync::LazyLock;

use super::{clients, connection, multi, pubsub, regions, scans, scripts, server};
use crate::command::FAMILIES;
use crate::command::table::Table;
use crate::front::resp::call::{Row, Run};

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
