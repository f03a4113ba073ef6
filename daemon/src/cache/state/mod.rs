//! What the cache's lock guards. Nothing here waits, or checks a peer's rights.
//!
//! [`State`] holds the store, the `regions`, the `leases`, the `watches`, the `blocked` requests and the `metrics`, and
//! [`Cache`] is the handle to it. With a tier it also has a [`Backing`]: the `journal` of changes that
//! the tier lacks, the `loads` under way, and a note of the keys that are `large`.
//!
//! A write goes through [`changes`]. That puts it into the arena at once or, with a tier, into the
//! journal, from where [`publish`] moves it on. Keyspace notifications and trackers are the `observers`, and
//! hear of it through [`observe`].

mod backing;
mod blocked;
pub mod changes;
mod elements;
mod handle;
mod journal;
mod journal_batch;
mod large;
mod leases;
mod loads;
mod metrics;
pub mod observe;
mod observers;
pub mod publish;
mod regions;
mod shared;
mod wall_clock;
mod watches;

pub use self::backing::{Backing, Staged, TierConfig};
pub use self::blocked::{Blocked, Waiter};
pub use self::elements::{AllElements, Elements, Tally, Value};
pub use self::handle::Cache;
pub use self::journal::{Durability, Journal, OpenBatch};
pub use self::journal_batch::JournalBatch;
pub use self::leases::{Claim, ClaimantId, Ticket};
pub use self::loads::Token;
pub use self::metrics::{Operation, new_histogram};
pub use self::observers::{Misses, Naming};
pub use self::shared::{Settings, State};
pub use self::wall_clock::{Now, monotonic_micros};
pub use self::watches::Watch;
