//! Imports and exports, for the command line, HTTP and the autoload folder alike.
//!
//! A thread of an import's own parses the file into batches. A task stores each in one short turn,
//! through the same calls as any front.

mod autoload;
mod export;
mod import;
mod options;
mod parse;
mod store;
mod summary;
#[cfg(test)]
mod tests;

pub use self::autoload::Autoload;
pub use self::export::Export;
pub use self::import::{Import, import};
#[allow(unused_imports, reason = "it is for the HTTP front's OpenAPI document")]
pub use self::options::OPTIONS;
pub use self::options::Options;
pub use self::summary::{BadRecord, Failure, Summary};
