//! The commands that are about the connection, the regions or the daemon.
//!
//! Each file has a function and a row for each of its commands. `table` gathers those rows, and the ones
//! of the commands on keys.

mod clients;
mod config;
pub(super) mod connection;
mod info;
mod latency;
mod manual;
pub(super) mod multi;
mod prelude;
pub(super) mod pubsub;
mod regions;
mod scans;
pub(super) mod scripts;
mod server;
mod settings;
pub(super) mod table;
pub(super) mod tracking;
