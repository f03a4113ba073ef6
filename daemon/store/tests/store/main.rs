//! The store over real shared memory, seen both by the daemon and by a client.
#![cfg(not(loom))]

mod against_a_map;
mod against_s3_fifo;
mod budget;
mod corruption;
mod entries;
mod eviction;
mod expiry;
mod flags;
mod hash_model;
mod hashes;
mod index;
mod layout;
mod modes;
mod ordered;
mod orders;
mod pins;
mod regions;
mod removals;
mod shortcuts;
mod support;
