//! The HTTP front of the real binary. The dashboard and promtool are in `tests/operators`.

mod access;
mod bounds;
mod daemon;
mod entries;
mod regions;
mod search;
mod streams;
#[path = "../support/mod.rs"]
mod support;
