//! What subscribers are told.

use std::time::{Duration, SystemTime};

use localcached_protocol::reply::{self, Push};

/// News from the daemon. Events carry no value: by the time one arrives, the change can be read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A key was written.
    TableChanged(Change),
    /// A key was deleted.
    Invalidate(Change),
    /// Events were missed: the subscriber fell behind, the cache was flushed or the connection was
    /// lost. Drop whatever was derived from earlier events.
    Lagged,
}

/// Which key changed, and when.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The key's topic.
    pub topic: String,
    /// The key.
    pub key: Vec<u8>,
    /// The time of the change, by the daemon's wall clock.
    pub time: SystemTime,
}

impl Event {
    /// `None` for a type of event that this library does not know.
    pub(crate) fn from_push(push: Push<'_>) -> Option<Self> {
        let Push::Event { kind, topic, key, unix_ms } = push else { return Some(Self::Lagged) };
        let time = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(unix_ms))?;
        let change = Change { topic: topic.to_owned(), key: key.to_owned(), time };
        match kind {
            reply::TABLE_CHANGED => Some(Self::TableChanged(change)),
            reply::INVALIDATE => Some(Self::Invalidate(change)),
            _ => None,
        }
    }
}
