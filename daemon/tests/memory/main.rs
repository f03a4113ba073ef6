//! How the real daemon uses memory, gives it back, and reports on it.

#[path = "../support/mod.rs"]
mod support;

mod cgroups;
mod entries;
mod eviction;
mod host;
mod kernel;
mod modes;
mod odd_files;
mod pressure;
mod report;
mod scan_order;

const MIB: u64 = 1 << 20;
