//! The parsers behind the Redis, text and simple binary fronts: bytes in, values out.
//!
//! This crate is part of the localcached daemon and is not an interface for other programs. An
//! incomplete request is an ordinary result, and no parser reserves memory for what is only announced.

#![forbid(unsafe_code)]

mod args;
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
