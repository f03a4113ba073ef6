//! The clock that deadlines are set on. Both readings come from the vDSO, not a system call.

use crate::Time;

/// The coarse clock lags by a few ticks, so it decides only deadlines further away than this.
const COARSE_MARGIN_MICROS: u64 = 100_000;

/// The present.
#[inline]
pub fn now() -> Time {
    read(libc::CLOCK_MONOTONIC)
}

/// Whether `deadline` has come.
#[cold]
#[inline(never)]
pub fn has_passed(deadline: Time) -> bool {
    read(libc::CLOCK_MONOTONIC_COARSE).micros() + COARSE_MARGIN_MICROS >= deadline.micros()
        && now() >= deadline
}

#[inline]
fn read(clock: libc::clockid_t) -> Time {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid to write. Both clocks exist on every Linux, so the call succeeds.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Time::from_micros(time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1_000)
}
