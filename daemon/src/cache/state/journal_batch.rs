//! A batch on its way to the tier: what is yet to be published of it, and how its commit ended.

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use tokio::sync::watch;

use crate::cache::events::{EventKind, Interest, SubscriberId};
use crate::model::TierError;
use crate::sink;

/// What subscribers and sinks are to be told, in order.
#[derive(Debug)]
pub enum Announcement {
    /// With the entry's place in the batch.
    Change(EventKind, Arc<str>, usize),
    Gap(Arc<str>),
    Record(Box<sink::Record>),
    /// A keyspace notification: the region, the key and the event.
    Notification(Box<str>, Box<[u8]>, &'static str),
    /// For trackers: the region, the key and the tracker that changed it.
    Invalidation(Box<str>, Box<[u8]>, Option<SubscriberId>),
    Message {
        interest: Interest,
        channel: Box<[u8]>,
        payload: Box<[u8]>,
    },
}

/// The part of a batch that the arena and the subscribers do not have yet.
#[derive(Debug, Default)]
pub struct Unpublished {
    /// How many of the batch's last changes to regions.
    pub regions: usize,
    /// By their places in the batch. For a collection that was only amended, with those of its elements.
    pub entries: IndexMap<usize, Option<Vec<usize>>, RandomState>,
    pub announcements: Vec<Announcement>,
}

impl Unpublished {
    pub fn is_empty(&self) -> bool {
        self.regions == 0 && self.entries.is_empty() && self.announcements.is_empty()
    }
}

#[derive(Debug, Default)]
pub struct JournalBatch<B> {
    pub batch: B,
    pub unpublished: Unpublished,
    pub ended: watch::Sender<Option<Result<(), TierError>>>,
}
