//! What fronts ask of the cache, and what they get back.

use std::borrow::Cow;
use std::pin::Pin;
use std::time::Duration;

use localcached_store::{Entry, Format, PutError, Version};

use super::Role;
use crate::tier::TierError;

/// An operation on one key. It borrows from the request unless it has to wait.
#[derive(Clone, Debug)]
pub struct Op<'a> {
    pub key: Cow<'a, [u8]>,
    pub action: Action<'a>,
    /// Whether the key rule applies, which depends on the protocol.
    pub ruled: bool,
    /// Whether the event is suppressed.
    pub quiet: bool,
}

#[derive(Clone, Debug)]
pub enum Action<'a> {
    Get,
    Put {
        value: Cow<'a, [u8]>,
        format: Format,
        ttl: Option<Duration>,
        condition: Condition,
    },
    Remove,
    Expire {
        ttl: Option<Duration>,
    },
    /// The `ttl` applies only to a counter that this creates.
    Increment {
        delta: i64,
        ttl: Option<Duration>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Always,
    Absent,
    Version(Version),
}

impl<'a> Op<'a> {
    /// An operation on a key of any form, with its event.
    pub fn new(key: &'a [u8], action: Action<'a>) -> Self {
        Self { key: key.into(), action, ruled: false, quiet: false }
    }

    pub(super) fn into_owned(self) -> Op<'static> {
        let action = match self.action {
            Action::Get => Action::Get,
            Action::Put { value, format, ttl, condition } => {
                Action::Put { value: value.into_owned().into(), format, ttl, condition }
            }
            Action::Remove => Action::Remove,
            Action::Expire { ttl } => Action::Expire { ttl },
            Action::Increment { delta, ttl } => Action::Increment { delta, ttl },
        };
        Op { key: self.key.into_owned().into(), action, ruled: self.ruled, quiet: self.quiet }
    }
}

impl Action<'_> {
    /// Whether the outcome depends on what the key holds now.
    pub(super) fn needs_current(&self) -> bool {
        !matches!(self, Self::Put { condition: Condition::Always, .. })
    }

    pub(super) fn value_len(&self) -> usize {
        if let Self::Put { value, .. } = self { value.len() } else { 0 }
    }
}

/// How an operation that was not refused ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome<'a> {
    /// With the time that the entry has left, if it has a deadline.
    Found(Entry<Cow<'a, [u8]>>, Option<Duration>),
    Missing,
    Stored(Version),
    /// The condition of a write did not hold.
    Conflict,
    Integer(i64),
    Done,
}

pub type Reply<'a> = Result<Outcome<'a>, Refusal>;

/// A reply that waits on a tier. The operation goes ahead whether or not this is polled.
pub type Pending = Pin<Box<dyn Future<Output = Reply<'static>> + Send>>;

/// What an operation gives at once.
pub enum Answer<'a> {
    Ready(Reply<'a>),
    Pending(Pending),
}

/// Why a request changed nothing. No message holds a key or a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this needs the {0} role")]
    Role(Role),
    #[error("this user is served over the socket only")]
    SocketOnly,
    #[error("the key must have the form {0}, with no part empty; see --keys")]
    KeyRule(&'static str),
    #[error(
        "a topic is t: and a key without its last part, such as t:billing:invoice, or ends in a wildcard, as in t:billing:* and t:*"
    )]
    Topic,
    #[error(transparent)]
    Store(#[from] PutError),
    #[error("the value is not a decimal integer, or the sum would not fit in 64 bits")]
    NotANumber,
    #[error("{0}")]
    Limit(&'static str),
    #[error(transparent)]
    Tier(#[from] TierError),
    #[error("{0}")]
    Internal(String),
}
