//! Who has subscribed to each name, and the bounds on all subscriptions together.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use localcached_syntax::Glob;

use super::subscriber::{Interest, SubscriberId, SubscriberSet};
use crate::cache::access::QuotaOwner;
use crate::model::{Refusal, Result};

/// The memory of all subscriptions together, and what one takes besides its name.
pub(super) const MAX_SUBSCRIBED_BYTES_IN_ALL: usize = 256 << 20;
const SUBSCRIPTION_OVERHEAD_BYTES: usize = 256;
/// The cost of all the different globs. Every change and message is tried against each.
const MAX_GLOB_COST: usize = 1024;
/// What one user's globs may take of that, on all its connections together.
const MAX_GLOB_COST_OF_USER: usize = MAX_GLOB_COST / 4;

pub type ByName = HashMap<Arc<[u8]>, SubscriberSet>;

/// A name is here only while it has listeners.
#[derive(Debug, Default)]
pub(super) struct Index {
    /// Topics, and their starts with a `*` part.
    pub topics: ByName,
    pub channels: ByName,
    pub shards: ByName,
    pub globs: BTreeMap<Arc<[u8]>, GlobListeners>,
    bytes: usize,
}

#[derive(Debug)]
pub(super) struct GlobListeners {
    pub glob: Glob,
    pub ids: SubscriberSet,
    /// Those of them that draw on a user's share.
    by_user: HashMap<QuotaOwner, SubscriberSet>,
    /// Whether it is known to match the topic of some table.
    pub matches_tables: bool,
}

impl Index {
    /// For a subscription that is not there yet.
    pub fn insert(
        &mut self,
        id: SubscriberId,
        user: Option<QuotaOwner>,
        interest: Interest,
        name: &Arc<[u8]>,
    ) -> Result<()> {
        if self.bytes >= MAX_SUBSCRIBED_BYTES_IN_ALL {
            return Err(Refusal::Limit(
                "the daemon has too many subscriptions in all; use wildcards",
            ));
        }
        let ids = match interest {
            Interest::Topic => self.topics.entry(Arc::clone(name)).or_default(),
            Interest::Channel => self.channels.entry(Arc::clone(name)).or_default(),
            Interest::Shard => self.shards.entry(Arc::clone(name)).or_default(),
            Interest::Glob => {
                let listeners = self.admit_glob(name, user)?;
                if let Some(user) = user {
                    listeners.by_user.entry(user).or_default().insert(id);
                }
                &mut listeners.ids
            }
        };
        ids.insert(id);
        self.bytes += name.len() + SUBSCRIPTION_OVERHEAD_BYTES;
        Ok(())
    }

    /// For a subscription that is there.
    pub fn remove(&mut self, id: SubscriberId, interest: Interest, name: &[u8]) {
        self.bytes -= name.len() + SUBSCRIPTION_OVERHEAD_BYTES;
        let was_last = |ids: &mut SubscriberSet| ids.remove(&id) && ids.is_empty();
        let names = match interest {
            Interest::Topic => Some(&mut self.topics),
            Interest::Channel => Some(&mut self.channels),
            Interest::Shard => Some(&mut self.shards),
            Interest::Glob => None,
        };
        if let Some(names) = names {
            if names.get_mut(name).is_some_and(was_last) {
                names.remove(name);
            }
        } else if let Some(listeners) = self.globs.get_mut(name) {
            listeners.by_user.retain(|_, ids| !was_last(ids));
            if was_last(&mut listeners.ids) {
                self.globs.remove(name);
            }
        }
    }

    /// A glob counts once toward each bound, however many subscribe to it.
    fn admit_glob(
        &mut self,
        name: &Arc<[u8]>,
        user: Option<QuotaOwner>,
    ) -> Result<&mut GlobListeners> {
        let glob = Glob::new(name)?;
        let others = self.globs.iter().filter(|&(text, _)| text != name).map(|(_, it)| it);
        let own = others.clone().filter(|it| user.is_some_and(|id| it.by_user.contains_key(&id)));
        let add = |cost, it: &GlobListeners| cost + it.glob.cost();
        if user.is_some() && own.fold(glob.cost(), add) > MAX_GLOB_COST_OF_USER {
            return Err(Refusal::Limit(
                "a user takes at most 256 different patterns, or fewer costly ones",
            ));
        }
        if others.fold(glob.cost(), add) > MAX_GLOB_COST {
            return Err(Refusal::Limit(
                "the daemon takes at most 1,024 different patterns, or fewer costly ones",
            ));
        }
        let (ids, by_user) = Default::default();
        let new = GlobListeners { glob, ids, by_user, matches_tables: false };
        Ok(self.globs.entry(Arc::clone(name)).or_insert(new))
    }
}
