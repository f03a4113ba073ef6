//! The HTTP front of the real binary. The dashboard and promtool are in `tests/operators`.

mod access;
mod bounds;
mod conditions;
mod daemon;
mod elements;
mod entries;
mod messages;
mod regions;
mod search;
mod streams;
#[path = "../support/mod.rs"]
mod support;
