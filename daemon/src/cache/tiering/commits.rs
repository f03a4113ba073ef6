//! Hands the journal's batches to the tier, one after another.

use std::sync::Arc;
use std::time::Duration;

use localcached_shm_layout::clock;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::{error, info};

use crate::cache::state::{Cache, Durability, JournalBatch, OpenBatch, State, observe, publish};
use crate::tier::{Batch, DurableStore, TierError};

/// How long a batch that nobody waits for goes on filling.
const LINGER: Duration = Duration::from_millis(50);
/// How often the tier is given a step of its own work, once it has had none to do.
const COLLECTION_INTERVAL: Duration = Duration::from_millis(250);
/// The pause before each attempt to recover.
const RECOVERY_PAUSE: Duration = Duration::from_secs(1);

/// Runs until [`stop_committing`] has been called and all is committed, and closes the tier.
pub async fn commit_changes(cache: Cache) -> Result<(), TierError> {
    let Some(tier) = cache.lock().durable().cloned() else { return Ok(()) };
    let changed = Arc::clone(&cache.lock().backing_mut().journal.changed);
    let mut next_collection = Instant::now() + COLLECTION_INTERVAL;
    loop {
        if next_collection <= Instant::now() {
            let horizon = cache.lock().backing_mut().journal.open_since.unwrap_or_else(clock::now);
            // A failure here shows again in the next commit, which deals with it.
            let has_more = tier.collect_garbage(horizon).await.unwrap_or(false);
            next_collection =
                Instant::now() + if has_more { Duration::ZERO } else { COLLECTION_INTERVAL };
        }
        let open_batch = cache.lock().backing_mut().journal.open_batch();
        let due = match open_batch {
            OpenBatch::Closed => return tier.close().await,
            OpenBatch::Empty => None,
            OpenBatch::Filling(since) => Some(since + LINGER),
            OpenBatch::Awaited => Some(Instant::now()),
        };
        if due.is_none_or(|due| Instant::now() < due) {
            let until = due.map_or(next_collection, |due| due.min(next_collection));
            let _ = timeout_at(until, changed.notified()).await;
            continue;
        }
        // Requests that have already arrived may as well share this commit.
        tokio::task::yield_now().await;
        let batch = seal(&mut cache.lock());
        commit(&cache, &*tier, batch).await;
    }
}

/// Refuses further writes, so that [`commit_changes`] comes to its end.
pub fn stop_committing(cache: &Cache) {
    if let Some(backing) = &mut cache.lock().backing {
        backing.journal.is_closed = true;
        backing.journal.changed.notify_one();
    }
}

async fn commit(cache: &Cache, tier: &dyn DurableStore, batch: Arc<Batch>) {
    let Err(failure) = tier.commit(Arc::clone(&batch)).await else {
        return end_commit(&mut cache.lock());
    };
    error!("writes are refused for now: {failure}");
    let abandoned = fail_commit(&mut cache.lock(), failure);
    let took_effect = loop {
        sleep(RECOVERY_PAUSE).await;
        match tier.recover().await {
            // It was acknowledged, so it must get there.
            Ok(false) if abandoned.is_none() => {
                if tier.commit(Arc::clone(&batch)).await.is_ok() {
                    break true;
                }
            }
            Ok(took_effect) => break took_effect,
            Err(_) => {}
        }
    };
    info!("writes are accepted again");
    let mut state = cache.lock();
    state.backing_mut().journal.failure = None;
    if let Some(failed) = abandoned.filter(|_| took_effect) {
        for change in &failed.batch.regions {
            state.regions.set(change.number, change.after.clone());
        }
        state.backing_mut().journal.sealed = Some(failed);
    }
    end_commit(&mut state);
    // A pop that was taken back has left its element behind.
    state.blocked.wake_all();
}

fn seal(state: &mut State) -> Arc<Batch> {
    let last_version = state.last_version;
    let journal = &mut state.backing_mut().journal;
    let sealed = journal.seal(last_version);
    Arc::clone(&journal.sealed.insert(sealed).batch)
}

fn end_commit(state: &mut State) {
    let now = clock::now();
    let observed = observe::prepare_to_publish(state, now);
    let backing = state.backing_mut();
    backing.journal.wake_stalled();
    let Some(mut sealed) = backing.journal.sealed.take() else { return };
    backing.loads.note_commit(&sealed.batch);
    if let Some(committed) = &mut backing.committed_while_warming {
        committed.push(Arc::clone(&sealed.batch));
    }
    publish::batch(state, &sealed.batch, &mut sealed.unpublished, now);
    if observed {
        observe::announce_expired_in(state, &sealed.batch, now);
    }
    sealed.ended.send_replace(Some(Ok(())));
}

/// In sync mode nobody has seen the journal's changes, so they are taken back, and the batch that
/// failed is returned. In async mode they stay.
fn fail_commit(state: &mut State, failure: TierError) -> Option<JournalBatch<Arc<Batch>>> {
    let journal = &mut state.backing_mut().journal;
    journal.failure = Some(failure.clone());
    journal.wake_stalled();
    if journal.durability == Durability::Async {
        return None;
    }
    let (following, failed) = (journal.seal(0), journal.sealed.take()?);
    for each in [&following, &failed] {
        each.ended.send_replace(Some(Err(failure.clone())));
        for change in each.batch.regions.iter().rev() {
            state.regions.set(change.number, change.before.clone());
        }
    }
    // Its replies have the failure for good, whatever becomes of the batch.
    Some(JournalBatch { ended: Default::default(), ..failed })
}
