//! Waiting, which is all that the blocking and the async client do differently.
//!
//! Every call is written once, as a future. In the blocking mode its waits block the thread
//! instead of returning `Pending`, so one poll runs it to its end.

use std::io;
use std::os::fd::BorrowedFd;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Mode {
    Blocking,
    #[cfg(feature = "tokio")]
    Tokio,
    #[cfg(feature = "bindings")]
    Stepped,
}

impl Mode {
    /// Waits until the socket can be read or, if `to_write`, written. False after `timeout`.
    pub(crate) async fn ready(
        self,
        socket: BorrowedFd<'_>,
        to_write: bool,
        timeout: Duration,
    ) -> io::Result<bool> {
        match self {
            Self::Blocking => block_until_ready(socket, to_write, timeout),
            #[cfg(feature = "bindings")]
            Self::Stepped => super::stepped::ready(socket, to_write, timeout).await,
            #[cfg(feature = "tokio")]
            Self::Tokio => {
                use tokio::io::Interest;
                // Registered only for the wait, so connections belong to no runtime.
                let interest = if to_write {
                    Interest::READABLE | Interest::WRITABLE
                } else {
                    Interest::READABLE
                };
                let socket = super::system::register(socket, interest)?;
                tokio::time::timeout(timeout, socket.ready(interest))
                    .await
                    .map_or(Ok(false), |ready| ready.map(|_| true))
            }
        }
    }

    pub(crate) async fn sleep(self, span: Duration) {
        match self {
            Self::Blocking => std::thread::sleep(span),
            #[cfg(feature = "bindings")]
            Self::Stepped => super::stepped::sleep(span).await,
            #[cfg(feature = "tokio")]
            Self::Tokio => tokio::time::sleep(span).await,
        }
    }
}

/// Runs a future whose waits are all in [`Mode::Blocking`].
pub(crate) fn run_blocking<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return output;
        }
    }
}

pub(super) fn block_until_ready(
    socket: BorrowedFd<'_>,
    to_write: bool,
    timeout: Duration,
) -> io::Result<bool> {
    let events = if to_write { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
    let (start, mut left) = (Instant::now(), timeout);
    loop {
        let millis =
            PollTimeout::try_from(left.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(socket, events)], millis) {
            Ok(1..) => return Ok(true),
            Ok(_) | Err(Errno::EINTR) => left = timeout.saturating_sub(start.elapsed()),
            Err(errno) => return Err(errno.into()),
        }
        if left.is_zero() {
            return Ok(false);
        }
    }
}
