//! `--data-dir`, through the real binary.

#[path = "../support/mod.rs"]
mod support;

mod against_memory;
mod backups;
mod beyond_memory;
mod common;
mod crashes;
mod folders;
mod persistence;
mod sample;
mod space;
