//! Gets a request to where it can run without waiting.

use std::task::{Poll, Waker};

use localcached_shm_layout::clock;

use super::Unknown;
use super::fills::Token;
use crate::cache::{Refusal, Turn};
use crate::tier::{Name, NameRef};

/// How often a request waits for loads or commits while its keys keep changing.
const MAX_ROUNDS: usize = 64;

/// What a request needs besides its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Read,
    /// Counts that include every earlier change, unless the tier is failing.
    Census,
    /// A tier that holds every earlier change.
    Listing,
    /// Room in the journal.
    Write,
}

/// What one request has waited for so far. It must be given to [`Turn::release`] afterwards.
#[derive(Debug, Default)]
pub struct Wait {
    held: Vec<Name>,
    /// How many of those are known to have ended.
    ended: usize,
    /// The batch that must have been committed first.
    batch: Option<u64>,
    rounds: usize,
}

impl Wait {
    pub fn is_loading(&self) -> bool {
        self.ended < self.held.len()
    }
}

impl Turn<'_> {
    /// Whether a request that looks at these regions' keys can run now, in this turn. If not, `waker`
    /// is woken when it is worth asking again.
    #[inline]
    pub fn prepare<'k>(
        &mut self,
        wait: &mut Wait,
        waker: &Waker,
        need: Need,
        keys: impl IntoIterator<Item = (&'k str, &'k [u8])>,
    ) -> Poll<Result<(), Refusal>> {
        if self.state.backing.is_none() {
            return Poll::Ready(Ok(()));
        }
        let is_ready = self.prepare_with_tier(wait, waker, need, &mut keys.into_iter());
        self.state.backing().journal.forget_reliance();
        if is_ready? { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// Starts loading keys that later requests will probably want.
    pub fn load_ahead<'k>(&mut self, keys: impl Iterator<Item = (&'k str, &'k [u8])>) {
        for (region, key) in keys {
            if let Some((name, Unknown::NotLoaded)) = self.lacks(region, key)
                && let Ok(Some(token)) = self.state.backing().fills.begin(name)
            {
                self.load(name, token);
            }
        }
        self.state.backing().journal.forget_reliance();
    }

    /// Lets go of what was loaded for a request, and makes `wait` ready for the next.
    #[inline]
    pub fn release(&mut self, wait: &mut Wait) {
        if let Some(backing) = &mut self.state.backing {
            std::mem::take(wait).held.iter().for_each(|name| backing.fills.release(name));
        }
    }

    fn prepare_with_tier<'k>(
        &mut self,
        wait: &mut Wait,
        waker: &Waker,
        need: Need,
        keys: &mut dyn Iterator<Item = (&'k str, &'k [u8])>,
    ) -> Result<bool, Refusal> {
        if !self.has_waited(wait, waker, need)? {
            return Ok(false);
        }
        let mut is_ready = true;
        for (region, key) in keys {
            let Some((name, unknown)) = self.lacks(region, key) else { continue };
            let backing = self.state.backing();
            is_ready = false;
            if unknown == Unknown::Amended {
                wait.batch = Some(backing.journal.latest());
                continue;
            }
            let token = backing.fills.hold(name)?;
            wait.held.push(name.to_owned());
            token.inspect(|&token| self.load(name, token));
        }
        if !is_ready {
            wait.rounds += 1;
            if wait.rounds > MAX_ROUNDS {
                return Err(Refusal::Limit(
                    "the keys keep changing while they are loaded; try again",
                ));
            }
            if self.has_waited(wait, waker, need)? {
                waker.wake_by_ref();
            }
        }
        Ok(is_ready)
    }

    /// Whether the loads and commits that the request waits for are over, and it has room.
    fn has_waited(&mut self, wait: &mut Wait, waker: &Waker, need: Need) -> Result<bool, Refusal> {
        let backing = self.state.backing();
        while let Some(name) = wait.held.get(wait.ended) {
            if !backing.fills.has_ended(name, waker)? {
                return Ok(false);
            }
            wait.ended += 1;
        }
        let journal = &mut backing.journal;
        if matches!(need, Need::Census | Need::Listing) {
            wait.batch.get_or_insert(journal.latest());
        }
        let must_wait = wait.batch.is_some_and(|batch| journal.settled() < batch)
            || need == Need::Write && journal.is_full();
        match &journal.failure {
            _ if !must_wait => Ok(true),
            Some(_) if need == Need::Census => Ok(true),
            Some(failure) => Err(failure.clone().into()),
            None => {
                journal.stall(waker);
                Ok(false)
            }
        }
    }

    /// The key, if the peer may read it and only the tier can tell what it holds.
    fn lacks<'k>(&self, region: &str, key: &'k [u8]) -> Option<(NameRef<'k>, Unknown)> {
        let number = self.state.regions.find(region).filter(|_| self.peer.grant.covers(region))?;
        let name = NameRef { space: self.state.regions.space(number), key };
        let backing = self.state.backing.as_ref()?;
        let unknown = backing.find(&self.state, name, false, self.now).err()?;
        (unknown == Unknown::Amended || backing.tier.may_hold(name)).then_some((name, unknown))
    }

    fn load(&mut self, name: NameRef<'_>, token: Token) {
        let loading = self.state.backing().tier.load(name);
        let (cache, name) = (self.cache.clone(), name.to_owned());
        tokio::spawn(async move {
            let loaded = loading.await;
            let mut state = cache.lock();
            let backing = state.backing();
            if !backing.fills.is_valid(&name, token) {
                return;
            }
            if let Some(record) =
                loaded.as_ref().ok().filter(|_| !backing.journal.has(name.as_ref()))
            {
                state.put_in_arena(name.as_ref(), record, None, clock::now());
            }
            state.backing().fills.finish(&name, loaded);
        });
    }
}
