//! Reads a key from the disk in the middle of a request that cannot start again, as a script that has written
//! cannot. The daemon's thread waits meanwhile, so nothing else sees half of that request.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::loading;
use crate::cache::guard::CacheGuard;
use crate::tier::{Extent, Limit, Loaded, Record};

/// The longest wait for one key.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// A request that holds this much of such keys gets no more.
const MAX_FETCHED_BYTES: usize = 256 << 20;
/// What a key takes besides its name and its record.
const OVERHEAD_BYTES: usize = 128;

/// Whether the running request can use the key now. That fails with an upstream, and for a key that is too large
/// for the arena.
pub fn fetch(guard: &mut CacheGuard<'_>, region: &str, key: &[u8]) -> bool {
    if guard.state.durable().is_none() {
        return false;
    }
    let Some(name) = loading::look_for(guard, region, key) else { return true };
    let backing = guard.state.backing_mut();
    if backing.request.fetched_bytes >= MAX_FETCHED_BYTES {
        return false;
    }
    let loading = backing.tier.load(region, name, Limit::new(Extent::Any, backing.max_kept_bytes));
    let Some(Ok(Loaded::Whole(record))) = wait_for(loading) else { return false };
    if record != Record::Absent {
        // The next request should find it in the arena, which must be left alone until this one ends.
        loading::load_unasked(guard, region, key, Extent::Any);
    }
    let request = &mut guard.state.backing_mut().request;
    request.fetched_bytes += key.len() + record.bytes() + OVERHEAD_BYTES;
    request.fetched.insert(name.to_owned(), record);
    true
}

/// For work that other threads do, since the runtime stands still.
fn wait_for<T>(work: impl Future<Output = T>) -> Option<T> {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let (waker, end) =
        (Waker::from(Arc::new(Unpark(thread::current()))), Instant::now() + MAX_WAIT);
    let mut work = pin!(tokio::task::unconstrained(work));
    loop {
        match work.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(result) => return Some(result),
            Poll::Pending => thread::park_timeout(end.checked_duration_since(Instant::now())?),
        }
    }
}
