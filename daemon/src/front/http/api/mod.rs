//! The handlers of the REST API, a file for each kind of resource. `bodies` has the parts of JSON bodies
//! that need a reader of their own.

pub(super) mod batches;
mod bodies;
pub(super) mod daemon;
pub(super) mod documents;
pub(super) mod elements;
pub(super) mod entries;
pub(super) mod events;
pub(super) mod hashes;
pub(super) mod keys;
mod prelude;
pub(super) mod regions;
pub(super) mod search;
pub(super) mod transfers;
