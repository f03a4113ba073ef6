//! Takes a request from its declared keys to its commit. Only this knows how each kind of tier is written.
//!
//! Call [`begin`] until it is ready, run the request, and call [`end`]. If that asks for it, go back to
//! [`begin`]. Last comes [`finish`].
//!
//! | Behind the arena | A write |
//! |---|---|
//! | Nothing | takes effect as it runs. |
//! | A disk | goes into the journal, which is committed in batches. |
//! | An upstream that runs commands | is handed to it (see [`delegate`](super::delegate)). |
//! | Any other upstream | runs here, and is committed if nothing that it read has changed. Otherwise it runs again. |

use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::guard::CacheGuard;
use super::key_use::{KeyUse, Need};
use super::state::{Durability, Journal, publish};
#[cfg(feature = "scripts")]
pub use super::tiering::fetch;
pub use super::tiering::load_ahead;
use super::tiering::{self, Wait};
use crate::model::{Effect, Pending, Refusal, Result, Role};

/// How often a request runs while other hosts keep changing what it reads.
const MAX_ATTEMPTS: u64 = 32;

/// One request's way through the executor. It must be given to [`finish`], which makes it ready for the next.
#[derive(Default)]
pub struct Execution {
    wait: Wait,
    /// The commit of the latest run, and whether that read anything, so that it may fail as a conflict.
    commit: Option<(Pending<bool>, bool)>,
    attempts: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Begun {
    /// The keys are in memory for as long as the guard is held.
    Run,
    /// The latest run has been committed, so its reply stands.
    Committed,
}

impl Execution {
    pub fn is_loading(&self) -> bool {
        self.wait.is_loading()
    }

    /// Says whether earlier requests of the same connection are unanswered. They may be writes that an
    /// upstream still has, so a request that looks at a key then stays pending, and nothing wakes it.
    #[inline]
    pub fn set_follows_pending(&mut self, follows_pending: bool) {
        self.wait.follows_pending = follows_pending;
    }
}

/// Whether [`begin`] and [`end`] would do nothing, so that a request may leave them out.
#[inline(always)]
pub fn is_needless(guard: &CacheGuard<'_>) -> bool {
    guard.state.backing.is_none() && guard.state.leases.is_empty()
}

/// Gets a request to where it can run without waiting. While it is pending, `waker` is woken when it is worth
/// asking again. Without a tier the keys are never looked at.
#[inline]
pub fn begin<'k>(
    guard: &mut CacheGuard<'_>,
    execution: &mut Execution,
    waker: &Waker,
    need: Need,
    keys: impl Iterator<Item = KeyUse<'k>> + Clone,
) -> Poll<Result<Begun>> {
    // What the tier's side knows of the running request is then that of the paused one.
    if guard.state.backing.is_none() || guard.is_paused() {
        return Poll::Ready(Ok(Begun::Run));
    }
    if ready!(poll_commit(guard, execution, waker))? {
        return Poll::Ready(Ok(Begun::Committed));
    }
    let prepared = tiering::prepare(guard, &mut execution.wait, waker, need, keys.clone());
    if let Poll::Ready(Err(_)) = prepared {
        void_leases(guard, need, keys);
    }
    prepared.map_ok(|()| Begun::Run)
}

/// Whether the running request can use a key that it did not declare: it is in memory, the tier surely lacks it,
/// or the request does not look at it.
pub fn is_at_hand(guard: &mut CacheGuard<'_>, used: &KeyUse<'_>) -> bool {
    let state = &*guard.state;
    if !guard.peer.grant.covers(used.region)
        || used.part.is_none() && !state.tells_of_presence(used.region)
    {
        return true;
    }
    if state.regions.find(used.region).is_none() {
        return state.coherence().is_none();
    }
    tiering::look_for(guard, used.region, used.key).is_none()
}

/// Follows each run. True if its reply must be kept back, until [`begin`] says what has become of it.
#[inline]
#[must_use]
pub fn end<'k>(
    guard: &mut CacheGuard<'_>,
    execution: &mut Execution,
    need: Need,
    keys: impl Iterator<Item = KeyUse<'k>> + Clone,
) -> bool {
    if guard.is_paused() {
        return false;
    }
    if guard.state.coherence().is_some() {
        // Hosts that keep conflicting must come to run at different times.
        let pause = Duration::from_millis(fastrand::u64(..=execution.attempts));
        execution.commit = tiering::send_staged(guard, &mut keys.clone(), pause);
    }
    guard.state.backing.iter_mut().for_each(|backing| backing.forget_request());
    void_leases(guard, need, keys);
    matches!(execution.commit, Some((_, true)))
}

/// Ends a request, whether or not it has run. If this gives a future, the reply may be sent only once that
/// has succeeded.
#[inline(always)]
#[must_use]
pub fn finish(guard: &mut CacheGuard<'_>, execution: &mut Execution) -> Option<Pending<()>> {
    guard.state.backing.as_ref()?;
    finish_with_tier(guard, execution)
}

fn finish_with_tier(guard: &mut CacheGuard<'_>, execution: &mut Execution) -> Option<Pending<()>> {
    let mut backing = guard.state.backing.take()?;
    let Execution { wait, commit, .. } = std::mem::take(execution);
    wait.release(&mut backing);
    if guard.is_paused() {
        guard.state.backing = Some(backing);
        return None;
    }
    let Journal { open, durability, .. } = &mut backing.journal;
    // Until now the arena was left alone, so that no key of the request was evicted under it.
    if *durability == Durability::Async {
        publish::batch(&mut guard.state, &open.batch, &mut open.unpublished, guard.now);
    }
    let receipt = guard.state.backing.insert(backing).journal.take_receipt();
    receipt.or(commit.map(|(commit, _)| Box::pin(async { commit.await.map(drop) }) as _))
}

/// True once the latest run is committed. False if there was none, or it must run again.
fn poll_commit(
    guard: &mut CacheGuard<'_>,
    execution: &mut Execution,
    waker: &Waker,
) -> Poll<Result<bool>> {
    let Some((commit, _)) = &mut execution.commit else { return Poll::Ready(Ok(false)) };
    let is_committed = ready!(commit.as_mut().poll(&mut Context::from_waker(waker)));
    (execution.commit, execution.attempts) = (None, execution.attempts + 1);
    std::mem::take(&mut execution.wait).release(guard.state.backing_mut());
    Poll::Ready(match is_committed? {
        false if execution.attempts == MAX_ATTEMPTS => {
            Err(Refusal::Limit("the key keeps changing upstream; try again"))
        }
        is_committed => Ok(is_committed),
    })
}

/// Even a write that is refused, or finds nothing to change, comes from somebody who knows of something newer
/// than a lease's holder does.
#[inline]
fn void_leases<'k>(guard: &mut CacheGuard<'_>, need: Need, keys: impl Iterator<Item = KeyUse<'k>>) {
    if need == Need::Write && !guard.state.leases.is_empty() {
        for used in keys.filter(|used| used.effect != Effect::Read) {
            if guard.peer.grant.require_in(used.region, Role::Writer).is_ok() {
                guard.state.void_lease(used.region, used.key);
            }
        }
    }
}
