//! A batch on its way to the tier: what is yet to be published of it, and how its commit ended.

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use tokio::sync::watch;

use crate::cache::{EventKind, Refusal};
use crate::sink;
use crate::tier::TierError;

/// Says how the commit of a batch ended.
#[derive(Clone, Debug)]
pub struct Receipt(pub(super) watch::Receiver<Option<Result<(), TierError>>>);

impl Receipt {
    pub async fn honoured(mut self) -> Result<(), Refusal> {
        let outcome = self.0.wait_for(Option::is_some).await.ok().and_then(|ended| ended.clone());
        Ok(outcome.unwrap_or_else(|| Err(TierError::stopping()))?)
    }
}

/// What subscribers and sinks are to be told, in order.
#[derive(Debug)]
pub(super) enum Announcement {
    /// With the entry's place in the batch.
    Change(EventKind, Arc<str>, usize),
    Gap(Arc<str>),
    Record(Box<sink::Record>),
    Message {
        channel: Box<[u8]>,
        payload: Box<[u8]>,
    },
}

/// The part of a batch that the arena and the subscribers do not have yet.
#[derive(Debug, Default)]
pub(super) struct Unpublished {
    /// How many of the batch's last changes to regions.
    pub(super) regions: usize,
    /// By their places in the batch. For a hash that was only amended, with those of its fields.
    pub(super) entries: IndexMap<usize, Option<Vec<usize>>, RandomState>,
    pub(super) announcements: Vec<Announcement>,
}

impl Unpublished {
    pub(super) fn is_empty(&self) -> bool {
        self.regions == 0 && self.entries.is_empty() && self.announcements.is_empty()
    }
}

#[derive(Debug, Default)]
pub(super) struct Stage<B> {
    pub(super) batch: B,
    pub(super) unpublished: Unpublished,
    pub(super) ended: watch::Sender<Option<Result<(), TierError>>>,
}
