//! The protocols. Each only translates between its bytes and the cache's operations.

mod limits;
pub mod native;

pub use self::limits::Limits;
