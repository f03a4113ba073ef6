//! What each call does, written once for the blocking and the async client.
//!
//! The calls are methods of [`Handle`], in a file for each family.
//!
//! | Module | Calls |
//! |---|---|
//! | `handle` | Connecting, choosing a region, and sending one request to that region |
//! | `reads`, `read_many` | `get` and its variants, for one key and for many |
//! | `hashes` | Reads and edits of a hash's fields |
//! | `sets` | Tests of a set's members |
//! | `writes` | Sets, deletes, deadlines and counters |
//! | `batch` | Several requests in one round trip |
//! | `scan` | Listing keys |
//! | `admin` | Statistics and administration |
//!
//! A read tries the arena, and asks over the socket only if the arena cannot answer. Every other
//! call encodes a request, sends it through the pool and decodes the reply.

mod admin;
mod batch;
mod handle;
mod hashes;
mod read_many;
mod reads;
mod scan;
mod sets;
mod writes;

pub use self::admin::Stats;
pub use self::batch::{Batch, Reply};
pub(crate) use self::handle::Handle;
pub use self::scan::{Cursor, Page};
pub(crate) use self::writes::{count_that_fit, decode_stored_if, put};
