//! Waits in Rust, for the reads that Python calls directly.

use std::ops::ControlFlow;
use std::pin::pin;
use std::time::Duration;

use localcached_client::bindings::{Pause, Wait, step};
use pyo3::prelude::*;

/// The longest that a signal goes unanswered if it does not interrupt the wait itself.
const SIGNAL_CHECK: Duration = Duration::from_millis(100);

/// Runs a call to its end, or until a signal's handler raises. It keeps the GIL unless it must wait.
#[inline(always)]
pub(crate) fn finish<T>(py: Python<'_>, call: impl Future<Output = T>) -> PyResult<T> {
    let mut call = pin!(call);
    loop {
        match step(call.as_mut()) {
            ControlFlow::Break(output) => return Ok(output),
            ControlFlow::Continue(Pause::Wait(wait)) => block(py, wait)?,
            ControlFlow::Continue(_) => {}
        }
    }
}

#[cold]
fn block(py: Python<'_>, wait: Wait) -> PyResult<()> {
    let events = libc::POLLIN | if wait.to_write { libc::POLLOUT } else { 0 };
    let mut socket = libc::pollfd { fd: wait.socket.unwrap_or(-1), events, revents: 0 };
    let millis = wait.time.unwrap_or(SIGNAL_CHECK).min(SIGNAL_CHECK).as_micros().div_ceil(1000);
    // SAFETY: it is one valid `pollfd`. Whatever ends the wait, the next step looks for itself.
    py.detach(|| unsafe { libc::poll(&mut socket, 1, millis as libc::c_int) });
    py.check_signals()
}
