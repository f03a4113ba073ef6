//! Failed attempts. Times are checked only from below.

use std::time::{Duration, Instant};

use crate::guarded::Guarded;
use crate::support::wait_until;
use crate::wire::{Wire, request};

/// The delays after a source's first four failures.
const FOUR_DELAYS: Duration = Duration::from_millis(50 + 100 + 200 + 400);

fn offering(guarded: &Guarded, proof: &str) -> Wire {
    let mut wire = guarded.resp();
    wire.write(&request(&format!("AUTH {proof}")));
    wire
}

#[test]
fn failures_on_any_front_delay_the_next_attempt_even_a_right_one() {
    let guarded = Guarded::start();
    let key = guarded.add_key("job");
    let start = Instant::now();
    for _ in 0..2 {
        guarded.resp().fails("AUTH wrong", "WRONGPASS");
        assert!(guarded.text().say("AUTH wrong").contains("WRONGPASS"));
    }
    guarded.resp_as(&key);
    assert!(start.elapsed() >= FOUR_DELAYS);
}

#[test]
fn parallel_connections_get_no_more_guesses() {
    let guarded = Guarded::start();
    let start = Instant::now();
    for mut wire in ["a", "b", "c", "d", "e"].map(|guess| offering(&guarded, guess)) {
        assert!(wire.reply().starts_with("-WRONGPASS"));
    }
    assert!(start.elapsed() >= FOUR_DELAYS);
}

#[test]
fn hanging_up_does_not_shed_the_delay() {
    let guarded = Guarded::start();
    let key = guarded.add_key("job");
    let start = Instant::now();
    for failures in 1..=4 {
        let wire = offering(&guarded, "wrong");
        let logged = || guarded.daemon.log().matches("authentication failed").count();
        wait_until("the guess is checked", || logged() == failures);
        drop(wire);
    }
    guarded.resp_as(&key);
    assert!(start.elapsed() >= FOUR_DELAYS);
}

#[test]
fn a_pool_with_a_stale_password_shuts_nobody_out_and_does_not_fill_the_log() {
    let guarded = Guarded::start();
    guarded.add_user("ann", "new");
    let mut open = guarded.resp_as("ann new");
    let pool = |proof| Vec::from_iter((0..100).map(|_| offering(&guarded, proof)));
    let (stale, fresh) = (pool("ann old"), pool("ann new"));
    assert_eq!(open.call("PING"), "PONG");
    assert!(fresh.into_iter().all(|mut wire| wire.reply() == "OK"));
    assert!(stale.into_iter().all(|mut wire| wire.reply().starts_with("-WRONGPASS")));
    assert!(guarded.daemon.log().matches("authentication failed").count() <= 20);
}
