//! The Redis front against a real redis-server, and under real clients. Run it with `make test-redis`.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod exporter;
mod introspection;
mod libraries;
mod linked;
mod program;
mod random;
mod reference;
mod replies;
mod scripts;
mod seed;
mod shard_channels;
mod tools;
mod transactions;
mod wire;
