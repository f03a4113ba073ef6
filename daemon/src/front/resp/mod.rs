//! The Redis protocol, RESP2 and RESP3.
//!
//! The `session` parses a request and finds its row in the table. A command on keys is in
//! [`command`](crate::command). Those about the connection or the daemon are in `commands`, and get a `call`,
//! which also holds what earlier commands have set up. `blocking` has a command wait for elements, and `clients` is
//! what CLIENT LIST shows. `conclude` ends each request, and has the `monitor` count it for INFO, SLOWLOG and LATENCY.

mod blocking;
mod call;
mod clients;
mod commands;
mod conclude;
mod monitor;
mod session;

pub use self::clients::Clients;
pub(super) use self::commands::connection::log_in;
pub use self::session::Session;
pub(super) use self::session::bounds;
