//! Imports and exports, for the command line, HTTP and the autoload folder alike.
//!
//! An `import` has a thread of its own, on which `parse` turns the file into batches of records. A task
//! gives each batch to `store`, which writes it as a front would, and counts it in the `summary`. An `export`
//! lists a region a page at a time, and writes each page out before it takes the next. `autoload` watches a
//! folder, and imports the files that appear in it.

mod autoload;
mod export;
mod import;
mod kinds;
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
pub use self::summary::{BadRecord, ImportFailure, Summary};
