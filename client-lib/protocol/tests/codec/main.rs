//! The codec, against the protocol's fixed bytes and against itself.

mod exact_bytes;
mod malformed;
mod round_trips;
mod streams;
mod support;
