//! What each command means, written once, against a [`Transaction`](crate::cache::Transaction).
//!
//! Each family has a file, such as `strings` or `hashes`, with a function for each command and a row that
//! describes it (see [`table`]). A command takes its arguments as words, and writes a reply in Redis's reply
//! types to an [`Out`]. [`dispatch`] runs it here, or hands it to an upstream, which may also run [`foreign`] ones.
//!
//! The protocols without Redis commands, and imports, ask for a write as an [`Op`](crate::cache::Op). [`ops`]
//! carries that out with the same functions that the commands use.

mod bitmaps;
mod collections;
pub mod dispatch;
pub mod documents;
pub mod expiry;
mod failure;
pub mod filter;
pub mod foreign;
mod hashes;
pub mod keys;
mod lcs;
mod lists;
pub mod ops;
mod out;
mod prelude;
mod sets;
mod sorted_sets;
mod strings;
pub mod table;
pub mod word;

pub use self::failure::{Failure, Replied};
pub use self::out::Out;
pub use self::table::{Command, Handler};

/// The commands on keys, by the name of their group in COMMAND DOCS.
pub const FAMILIES: &[(&str, &[Command])] = &[
    ("string", strings::COMMANDS),
    ("bitmap", bitmaps::COMMANDS),
    ("generic", keys::COMMANDS),
    ("generic", expiry::COMMANDS),
    ("hash", hashes::COMMANDS),
    ("list", lists::COMMANDS),
    ("set", sets::COMMANDS),
    ("sorted-set", sorted_sets::COMMANDS),
    ("sorted-set", sorted_sets::ranges::COMMANDS),
    ("sorted-set", sorted_sets::algebra::COMMANDS),
    ("json", documents::COMMANDS),
];
