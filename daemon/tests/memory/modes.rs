//! `--eviction`: what stays in a full cache and under pressure, and what can still be written.

use std::time::Duration;

use localcached_client::{ErrorKind, Format, SetOptions};

use crate::MIB;
use crate::entries::{fill, fill_with, key, present};
use crate::host::{VALUE_BYTES, state};
use crate::support::{Daemon, Resp, wait_until, write_meminfo};

fn expiring() -> SetOptions {
    SetOptions::new().ttl(Duration::from_secs(3600))
}

/// Sends commands until one is refused for want of room, and gives how many were not.
#[track_caller]
fn until_full(resp: &mut Resp, command: impl Fn(u64) -> String) -> u64 {
    let replies = (0..100_000).map(|number| (number, resp.say(&command(number))));
    let (count, error) = { replies }.find(|(_, reply)| reply.starts_with('-')).unwrap();
    assert!(error.starts_with("-OOM") && error.contains("--eviction"), "{error}");
    count
}

#[test]
fn a_queue_in_a_full_cache_loses_nothing_and_can_be_drained() {
    let daemon = Daemon::start_with_resp(&["--max-memory", "1MiB", "--eviction", "none"]);
    assert_eq!(daemon.report()["eviction"], "none");
    let (mut resp, body) = (daemon.resp(), "x".repeat(900));
    assert!(resp.say("INFO memory").contains("maxmemory_policy:noeviction\r\n"));
    assert_eq!(resp.say("CONFIG GET maxmemory-policy"), "[maxmemory-policy noeviction]");
    for number in 0..200 {
        resp.say(&format!("HSET hash {number} {number}"));
        resp.say(&format!("SADD set {number}"));
        resp.say(&format!("ZADD ranks {number} {number}"));
    }
    (0..600).for_each(|number| assert_eq!(resp.say(&format!("SET {number} {body} EX 99")), "OK"));
    resp.say("SET counter 1");
    let jobs = until_full(&mut resp, |number| format!("LPUSH jobs {number}{body}"));
    until_full(&mut resp, |number| format!("SET small:{number} 1"));
    assert!(jobs > 100 && daemon.number("/memory/heap_bytes") > jobs * 900);
    let refused = daemon.client().set(key(0), body.repeat(50), Format::Raw).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::NoRoom);

    for (command, reply) in [
        (&*format!("SET 0 {body}"), "OK"),
        ("INCR counter", "2"),
        ("EXPIRE 1 50", "1"),
        ("HSET hash 7 8", "0"),
        ("ZADD ranks 1000 7", "0"),
        ("HDEL hash 1 2 3", "3"),
        ("SREM set 1 2 3", "3"),
        ("ZREM ranks 1 2 3", "3"),
        ("LTRIM jobs 1 -1", "OK"),
    ] {
        assert_eq!(resp.say(command), reply, "{command}");
    }
    for number in 0..jobs - 1 {
        assert_eq!(resp.say("BRPOP jobs 1"), format!("[jobs {number}{body}]"));
    }
    assert_eq!(resp.say(&format!("SET another {body}")), "OK");
    assert_eq!(daemon.client().stats().unwrap().evictions, 0);
}

#[test]
fn volatile_evicts_around_the_entries_that_have_no_deadline() {
    let daemon = Daemon::start(&["--max-memory", "4MiB", "--eviction", "volatile"]);
    let client = daemon.client();
    fill(&client, 0..3000, VALUE_BYTES);
    fill_with(&client, 3000..15_000, VALUE_BYTES, expiring());
    assert_eq!(present(&client, 0..3000), 3000);
    assert!(daemon.number("/removals/evicted_for_memory") > 10_000);
}

#[test]
fn pressure_takes_only_what_the_mode_allows_and_stops_growth() {
    for (mode, left) in [("volatile", 8000), ("none", 12_000)] {
        let flags = ["--max-memory", "64MiB", "--pressure-poll", "10ms", "--eviction", mode];
        let daemon = Daemon::start(&flags);
        let (client, value) = (daemon.client(), [b'w'; VALUE_BYTES]);
        fill(&client, 0..8000, VALUE_BYTES);
        fill_with(&client, 8000..12_000, VALUE_BYTES, expiring());

        write_meminfo(&daemon.meminfo(), 1024 * MIB, MIB);
        wait_until("all that may go has gone", || {
            daemon.number("/memory/limit_bytes") == 4 * MIB && daemon.number("/keys") == left
        });
        let refused = client.set(key(20_000), value, Format::Raw).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::NoRoom);
        client.set(key(0), value, Format::Raw).unwrap();
        assert_eq!(present(&client, 0..12_000), left);

        write_meminfo(&daemon.meminfo(), 1024 * MIB, 900 * MIB);
        wait_until("the pressure has eased", || state(&daemon) == "calm");
        fill(&client, 20_000..21_000, VALUE_BYTES);
    }
}

#[test]
fn with_a_disk_memory_is_freed_in_every_mode_and_no_key_is_lost() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let flags =
        ["--max-memory", "1MiB", "--eviction", "none", "--data-dir", data.to_str().unwrap()];
    let daemon = Daemon::start(&flags);
    let client = daemon.client();
    fill(&client, 0..3000, VALUE_BYTES);
    assert_eq!(present(&client, 0..3000), 3000);
    assert!(daemon.number("/removals/evicted_for_memory") > 0);
    assert_eq!(daemon.report()["eviction"], "none");
}
