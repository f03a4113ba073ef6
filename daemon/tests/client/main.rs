//! The client library against the real binary.

#[path = "../../src/cache/allocations.rs"]
mod allocations;
#[path = "../support/mod.rs"]
mod support;

mod arena_access;
mod asynchronous;
mod batches;
mod capacity;
mod common;
mod go_between;
mod guards;
mod hashes;
mod hit_cost;
mod hits;
mod leases;
mod many_clients;
mod methods;
mod nowait;
mod polling;
mod processes;
mod regions;
mod retirement;
mod sets;
mod subscriptions;
