//! Connections, for any protocol.
//!
//! The `acceptor` takes a connection, finds out who the peer is (`auth`) and gives it a share of the
//! `limits`. `connection` then reads and writes its `stream`, and the `pipeline` offers each request
//! in the input to a front's [`Protocol`](protocol::Protocol) as a [`Call`](call::Call). The front runs
//! the request through that, and appends to the `replies`, which leave in the order of their requests.
//! What lasts from one request to the next is in the `client` state. All connections run on one thread,
//! and each has a short *turn* on it before the others are served.
//! `read_ahead` keeps reading from a peer that writes a long pipeline before it reads, and `polling`
//! looks for the next request for a moment before the thread sleeps. `traffic` counts what they all carry.

pub mod acceptor;
pub mod auth;
mod buffer;
pub mod call;
pub mod client;
pub mod connection;
pub mod limits;
pub mod pipeline;
mod polling;
pub mod protocol;
pub mod read_ahead;
mod replies;
mod services;
pub mod stream;
mod traffic;

pub use self::acceptor::{Acceptor, Listener};
pub use self::limits::Limits;
pub use self::polling::busy_poll;
pub use self::services::Services;
