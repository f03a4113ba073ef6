//! Why a request changed nothing.

use localcached_store::{Format, PutError};

use super::role::Role;
use crate::blob::format_name;

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

pub const NO_ROOM: Refusal = Refusal::Limit(
    "the daemon's buffers cannot take this now; try again later, ask for less, or see --max-buffered",
);

/// For a key, or a part of one, that only the tier has. It must never pass for a missing one.
pub const NOT_LOADED: Refusal = Refusal::Limit(
    "the request reads something that it did not declare, and that is not in memory",
);

/// Why a request was not carried out. Each front has its own codes for these. No message holds a key or a value.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("this user has no role; see --readers and --writers")]
    NoRole,
    #[error("this needs the {0} role")]
    Role(Role),
    #[error("this user is limited to other regions")]
    Region,
    #[error("this user is served over the socket only")]
    SocketOnly,
    #[error("the key must have the form {0}, with no part empty; see --keys")]
    KeyRule(&'static str),
    #[error(
        "a topic is t: and a key without its last part, such as t:billing:invoice, or r: and a region, or ends in a wildcard, as in t:billing:* and t:*"
    )]
    Topic,
    #[error("a key or a field is at most 65,535 bytes long")]
    LongKey,
    #[error("the value would be longer than --max-frame")]
    LongValue,
    #[error(transparent)]
    Store(#[from] PutError),
    #[error("the key holds a {}, which is read and written by its elements", format_name(*.0))]
    IsCollection(Format),
    #[error("the key holds a value that is not a {}", format_name(*.0))]
    IsNot(Format),
    #[error("the value is not a decimal number")]
    NotANumber,
    #[error("the sum would be out of range")]
    Overflow,
    #[error(transparent)]
    Json(#[from] localcached_json::Error),
    #[error(transparent)]
    Glob(#[from] localcached_syntax::glob::TooCostly),
    #[error("there is no such region")]
    NoRegion,
    #[error("the region already exists")]
    RegionExists,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("{0}")]
    Limit(&'static str),
    #[error(transparent)]
    Tier(#[from] TierError),
    #[error("{0}")]
    Internal(String),
}

impl Refusal {
    /// For a request whose task or thread was ended before it answered.
    pub fn stopping() -> Self {
        Self::Internal("the daemon is stopping".into())
    }
}

/// A tier's failure, in words for the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TierError(pub String);

impl TierError {
    /// For work that was dropped before it ended.
    pub fn stopping() -> Self {
        Self("the daemon is stopping".into())
    }
}
