//! `--data-dir`, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod against_memory;
mod backups;
mod beyond_memory;
mod collections;
mod common;
mod crashes;
mod fields;
mod folders;
mod formats;
mod large_hash;
mod persistence;
mod sample;
mod space;
