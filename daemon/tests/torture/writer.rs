//! The workers that write.

use localcached_client::{Client, DelOptions, Format, SetOptions};

use crate::ledger::{Check, Ledger, Word};
use crate::pause_after;
use crate::plan::{Random, WRITERS, Write};

/// Enough to take the table through several sizes.
const FILLER_KEYS: usize = 16_000;
const FILLER_BATCH: usize = 500;

/// Writes this writer's keys, and keeps the ledger of them.
pub fn run(cache: &Client, ledger: &Ledger, heartbeat: &Word, mut random: Random, writer: usize) {
    loop {
        let key = random.key() / WRITERS * WRITERS + writer;
        let progress = &ledger.keys[key];
        let last = Write { key, number: progress.started.get() };
        if last.number != progress.acknowledged.get() {
            progress.started.set(last.under_next_name().number);
            progress.acknowledged.set(last.under_next_name().number);
            // Abandoned values would add up, in a long run.
            let _ = cache.del(last.name()).inspect_err(pause_after);
            continue;
        }
        let (write, calm) = (Write { key, number: last.number + 1 }, ledger.calm.current());
        progress.started.set(write.number);
        let outcome = if write.is_delete() {
            cache.del(write.name()).map(drop)
        } else {
            cache.set(write.name(), write.value(), Format::Raw)
        };
        match outcome {
            Ok(()) => {
                progress.acknowledged.set(write.number);
                progress.calm.set(calm.unwrap_or(0));
                ledger.count(Check::Written, true);
                heartbeat.add(1);
            }
            Err(error) => {
                assert!(!ledger.calm.has_lasted_since(calm), "a write failed for nothing: {error}");
                pause_after(&error);
            }
        }
    }
}

/// Fills the table and empties it in another order, which leaves slabs sparse. The fillers share
/// size classes with the checked values, so that those are moved too.
pub fn churn(cache: &Client, heartbeat: &Word, mut random: Random) {
    let mut names: Vec<_> = (0..FILLER_KEYS).map(|key| format!("torture:filler:{key}")).collect();
    let note = |outcome: localcached_client::Result<()>| match outcome {
        Ok(()) => heartbeat.add(1),
        Err(error) => pause_after(&error),
    };
    loop {
        for batch in names.chunks(FILLER_BATCH) {
            let entry = |name| (name, &[0xff; 500][..random.below(500)]);
            let entries: Vec<_> = batch.iter().map(entry).collect();
            note(cache.set_many(&entries, Format::Raw, SetOptions::new()));
        }
        random.shuffle(&mut names);
        for batch in names.chunks(FILLER_BATCH) {
            note(cache.del_many(batch, DelOptions::new()).map(drop));
        }
    }
}
