//! Taking access away from connections that are already open.

use std::time::{Duration, Instant};

use crate::guarded::Guarded;
use crate::wire::request;

/// Opens connections in every state, takes their access away, and sees them all closed.
fn assert_cut_off(guarded: &Guarded, proof: &str, take_away: impl FnOnce()) {
    let mut admin = guarded.admin();
    let [idle, busy, mut subscribed, mut queued] = [(); 4].map(|()| guarded.resp_as(proof));
    let [idle_text, busy_text] = [(); 2].map(|()| guarded.text_as(proof));
    subscribed.succeeds("SUBSCRIBE news");
    queued.succeeds("MULTI");
    assert_eq!(queued.call("SET queued 1"), "QUEUED");

    take_away();
    admin.succeeds("PUBLISH news leak");
    busy.last_words(&request("SET late 1"));
    busy_text.last_words("SET late 1\n");
    queued.last_words(&request("EXEC"));
    assert!(!subscribed.rest().contains("leak"));
    idle.rest();
    idle_text.rest();
    assert_eq!(admin.call("EXISTS queued late"), "0");
}

#[test]
fn a_revoked_key_is_cut_off_until_it_is_reactivated() {
    let guarded = Guarded::start();
    let key = guarded.add_key("job --role writer");
    assert_cut_off(&guarded, &key, || drop(guarded.manage("key revoke job")));
    guarded.resp().fails(&format!("AUTH {key}"), "WRONGPASS");
    guarded.manage("key reactivate job");
    guarded.resp_as(&key).succeeds("SET k v");
}

#[test]
fn a_removed_key_is_cut_off() {
    let guarded = Guarded::start();
    let key = guarded.add_key("job --role writer");
    assert_cut_off(&guarded, &key, || drop(guarded.manage("key remove job")));
    guarded.resp().fails(&format!("AUTH {key}"), "WRONGPASS");
}

#[test]
fn an_expired_key_is_cut_off_until_it_gets_more_time() {
    let guarded = Guarded::start();
    let key = guarded.add_key("job --role writer --expires 1h");
    assert_cut_off(&guarded, &key, || {
        let (witness, start) = (guarded.resp_as(&key), Instant::now());
        guarded.manage("key reactivate job --expires 500ms");
        witness.rest();
        assert!(start.elapsed() >= Duration::from_millis(499));
    });
    guarded.resp().fails(&format!("AUTH {key}"), "WRONGPASS");
    guarded.run("key reactivate job", "").assert_failed_naming("--expires");
    guarded.manage("key reactivate job --expires never");
    guarded.resp_as(&key);
}

#[test]
fn a_disabled_user_is_cut_off_until_it_is_enabled() {
    let guarded = Guarded::start();
    guarded.add_user("ann --role writer", "secret");
    assert_cut_off(&guarded, "ann secret", || drop(guarded.manage("user disable ann")));
    guarded.resp().fails("AUTH ann secret", "WRONGPASS");
    guarded.manage("user enable ann");
    guarded.resp_as("ann secret").succeeds("SET k v");
}

#[test]
fn any_change_to_a_user_cuts_it_off() {
    for (change, next_proof) in [
        ("user password ann", Some("ann new")),
        ("user set ann --role reader", Some("ann old")),
        ("user set ann --regions other", Some("ann old")),
        ("user remove ann", None),
    ] {
        let guarded = Guarded::start();
        guarded.add_user("ann --role writer", "old");
        assert_cut_off(&guarded, "ann old", || drop(guarded.run(change, "new").text()));
        match next_proof {
            Some("ann old") => {
                let lost = if change.contains("--regions") { "RSELECT default" } else { "SET k v" };
                guarded.resp_as("ann old").fails(lost, "NOPERM");
            }
            other => {
                guarded.resp().fails("AUTH ann old", "WRONGPASS");
                other.map(|proof| guarded.resp_as(proof));
            }
        }
    }
}

#[test]
fn a_peer_that_reads_no_replies_is_cut_off_too() {
    let guarded = Guarded::start();
    let (mut admin, mut stalled) =
        (guarded.admin(), guarded.resp_as(&guarded.add_key("job --role writer")));
    stalled.succeeds("CLIENT SETNAME stalled");
    stalled.succeeds(&format!("SET large {}", "v".repeat(1 << 20)));
    stalled.write(&(request("GET large").repeat(500) + &request("SET late 1")));
    assert!(admin.call("CLIENT LIST").contains("name=stalled"));
    guarded.manage("key revoke job");
    crate::support::wait_until("it is gone", || {
        !admin.call("CLIENT LIST").contains("name=stalled")
    });
    stalled.rest();
    assert_eq!(admin.call("EXISTS late"), "0");
}
