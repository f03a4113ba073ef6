//! The `localcached` binary: the daemon, and a command line for talking to it.
//!
//! Each folder imports only from the rows below its own.
//!
//! | Folder | Job |
//! |---|---|
//! | [`cli`] | Parses the arguments. Its subcommands use the client library, as any other program does. |
//! | [`app`] | The daemon's settings, start, background work and stop. |
//! | [`front`] | The protocols: bytes to commands, and replies to bytes. |
//! | [`net`] | Connections, their buffers, limits and logins, for any protocol. |
//! | [`bulk`], [`credentials`], [`host`] | Imports and exports; users and API keys; the machine. |
//! | [`command`] | What each command means. |
//! | [`cache`] | The executor and the transaction; regions, leases, events and statistics. |
//! | [`tier`], [`sink`] | The disk or upstream behind the arena; where changes are sent on to. |
//! | [`model`] | The plain types that all of them share. |
//! | [`busy`] | Lets Redis connections be heard while a long script holds the thread. |
//!
//! The crate `localcached-store` writes the arena. A read by a client library never comes here.
//!
//! # The path of `SET key value`
//!
//! 1. `net` reads the bytes, and `front::resp` parses them and finds the row for SET.
//! 2. `cache::executor` loads what the row says that the command looks at, if there is a tier.
//! 3. `command::strings` reads the options and calls `Transaction::put`.
//! 4. That gives the value a version, and `cache::state::changes` puts it into the arena and tells
//!    subscribers and sinks. With a disk, it goes there by way of the journal.
//! 5. `net` sends the reply, once the tier has the write if it must.
//!
//! With Redis as the upstream, steps 2 to 4 are left out, and `cache::delegate` sends the command on.

#![cfg_attr(
    not(all(feature = "disk", feature = "scripts", feature = "upstream")),
    allow(dead_code, reason = "a seam stays without its feature")
)]

mod app;
mod blob;
mod bulk;
mod busy;
mod cache;
mod cli;
mod command;
mod credentials;
mod front;
mod host;
mod lock;
mod model;
mod net;
mod report;
mod sink;
mod tier;
mod toml_file;
mod values;

fn main() -> std::process::ExitCode {
    cli::run()
}
