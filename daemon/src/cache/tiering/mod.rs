//! The work that a tier takes, outside the requests themselves.
//!
//! For any tier, `prepare` decides what a request lacks, and `loading` fetches it. For a disk, `commits` hands
//! it the journal's batches, `warm` fills the arena after a start, and `fetch` reads a key for a running request.
//! For an upstream, `sends` follows our writes until they are answered, and `copies` drops the copies of keys
//! that have changed.

mod commits;
mod copies;
mod fetch;
mod loading;
mod prepare;
mod sends;
mod warm;

pub use self::commits::{commit_changes, stop_committing};
pub use self::copies::{follow_upstream, region_for_copies};
#[cfg(feature = "scripts")]
pub use self::fetch::fetch;
pub use self::loading::{load_ahead, look_for};
pub use self::prepare::{Wait, prepare};
pub use self::sends::{SentWrite, send_purge, send_staged, track, track_blocked};
pub use self::warm::warm_up;
