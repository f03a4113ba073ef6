//! Scripts on keys that only the disk has.

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use tempfile::TempDir;

use super::long::until_busy;
use super::{assert_fails, eval};
use crate::pipeline;
use crate::support::Daemon;

/// More keys than the arena holds.
const KEYS: usize = 400;
const VALUE_BYTES: usize = 50_000;

fn start(durability: &str) -> (Daemon, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data").display().to_string();
    let flags =
        ["--data-dir", &data, "--durability", durability, "--max-memory", "4MiB", "--keys", "any"];
    (Daemon::start_with_resp(&flags), folder)
}

#[test]
fn a_key_on_the_disk_is_loaded_or_is_an_error_and_never_a_miss() {
    for durability in ["async", "sync"] {
        let (mut daemon, _folder) = start(durability);
        let mut resp = daemon.resp();
        pipeline(&mut resp, KEYS, |at| format!("SET {at} {}", "v".repeat(VALUE_BYTES)));
        daemon.end_with(SIGTERM);
        daemon.launch();
        let mut resp = daemon.resp();
        let length = VALUE_BYTES.to_string();

        let after_a_write =
            "redis.call('incr', 'runs') return #redis.call('get', KEYS[1] or ARGV[1])";
        for key in (0..KEYS).map(|key| key.to_string()) {
            assert_eq!(resp.call(&["EVAL", after_a_write, "0", &key]).to_string(), length);
            assert_eq!(resp.call(&["EVAL", after_a_write, "1", &key]).to_string(), length);
        }
        assert_eq!(resp.say("GET runs"), (2 * KEYS).to_string());

        // Before any write it starts again, so that it counts once.
        let summing = "local sum = 0 for key = ARGV[1], ARGV[1] + 19 do sum = sum + #redis.pcall('get', key) end \
            return {sum, redis.call('incr', 'sums'), redis.call('get', 'absent')}";
        for (nth, first) in (1..).zip((0..KEYS).step_by(20)) {
            let reply = resp.call(&["EVAL", summing, "0", &first.to_string()]).to_string();
            assert_eq!(reply, format!("[{} {nth} nil]", 20 * VALUE_BYTES));
        }
        let endless =
            format!("for key = 0, {KEYS} - 1 do assert(redis.call('exists', key) == 1) end");
        assert_fails(&mut resp, &endless, "declare all its keys");
    }
}

#[test]
fn a_script_that_has_written_edits_collections_that_only_the_disk_has() {
    for durability in ["async", "sync"] {
        let (daemon, _folder) = start(durability);
        let mut resp = daemon.resp();
        let filler = "v".repeat(VALUE_BYTES);
        pipeline(&mut resp, KEYS, |at| format!("RPUSH list{at} {at} {filler}"));
        pipeline(&mut resp, KEYS, |at| format!("HSET hash{at} n {at} filler {filler}"));
        pipeline(&mut resp, KEYS, |at| format!("RPUSH gone{at} x"));
        pipeline(&mut resp, KEYS, |at| format!("LPOP gone{at}"));
        let script = "local n = ARGV[1] redis.call('incr', 'runs') return {redis.call('lpop', 'list' .. n), \
            redis.call('hincrby', 'hash' .. n, 'n', 1), redis.call('hlen', 'hash' .. n), redis.call('rpush', 'gone' .. n, 1)}";
        for at in 0..KEYS {
            let reply = resp.call(&["EVAL", script, "0", &at.to_string()]).to_string();
            assert_eq!(reply, format!("[{at} {} 2 1]", at + 1));
        }
        for at in 0..KEYS {
            let after =
                [format!("LLEN list{at}"), format!("HGET hash{at} n")].map(|it| resp.say(&it));
            assert_eq!(after, ["1".into(), (at + 1).to_string()]);
        }
    }
}

#[test]
fn no_half_of_a_script_reaches_the_disk() {
    for durability in ["async", "sync"] {
        let (mut daemon, _folder) = start(durability);
        let (mut running, mut other) = (daemon.resp(), daemon.resp());
        assert_eq!(eval(&mut running, "return redis.call('set', 'whole', 1)"), "OK");
        running.send(&["EVAL", "redis.call('set', 'half', 1) while true do end", "0"]);
        until_busy(&mut other);
        // Neither a request that is served meanwhile nor a departure may end the script's request.
        assert_eq!([daemon.resp().say("RESET"), daemon.resp().say("QUIT")], ["RESET", "OK"]);
        until_busy(&mut other);
        daemon.end_with(SIGKILL);
        daemon.launch();
        assert_eq!(daemon.resp().say("GET half"), "nil");
        assert!(durability == "async" || daemon.resp().say("GET whole") == "1");
    }
}
