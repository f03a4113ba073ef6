//! What happens to a script that runs for long.
//!
//! It keeps the thread until it ends, so nothing sees or commits half of it. Once it is *busy*, it stops now and
//! then to have the other Redis connections polled (see [`busy`]). They get an error, or may kill it.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use localcached_script::Stop;

use crate::busy;
use crate::cache::{CacheGuard, Peer};
use crate::front::resp::commands::prelude::*;

/// For all the scripts of one request. It is well within the time that systemd's watchdog allows.
const TIME_LIMIT: Duration = Duration::from_secs(15);
/// The least time that a busy script runs between two rounds of the other connections.
const MIN_SLICE: Duration = Duration::from_millis(2);

const TOO_LONG: Stop =
    Stop("ERR the script was ended after 15 seconds; what it wrote stays written");
const KILLED: Stop = Stop("ERR Script killed by user with SCRIPT KILL...");
const UNKILLABLE: Failure = Failure::coded(
    "UNKILLABLE",
    "Sorry the script already executed write commands against the dataset. You can wait the script termination, which is at most 15 seconds after its start.",
);

/// A busy script, while the others are polled.
struct Paused {
    caller: Peer,
    has_written: bool,
    is_killed: bool,
}

thread_local! {
    static BUSY_THRESHOLD: Cell<Duration> = const { Cell::new(Duration::from_secs(5)) };
    static PAUSED: RefCell<Option<Paused>> = const { RefCell::new(None) };
}

/// How long a script runs before others are told that it is busy. Zero is for never.
pub(in crate::front::resp::commands) fn busy_threshold() -> Duration {
    BUSY_THRESHOLD.get()
}

pub(in crate::front::resp::commands) fn set_busy_threshold(threshold: Duration) {
    BUSY_THRESHOLD.set(threshold);
}

/// Times one script, from the start of its request.
#[derive(Default)]
pub(super) struct Clock {
    next_round: Duration,
}

impl Clock {
    pub(super) fn check(
        &mut self,
        guard: &mut CacheGuard<'_>,
        has_written: bool,
    ) -> Result<(), Stop> {
        let (age, threshold) = (guard.request_age(), busy_threshold());
        if age >= TIME_LIMIT {
            return Err(TOO_LONG);
        }
        if age < threshold.max(self.next_round) || threshold.is_zero() {
            return Ok(());
        }
        if self.next_round.is_zero() {
            tracing::warn!(
                "a script has run for {age:.1?}, and holds up all requests; see SCRIPT KILL"
            );
        }
        PAUSED.set(Some(Paused { caller: guard.peer().clone(), has_written, is_killed: false }));
        guard.pause(busy::poll_others);
        // However many connections there are, the script gets most of the time.
        let end = guard.request_age();
        self.next_round = end + MIN_SLICE.max(4 * (end - age));
        if PAUSED.take().is_some_and(|it| it.is_killed) { Err(KILLED) } else { Ok(()) }
    }
}

/// [`Clock::check`] for work that has no guard to pause.
pub(super) fn check_limit(start: std::time::Instant) -> Result<(), Stop> {
    if start.elapsed() < TIME_LIMIT { Ok(()) } else { Err(TOO_LONG) }
}

/// A script may be killed by its own user, or by an admin of the whole daemon.
pub(super) fn kill(call: &mut RespCall<'_, '_>, _: Args<'_>) -> Replied {
    PAUSED.with_borrow_mut(|paused| {
        let not_busy = Failure::coded("NOTBUSY", "No scripts in execution right now.");
        let (script, peer) = (paused.as_mut().ok_or(not_busy)?, call.guard.peer());
        if (peer.login, peer.uid) != (script.caller.login, script.caller.uid) {
            peer.grant.require_everywhere(Role::Admin)?;
        }
        if script.has_written {
            return Err(UNKILLABLE);
        }
        script.is_killed = true;
        call.out.ok()
    })
}
