//! The crate through its public functions.

mod against_models;
mod against_peers;
mod bounds;
mod conditions;
mod edits;
mod mappings;
mod paths;
mod random;
mod support;
