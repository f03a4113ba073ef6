//! Gets a request to where it can run without waiting.

use std::task::{Poll, Waker};

use indexmap::IndexMap;
use localcached_store::{Time, Version};

use super::{copies, loading};
use crate::cache::guard::CacheGuard;
use crate::cache::key_use::{Delegation, KeyUse, Need};
use crate::cache::state::{Backing, State, Token};
use crate::model::{Refusal, Result};
use crate::tier::{Limit, Part};

/// How often a request waits for loads while its keys keep changing.
const MAX_ROUNDS: usize = 64;
/// The most loads that a request starts at once, so that those of others do not wait behind them all.
const MAX_LOADS_AT_ONCE: usize = 4096;
/// A request for no more keys than this may use the room that is reserved for small requests.
const FEW_KEYS: usize = 16;

/// What one request has waited for so far.
#[derive(Debug, Default)]
pub struct Wait {
    pub follows_pending: bool,
    held: Vec<Token>,
    /// How many of those are known to have ended.
    ended: usize,
    /// The batch that must have been committed first.
    batch: Option<u64>,
    rounds: usize,
    /// How many of its keys have been gone through, while that takes several calls.
    passed: usize,
}

impl Wait {
    pub fn is_loading(&self) -> bool {
        self.ended < self.held.len()
    }

    /// Lets go of what was loaded for the request.
    pub fn release(self, backing: &mut Backing) {
        self.held.into_iter().for_each(|token| backing.loads.release(token));
    }

    fn hold(&mut self, backing: &mut Backing, token: Token) {
        backing.loads.hold(token);
        self.held.push(token);
    }

    /// Whether the loads and commits that the request waits for are over, and it has room.
    fn is_over(&mut self, backing: &mut Backing, waker: &Waker, need: Need) -> Result<bool> {
        while let Some(&token) = self.held.get(self.ended) {
            if !backing.loads.has_ended(token, waker)? {
                return Ok(false);
            }
            self.ended += 1;
        }
        let journal = &mut backing.journal;
        if matches!(need, Need::Counts | Need::Listing) {
            self.batch.get_or_insert(journal.latest());
        }
        let must_wait = self.batch.is_some_and(|batch| journal.settled() < batch)
            || need == Need::Write && journal.is_full();
        match &journal.failure {
            _ if !must_wait => Ok(true),
            Some(_) if need == Need::Counts => Ok(true),
            Some(failure) => Err(failure.clone().into()),
            None => {
                journal.stall(waker);
                Ok(false)
            }
        }
    }
}

/// Ready once all that the request looks at is in memory.
pub fn prepare<'k>(
    guard: &mut CacheGuard<'_>,
    wait: &mut Wait,
    waker: &Waker,
    need: Need,
    keys: impl Iterator<Item = KeyUse<'k>> + Clone,
) -> Poll<Result<()>> {
    let is_ready = try_prepare(guard, wait, waker, need, keys);
    let last_version = Version(guard.state.last_version);
    let backing = guard.state.backing_mut();
    backing.journal.forget_dependency();
    if !matches!(is_ready, Ok(true)) {
        backing.forget_request();
        return is_ready.map_or_else(|refusal| Poll::Ready(Err(refusal)), |_| Poll::Pending);
    }
    backing.request.newest_floor = backing.durable.as_ref().map(|_| last_version);
    backing.request.staged = (need == Need::Write).then(Vec::new);
    Poll::Ready(Ok(()))
}

fn try_prepare<'k>(
    guard: &mut CacheGuard<'_>,
    wait: &mut Wait,
    waker: &Waker,
    need: Need,
    keys: impl Iterator<Item = KeyUse<'k>> + Clone,
) -> Result<bool> {
    let (has_upstream, now) = (guard.state.coherence().is_some(), guard.now);
    let is_behind_writes = wait.follows_pending && has_upstream;
    let commits = has_upstream && guard.state.delegate().is_none();
    let backing = guard.state.backing_mut();
    if is_behind_writes && need != Need::Write || !wait.is_over(backing, waker, need)? {
        return Ok(false);
    }
    backing.request.needs_revisions = commits && matches!(need, Need::Snapshot | Need::Write);
    // The last pass is over all the keys, since those from earlier calls may have gone.
    let is_whole_pass = wait.passed == 0;
    if is_whole_pass {
        backing.loads.lend(&wait.held);
    }
    let (mut lacking, mut seen, grant) = (Vec::new(), wait.passed, &guard.peer.grant);
    for used in keys.clone().filter(|used| grant.covers(used.region)).skip(seen) {
        seen += 1;
        if is_delegated(&guard.state, &used, now) {
            guard.state.backing_mut().request.is_delegated = true;
            if let (Some(part), Need::Read) = (&used.part, need) {
                loading::count_partial(guard, used.region, used.key, part);
            }
            continue;
        }
        if has_upstream {
            copies::region_for_copies(&mut guard.state, used.region, now)?;
        }
        let is_told =
            || need == Need::Write && !used.quiet && guard.state.tells_of_presence(used.region);
        let Some(part) = used.part.or_else(|| is_told().then_some(Part::PRESENCE)) else {
            continue;
        };
        if is_behind_writes {
            return Ok(false);
        }
        let lack = loading::look_for(guard, used.region, used.key);
        lacking.extend(lack.map(|name| (used.region, name, part)));
        if lacking.len() == MAX_LOADS_AT_ONCE {
            break;
        }
    }
    let backing = guard.state.backing_mut();
    let is_in_memory = need < Need::Listing && lacking.is_empty() && !backing.request.is_delegated;
    if let Some(coherence) = &mut backing.coherence
        && (seen > 0 || need >= Need::Listing)
        && (seen == 0 && is_behind_writes
            || !coherence.freshness.admits(is_in_memory, waker, now)?)
    {
        return Ok(false);
    }
    if lacking.is_empty() && is_whole_pass {
        return Ok(true);
    }
    wait.passed = if lacking.len() == MAX_LOADS_AT_ONCE { seen } else { 0 };
    let (private, shared): (Vec<_>, Vec<_>) = lacking
        .into_iter()
        .partition(|(region, name, part)| is_too_large(backing, region, name.key, part, now));
    // A private load ends for good, so it counts as a round only if it was in vain.
    let is_in_vain = private.first().is_some_and(|lack| backing.loads.loaded(lack.1).is_some());
    wait.rounds +=
        usize::from(wait.passed == 0 && (!is_whole_pass || !shared.is_empty() || is_in_vain));
    if wait.rounds > MAX_ROUNDS {
        return Err(Refusal::Limit("the keys keep changing while they are loaded; try again"));
    }
    // An upstream is asked for one at a time, so that it sends none once the request has failed.
    let private = private.into_iter().take(if has_upstream { 1 } else { usize::MAX });
    let mut private: IndexMap<_, _> =
        private.map(|(region, name, _)| ((region, name.key), (name, Part::PRESENCE))).collect();
    for used in keys.take(if private.is_empty() { 0 } else { usize::MAX }) {
        if let Some(((_, all), part)) = private.get_mut(&(used.region, used.key)).zip(used.part) {
            *all = std::mem::replace(all, Part::PRESENCE).union(part);
        }
    }
    for ((region, _), (name, part)) in private {
        loading::count_partial(guard, region, name.key, &part);
        let token = loading::load_part(guard, region, name, part)?;
        wait.hold(guard.state.backing_mut(), token);
    }
    for (region, name, part) in shared {
        let token = loading::load(guard, region, name, seen <= FEW_KEYS, part.extent)?;
        wait.hold(guard.state.backing_mut(), token);
    }
    if wait.is_over(guard.state.backing_mut(), waker, need)? {
        waker.wake_by_ref();
    }
    Ok(false)
}

fn is_delegated(state: &State, used: &KeyUse<'_>, now: Time) -> bool {
    state.delegate().is_some()
        && match (used.delegation, &state.backing, &used.part) {
            (Delegation::IfLarge, Some(backing), Some(part)) => {
                is_too_large(backing, used.region, used.key, part, now)
            }
            (delegation, ..) => delegation == Delegation::Always,
        }
}

/// Whether the key is known to be too large to load whole for the sake of that part.
fn is_too_large(
    backing: &Backing,
    region: &str,
    key: &[u8],
    part: &Part<&[u8]>,
    now: Time,
) -> bool {
    let limit = Limit::new(part.extent, backing.max_kept_bytes);
    backing.large.size(region, key, now).is_some_and(|size| !limit.admits(size))
}
