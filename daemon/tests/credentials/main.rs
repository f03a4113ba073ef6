//! Credentials, roles and TLS through the real binary, on loopback and Unix sockets only.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod guarded;
mod listeners;
mod logging_in;
mod regions;
mod revocation;
mod roles;
mod shares;
mod slowing;
mod starting_region;
#[cfg(feature = "tls")]
mod tls;
mod wire;
