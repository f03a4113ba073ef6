//! INFO, SLOWLOG, LATENCY and CONFIG.

use crate::support::{Daemon, Resp, wait_until};

fn info(resp: &mut Resp, name: &str) -> String {
    let text = resp.say("INFO all");
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_else(|| panic!("no {name} in {text}")).into()
}

fn number(resp: &mut Resp, name: &str) -> f64 {
    info(resp, name).parse().unwrap()
}

/// The words of each entry, from the oldest on.
fn slow_commands(resp: &mut Resp) -> Vec<String> {
    let entries = resp.call(&["SLOWLOG", "GET", "-1"]).items();
    entries.into_iter().rev().map(|entry| entry.items()[3].to_string()).collect()
}

#[test]
fn commands_and_errors_are_counted_until_they_are_reset() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for command in "SET k v,GET k,GET,LPUSH k v,MULTI,GET k,INCR k,EXEC,NOSUCH".split(',') {
        resp.say(command);
    }
    for (name, calls, rejected, failed) in [("get", 2, 1, 0), ("lpush", 1, 0, 1), ("incr", 1, 0, 1)]
    {
        let line = info(&mut resp, &format!("cmdstat_{name}"));
        let end = format!(",rejected_calls={rejected},failed_calls={failed}");
        assert!(
            line.starts_with(&format!("calls={calls},usec=")) && line.ends_with(&end),
            "{line}"
        );
    }
    let names = ["errorstat_ERR", "errorstat_WRONGTYPE", "total_error_replies", "keyspace_hits"];
    assert_eq!(names.map(|name| info(&mut resp, name))[..3], ["count=3", "count=1", "4"]);
    assert!(resp.say("LATENCY HISTOGRAM GET").starts_with("[get [calls 2 histogram_usec ["));
    assert!(!resp.say("INFO").contains("cmdstat_"));

    assert_eq!(resp.say("CONFIG RESETSTAT"), "OK");
    assert!(!resp.say("INFO all").contains("cmdstat_get"));
    assert_eq!([names[2], names[3]].map(|name| info(&mut resp, name)), ["0"; 2]);
    assert!(daemon.number("/reads/hits") >= 2, "the daemon's own report goes on");
}

#[test]
fn traffic_and_the_process_are_measured() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    resp.say("CONFIG RESETSTAT");
    let set = ["SET", "k", &"v".repeat(1 << 20)];
    daemon.resp().call(&set);
    let text = resp.say("INFO stats");
    let input = Resp::encode(&set).len() + Resp::encode(&["INFO", "stats"]).len();
    for line in
        [&format!("net_input_bytes:{input}"), "net_output_bytes:10", "connections_received:1"]
    {
        assert!(text.contains(&format!("total_{line}\r\n")), "{line}: {text}");
    }
    wait_until("a rate shows", || number(&mut resp, "instantaneous_ops_per_sec") > 0.0);
    resp.say("DEL k");
    for name in ["used_memory_peak", "used_memory_rss", "used_memory_rss_peak"] {
        assert!(number(&mut resp, name) > f64::from(1 << 20), "{name}");
    }
    assert!(number(&mut resp, "used_cpu_user") + number(&mut resp, "used_cpu_sys") > 0.0);
}

#[test]
fn the_slow_log_is_bounded_and_keeps_no_password() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    resp.say("CONFIG SET slowlog-log-slower-than 0");
    let logins = "AUTH secret,AUTH a b secret,HELLO 2 AUTH a secret,HELLO secret,HELLO 2 a secret,\
        CONFIG SET requirepass secret,MULTI,HELLO 2 AUTH a secret,EXEC";
    logins.split(',').for_each(|command| drop(resp.say(command)));
    let logged = slow_commands(&mut resp);
    assert_eq!(logged[3], "[HELLO 2 AUTH (redacted) (redacted)]");
    assert!(logged.len() == 9 && !logged.concat().contains("secret"), "{logged:?}");

    resp.say("CONFIG SET slowlog-max-len 2");
    ["GET a", "GET b", "GET c"].into_iter().for_each(|command| drop(resp.say(command)));
    assert_eq!(slow_commands(&mut resp), ["[GET b]", "[GET c]"]);

    resp.say("CONFIG SET slowlog-max-len 1000000");
    let long = format!("EXISTS{}", format!(" {}", "k".repeat(128)).repeat(31));
    crate::pipeline(&mut resp, 5000, |_| long.clone());
    let len: usize = resp.say("SLOWLOG LEN").parse().unwrap();
    assert!((3000..(16 << 20) / (31 * 128)).contains(&len), "{len}");

    resp.say("CONFIG SET slowlog-log-slower-than -1");
    assert_eq!([resp.say("SLOWLOG RESET"), resp.say("SLOWLOG LEN")], ["OK", "0"]);
}

#[cfg(feature = "scripts")]
#[test]
fn a_long_script_is_a_spike_and_its_commands_are_counted() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let script = "local function now() local t = redis.call('time') return t[1] * 1e6 + t[2] end \
        local start = now() redis.call('incr', 'n') while now() < start + 30000 do end";
    resp.call(&["EVAL", script, "0"]);
    assert_eq!(resp.say("LATENCY LATEST"), "[]");
    assert!(slow_commands(&mut resp).iter().any(|words| words.starts_with("[EVAL")));
    resp.say("CONFIG SET latency-monitor-threshold 20");
    resp.call(&["EVAL", script, "0"]);
    let latest = resp.call(&["LATENCY", "LATEST"]).items().remove(0).items();
    assert_eq!(latest[0].to_string(), "command");
    assert!(latest[3].to_string().parse::<u64>().unwrap() >= 30);
    assert!(resp.say("LATENCY HISTORY command").contains(&format!("[{} ", latest[1])));
    resp.say("CONFIG SET latency-monitor-threshold 0");
    let replies = ["LATENCY RESET other", "LATENCY RESET", "LATENCY LATEST"].map(|it| resp.say(it));
    assert_eq!(replies, ["0", "1", "[]"]);
    assert!(info(&mut resp, "cmdstat_incr").starts_with("calls=2,"));
    assert_eq!(info(&mut resp, "number_of_cached_scripts"), "1");
    resp.say("CONFIG SET lua-time-limit 70");
    assert_eq!(resp.say("CONFIG GET busy-*"), "[busy-reply-threshold 70]");
}

#[test]
fn settings_change_together_or_not_at_all() {
    let daemon = Daemon::start_with_resp(&["--max-memory", "16MiB"]);
    let mut resp = daemon.resp();
    let before = resp.say("CONFIG GET *");
    for bad in ["maxmemory 17mb", "maxmemory 1", "maxmemory 99999999999999gb", "save 1", "nosuch 1"]
    {
        let reply =
            resp.say(&format!("CONFIG SET slowlog-max-len 1 maxmemory-policy noeviction {bad}"));
        assert!(reply.starts_with("-ERR") && reply.contains(&bad[..4]), "{reply}");
        assert_eq!(resp.say("CONFIG GET *"), before);
    }
    assert_eq!(resp.say("CONFIG SET maxmemory 2MB maxmemory-policy noeviction"), "OK");
    assert_eq!(
        resp.say("CONFIG GET maxmemory*"),
        "[maxmemory 2097152 maxmemory-policy noeviction]"
    );
    let value = "v".repeat(100_000);
    let mut set = |key: usize| resp.say(&format!("SET {key} {value}"));
    assert!((0..30).any(|key| set(key).starts_with("-OOM")));
    assert_eq!(resp.say("CONFIG SET maxmemory 0"), "OK");
    assert_eq!(info(&mut resp, "maxmemory"), (16 << 20).to_string());
    assert_eq!(resp.say(&format!("SET more {value}")), "OK");
}
