//! An *upstream*: a store that many hosts share. The arena holds only copies of its keys.
//!
//! A store implements [`Upstream`] (in `seam`), in a folder such as `redis`. One that can run Redis
//! commands also implements [`Delegate`].
//!
//! What keeps the copies right is written once, here, for any store. [`Freshness`] says for how long they
//! may be served. [`KnownKeys`] remembers absent keys and the versions of values. [`OwnWrites`] matches
//! the store's notices of changes with this daemon's own writes. None of them does any I/O.

mod delegate;
mod freshness;
mod known_keys;
mod own_writes;
#[cfg(feature = "upstream")]
pub mod redis;
mod seam;

pub use self::delegate::{CROSS_SLOT, Delegate, RedisCommand, Request, Response, Sender, Unfit};
pub use self::freshness::Freshness;
pub use self::known_keys::{Identity, KnownKeys};
pub use self::own_writes::OwnWrites;
pub use self::seam::{Commit, KeyRead, KeyWrite, Observer, Seen, Upstream};
