//! Waits that block the calling thread.

use std::io;
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::stream::Stream;
use crate::process::CancelGuard;

/// How often a wait checks that its descriptor is still ours. Closing one wakes nobody who waits on it.
pub const OWNERSHIP_CHECK: Duration = Duration::from_secs(1);

/// Runs a future whose waits are all in `WaitMode::Blocking`.
pub(crate) fn run_blocking<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return output;
        }
    }
}

/// The blocking form of `WaitMode::ready`.
pub(super) fn block_until_ready(
    socket: &Stream,
    to_write: bool,
    timeout: Duration,
) -> io::Result<bool> {
    let _guard = CancelGuard::new();
    let events = if to_write { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
    // A poller's look needs no clock.
    let (start, mut left) = ((!timeout.is_zero()).then(Instant::now), timeout);
    loop {
        let millis = left.min(OWNERSHIP_CHECK).as_micros().div_ceil(1000);
        let millis = PollTimeout::try_from(millis).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(socket.as_fd(), events)], millis) {
            Ok(1..) => return Ok(true),
            Ok(_) | Err(Errno::EINTR) => {
                left = start.map_or(left, |start| timeout.saturating_sub(start.elapsed()))
            }
            Err(errno) => return Err(errno.into()),
        }
        if left.is_zero() {
            return Ok(false);
        }
        if !socket.is_ours() {
            return Ok(true);
        }
    }
}

/// The blocking form of `WaitMode::within`.
pub(super) fn block_on_event(timeout: Duration, event: impl Future<Output = ()>) -> bool {
    let (start, mut event, wakeup) = (Instant::now(), pin!(event), Arc::new(Wakeup::default()));
    let waker = Waker::from(Arc::clone(&wakeup));
    while event.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        if !wakeup.wait(timeout.saturating_sub(start.elapsed())) {
            return false;
        }
    }
    true
}

/// Wakes a blocked thread. Not by `thread::park`, since `thread::current` may panic as a thread ends.
#[derive(Default)]
struct Wakeup {
    is_due: Mutex<bool>,
    changed: Condvar,
}

impl Wakeup {
    /// False after `timeout`. It is a bare futex wait, and so no cancellation point.
    fn wait(&self, timeout: Duration) -> bool {
        let is_due = self.is_due.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = self.changed.wait_timeout_while(is_due, timeout, |is_due| !*is_due);
        std::mem::take(&mut waited.unwrap_or_else(PoisonError::into_inner).0)
    }
}

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        *self.is_due.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.changed.notify_one();
    }
}
