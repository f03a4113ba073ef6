//! The protocols. A *front* turns bytes into commands and replies into bytes, and does not know what
//! stands behind the cache.
//!
//! | Front | Speaks |
//! |---|---|
//! | [`native`] | The binary protocol of the client library and the command line |
//! | [`resp`] | The Redis protocol |
//! | [`text`] | One command a line, and RESP on the same connection |
//! | [`simple`] | A binary GET and SET |
//! | [`http`] | The REST API, the dashboard, health checks and metrics |
//!
//! The first four each have a `Session`, which is a [`Protocol`](crate::net::protocol::Protocol): `net` does
//! the reading and writing, and offers it one request at a time. HTTP leaves that to hyper, and reaches
//! the cache through a [`Caller`](crate::cache::Caller). `preview` is how HTTP and the command line show a
//! collection.

pub mod http;
pub mod native;
mod preview;
pub mod resp;
pub mod simple;
#[cfg(test)]
mod tests;
pub mod text;
