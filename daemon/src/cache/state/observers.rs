//! Whether anybody observes keys, and what observers need to know of the running request.

use std::cell::RefCell;

use crate::cache::events::{EventClasses, SubscriberId};

/// What the keyspace notification of a write is called. Removals and deadlines have names of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Naming {
    /// After the plainest command that makes such a change.
    #[default]
    ByChange,
    As(&'static str),
    /// There is none of any kind, since the command announces its changes itself.
    Withheld,
}

/// Which lookups give a `keymiss` when they find nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Misses {
    #[default]
    None,
    /// Those that count as a hit or a miss.
    Reads,
    All,
}

/// The observers of keys are keyspace notifications and trackers.
#[derive(Debug, Default)]
pub struct Observers {
    /// False only if there are none. It is all that a request looks at then.
    pub any: bool,
    /// The setting `notify-keyspace-events`.
    pub classes: EventClasses,
    /// The running request's connection, if that is a tracker.
    pub requester: Option<SubscriberId>,
    pub naming: Naming,
    pub misses: Misses,
    /// The keys that the running command has missed, until they are announced.
    pub missed: RefCell<Vec<Box<[u8]>>>,
    /// The state itself cannot tell while its journal is taken out to be published.
    pub has_tier: bool,
    /// Whether upkeep last found the upstream's copies past their freshness deadline.
    pub was_stale: bool,
}

impl Observers {
    /// `counts` says whether the lookup counts as a miss in the statistics.
    #[cold]
    pub fn note_miss(&self, key: &[u8], counts: bool) {
        if self.misses == Misses::All || counts && self.misses == Misses::Reads {
            self.missed.borrow_mut().push(key.into());
        }
    }
}
