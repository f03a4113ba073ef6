//! Imports and exports, for the command line, HTTP and the autoload folder alike.
//!
//! A thread of an import's own parses the file into batches. A task stores each in one short turn,
//! through the same calls as any front.

mod autoload;
mod export;
mod import;
mod options;
mod parse;
mod pieces;
mod store;
mod summary;
#[cfg(test)]
mod tests;

pub use self::autoload::Autoload;
pub use self::export::Export;
pub use self::import::{Import, import};
pub use self::options::{OPTIONS, Options};
pub use self::pieces::pieces;
pub use self::summary::{BadRecord, Failure, Summary};
