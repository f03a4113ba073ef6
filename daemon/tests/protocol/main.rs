//! The socket protocol, byte by byte, against the real binary. Nothing here uses the codec.

#[path = "../support/mod.rs"]
mod support;

mod basics;
mod bytes;
mod events;
mod extensions;
mod framing;
mod refusals;
