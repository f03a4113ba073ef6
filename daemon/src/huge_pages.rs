//! Moves the arena into huge pages, a block at a time, off the thread that serves.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use tracing::{debug, warn};

use crate::cache::Cache;

/// A block is moved once it has gone this long without being given memory.
const ROUND: Duration = Duration::from_secs(1);
/// Each move is followed by a pause this many times as long, so that few reads meet one.
const PAUSE_PER_MOVE: u32 = 4;

pub async fn run(cache: Cache) {
    let mut waiting = BTreeSet::new();
    loop {
        tokio::time::sleep(ROUND).await;
        let mut filled = cache.take_filled_blocks();
        waiting.retain(|block| !filled.contains(block));
        while let Some(block) = waiting.pop_first() {
            let Some(whole) = cache.whole_block(block) else { continue };
            let start = Instant::now();
            let Ok(moved) = tokio::task::spawn_blocking(move || whole.make_huge()).await else {
                return;
            };
            match moved {
                Ok(()) => tokio::time::sleep(start.elapsed() * PAUSE_PER_MOVE).await,
                // A block that lost its memory meanwhile is refused in the same words.
                Err(_) if cache.whole_block(block).is_none() => {}
                Err(error) if error.kind() == ErrorKind::InvalidInput => {
                    return warn!("--huge-pages has no effect: the kernel refuses them ({error})");
                }
                Err(error) => {
                    debug!("no huge page to be had for now: {error}");
                    filled.insert(block);
                    break;
                }
            }
        }
        waiting.append(&mut filled);
    }
}
