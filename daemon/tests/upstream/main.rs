//! The daemon as a near cache of real Redis servers. Run it with `make test-redis`.

mod against_redis;
mod blocking;
mod bulk;
#[path = "../bulk/common.rs"]
mod bulk_commands;
mod cluster;
mod coherence;
mod events;
mod fields;
mod foreign;
mod http;
mod large;
mod large_answers;
#[path = "../disk/large_hash.rs"]
mod large_hash;
mod leases;
mod outages;
mod permissions;
mod probes;
mod proxy;
mod reads;
mod replies;
mod runaways;
mod scripts;
mod sentinel;
mod servers;
mod settings;
#[path = "../support/mod.rs"]
mod support;
mod tracking;
mod types;
mod writes;

use std::time::Duration;

use localcached_client::Client;
use support::{Daemon, wait_until};

/// The `--max-staleness` of the tests that wait for it to pass. The others have one that a slow
/// machine does not run into.
const BOUND: Duration = Duration::from_millis(500);
const BOUND_FLAGS: [&str; 4] = ["--max-staleness", "500ms", "--upstream-timeout", "2s"];

/// A daemon that has been vouched for by its upstream. The flags beat the patient defaults here.
fn near(url: &str, flags: &[&str]) -> Daemon {
    let mut all = vec!["--upstream", url, "--keys", "any"];
    for (flag, value) in [("--max-staleness", "60s"), ("--upstream-timeout", "60s")] {
        all.extend([flag, value].iter().filter(|_| !flags.contains(&flag)));
    }
    let daemon = Daemon::start_with_resp(&[&all, flags].concat());
    wait_until("the upstream vouches", || daemon.report()["upstream"]["state"] == "fresh");
    daemon
}

/// Waits until the daemon is not fresh, and names this cause.
#[track_caller]
fn until_unconfirmed(daemon: &Daemon, cause: &str) {
    wait_until(&format!("the report names {cause}"), || {
        let upstream = &daemon.report()["upstream"];
        upstream["state"] != "fresh"
            && upstream["failure"].as_str().is_some_and(|failure| failure.contains(cause))
    });
    wait_until("the cause is logged", || daemon.log().contains(cause));
}

/// The value as text, `nil`, `stale VALUE` or `error`.
fn read(client: &Client, key: &str) -> String {
    match client.get(key) {
        Ok(Some(value)) if value.is_stale() => format!("stale {}", String::from_utf8_lossy(&value)),
        Ok(Some(value)) => String::from_utf8_lossy(&value).into_owned(),
        Ok(None) => "nil".into(),
        Err(_) => "error".into(),
    }
}

/// Waits until the arena itself gives this value.
#[track_caller]
fn until_cached(client: &Client, key: &str, value: &str) {
    let is_cached =
        || client.peek(key).is_ok_and(|it| it.is_some_and(|it| *it == *value.as_bytes()));
    wait_until(&format!("{key} is cached as {value}"), || {
        read(client, key) == value && is_cached()
    });
}

/// Call it once the key has been changed upstream. After the bound there is only the new value or an
/// error, and in the end the new value.
#[track_caller]
fn converges_within_the_bound(client: &Client, key: &str, new: &str) {
    std::thread::sleep(BOUND);
    wait_until(&format!("{key} reads as {new}"), || {
        let found = read(client, key);
        assert!(found == new || found == "error", "{key} still reads as {found}");
        found == new
    });
}
