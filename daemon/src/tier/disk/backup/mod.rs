//! A backup: one stream whose format does not depend on the engine.
//!
//! `copy` encodes a snapshot as a series of items, and `frames` cuts those into checksummed frames.
//! `restore` reads the items back, and commits them to an empty engine.

mod copy;
mod frames;
mod restore;

pub(super) use self::copy::BackupStream;
pub use self::frames::Frames;
pub(super) use self::restore::restore;

/// An item is its kind, its length in four bytes, and its body. This one comes first.
const LAST_VERSION: u8 = 1;
/// The entries that follow are this region's.
const REGION: u8 = 2;
const ENTRY: u8 = 3;
/// One of the elements that follow a collection's entry.
const FIELD: u8 = 4;
