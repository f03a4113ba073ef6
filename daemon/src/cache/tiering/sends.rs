//! Writes on their way to the upstream. Each is acknowledged only after the upstream has answered and the
//! copies of its keys have gone, so the next read asks for the new value.

use std::sync::Arc;
use std::time::Duration;

use localcached_shm_layout::clock;
use localcached_store::Version;
use tokio::task::JoinSet;

use super::copies::{drop_copies, drop_copy};
use crate::cache::events::EventKind;
use crate::cache::guard::CacheGuard;
use crate::cache::key_use::KeyUse;
use crate::cache::state::{Cache, Staged, State, Value};
use crate::model::{Effect, Outcome, Pending, Refusal, Result};
use crate::tier::upstream::{Commit, Identity, KeyRead, KeyWrite, Seen};
use crate::tier::{Name, NameRef, Record, Space};

/// One key that a write may change.
pub struct SentWrite {
    /// The region and the key.
    pub name: (Arc<str>, Box<[u8]>),
    pub effect: Effect,
    pub quiet: bool,
    /// For a value, so that it keeps its version and format when it is loaded again.
    pub identity: Option<(Space, Identity)>,
}

/// Follows a write until `answer` gives its result, and whether each of the `writes` took effect.
pub fn track<T: Send + 'static>(
    cache: &Cache,
    state: &mut State,
    writes: Vec<SentWrite>,
    answer: impl Future<Output = Result<(T, Vec<bool>)>> + Send + 'static,
) -> Pending<T> {
    for SentWrite { name, effect, quiet, .. } in &writes {
        state.coherence_mut().own_writes.sent(name.clone(), (!quiet).then_some(*effect));
        state.void_lease(&name.0, &name.1);
    }
    once_answered(cache, answer, |state, answer| {
        for (at, write) in writes.into_iter().enumerate() {
            end_write(state, write, answer.as_ref().is_ok_and(|(_, took_effect)| took_effect[at]));
        }
        Ok(answer?.0)
    })
}

/// [`track`] for a command that may block, and which is cancelled when the result is dropped. Until it is
/// answered it counts as no write, so it voids no lease, and others' changes to its keys are not taken for its own.
pub fn track_blocked<T: Send + 'static>(
    cache: &Cache,
    writes: Vec<SentWrite>,
    answer: impl Future<Output = Result<(T, Vec<bool>)>> + Send + 'static,
) -> Pending<T> {
    let (cache, mut task) = (cache.clone(), JoinSet::new());
    // A task, since the result is polled under the cache's lock.
    task.spawn(async move {
        let (answer, mut state) = (answer.await, cache.lock());
        for (at, write) in writes.iter().enumerate() {
            let took_effect = answer.as_ref().map(|(_, took_effect)| took_effect[at]).ok();
            if took_effect != Some(false) {
                drop_copy(&mut state, &write.name.0, &write.name.1, clock::now());
            }
            if took_effect == Some(true) {
                announce(&mut state, write);
            }
        }
        Ok(answer?.0)
    });
    Box::pin(async move {
        task.join_next().await.and_then(Result::ok).unwrap_or_else(|| Err(Refusal::stopping()))
    })
}

/// Commits what the running request has staged, on condition that what it read is unchanged. Also says whether
/// it read anything. `None` if there is nothing to commit or to check. A conflict is told after a `pause`.
pub fn send_staged(
    guard: &mut CacheGuard<'_>,
    keys: &mut dyn Iterator<Item = KeyUse<'_>>,
    pause: Duration,
) -> Option<(Pending<bool>, bool)> {
    let backing = guard.state.backing_mut();
    let staged = backing.request.staged.take().unwrap_or_default();
    if staged.is_empty() && !backing.request.needs_revisions {
        return None;
    }
    let records = backing.journal.take_open().entries.into_iter().zip(staged);
    let reads: Vec<_> = keys.filter_map(|used| key_read(guard, &used)).collect();
    let (state, mut sent, mut writes) = (&mut *guard.state, Vec::new(), Vec::new());
    for ((Name { space, key }, record), Staged { effect, quiet, keeps_deadline }) in records {
        let region = Arc::clone(&state.regions[space.number].record.name);
        let known = &state.coherence_mut().known;
        let identity = match &record {
            Record::Bytes(it) => Some(known.identity_of(it.with_value(&it.value))),
            _ => None,
        };
        let (name, identity) = ((Arc::clone(&region), key.clone()), Some(space).zip(identity));
        sent.push(SentWrite { name, effect, quiet, identity });
        writes.push(KeyWrite { region, key, record, keeps_deadline });
    }
    let (has_reads, count, cache) = (!reads.is_empty(), writes.len(), guard.cache.clone());
    if !has_reads && count == 0 {
        return None;
    }
    let names: Vec<_> = reads.iter().map(|it| (Arc::clone(&it.region), it.key.clone())).collect();
    let committing = state.coherence_mut().upstream.commit(Commit { reads, writes });
    let answer = async move {
        let is_committed = committing.await?;
        // After a conflict, the notice of the other change may still be on its way.
        for (region, key) in names.iter().filter(|_| !is_committed) {
            drop_copy(&mut cache.lock(), region, key, clock::now());
        }
        if !is_committed && !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        Ok((is_committed, vec![is_committed; count]))
    };
    Some((track(guard.cache, state, sent, answer), has_reads))
}

/// Removes every key of these regions, or of all.
pub fn send_purge(guard: &mut CacheGuard<'_>, regions: Option<Vec<String>>) -> Pending<Outcome> {
    let is_purged = |regions: &Option<Vec<String>>, name: &str| {
        regions.as_ref().is_none_or(|all| all.iter().any(|it| it == name))
    };
    guard.state.leases.void_all(|name| is_purged(&regions, name), b"");
    let names: Option<Vec<_>> =
        regions.as_ref().map(|all| all.iter().map(String::as_str).collect());
    let purging = guard.state.coherence_mut().upstream.purge(names.as_deref());
    once_answered(guard.cache, purging, move |state, purged| {
        drop_copies(state, |name| is_purged(&regions, name));
        regions.iter().flatten().for_each(|region| state.hub.publish_gap(Some(region)));
        Ok(purged.map(|()| Outcome::Done)?)
    })
}

fn key_read(guard: &CacheGuard<'_>, used: &KeyUse<'_>) -> Option<KeyRead> {
    used.part.as_ref().filter(|_| guard.peer.grant.covers(used.region))?;
    let (state, key) = (&*guard.state, used.key);
    let (number, backing) = (state.regions.find(used.region)?, state.backing.as_ref()?);
    let seen = if backing.request.needs_revisions {
        let load = backing.loads.loaded(NameRef { space: state.regions.space(number), key })?;
        if load.revision == Version(0) { Seen::Absent } else { Seen::Revision(load.revision) }
    } else {
        match state.find(number, key, false, guard.now).ok()?.map(|entry| entry.value) {
            None => Seen::Absent,
            Some(Some(Value::Bytes(value))) => Seen::Value(value.into()),
            Some(_) => Seen::Revision(Version(0)),
        }
    };
    Some(KeyRead { region: Arc::clone(&state.regions[number].record.name), key: key.into(), seen })
}

/// A task, so that the copies go even if nobody waits for the answer.
fn once_answered<A, T: Send + 'static>(
    cache: &Cache,
    answer: impl Future<Output = A> + Send + 'static,
    then: impl FnOnce(&mut State, A) -> Result<T> + Send + 'static,
) -> Pending<T> {
    let cache = cache.clone();
    let task = tokio::spawn(async move {
        let answer = answer.await;
        then(&mut cache.lock(), answer)
    });
    Box::pin(async move { task.await.unwrap_or_else(|_| Err(Refusal::stopping())) })
}

/// The copy goes even if there was no reply, since the write may have been made all the same.
fn end_write(state: &mut State, write: SentWrite, took_effect: bool) {
    let (region, key) = &write.name;
    drop_copy(state, region, key, clock::now());
    let coherence = state.coherence_mut();
    let is_watched = coherence.upstream.is_watched(region, key);
    if let Some((space, identity)) = write.identity.filter(|_| took_effect) {
        coherence.known.remember(Name { space, key: key.clone() }, identity);
    }
    if coherence.own_writes.answered(write.name.clone(), took_effect, is_watched) {
        state.hub.publish(EventKind::Invalidate, region, key);
    }
    if took_effect {
        announce(state, &write);
    }
}

/// Counts a write that has taken effect, and tells subscribers of it unless the upstream will.
fn announce(state: &mut State, write: &SentWrite) {
    let SentWrite { name: (region, key), effect, quiet, .. } = write;
    if !quiet && !state.coherence_mut().upstream.is_watched(region, key) {
        state.hub.publish((*effect).into(), region, key);
    }
    if let Some(number) = state.regions.find(region) {
        state.regions[number].count(*effect == Effect::Removed);
    }
}
