//! The parsers behind the Redis, text and simple binary fronts: bytes in, values out.
//!
//! This crate is part of the localcached daemon and is not an interface for other programs.
//!
//! | Part | Job |
//! |---|---|
//! | [`request`], `words` | Requests in RESP, and as lines of words. |
//! | [`simple`] | The simple binary protocol. |
//! | [`integer()`], [`double`], [`Float`], [`Glob`] | Arguments, read as Redis reads them. |
//!
//! A front gives its input to [`request::Parser`] and gets the words of one request, as [`Args`]
//! that borrow from that input or from the parser. An incomplete request is an ordinary result, and
//! no parser reserves memory for what is only announced.

#![forbid(unsafe_code)]

mod args;
pub mod double;
mod float;
pub mod glob;
mod integer;
pub mod request;
pub mod simple;
mod words;

pub use args::{Args, OwnedArgs};
pub use float::Float;
pub use glob::Glob;
pub use integer::integer;
