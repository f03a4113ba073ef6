//! `--text`.

use crate::support::{Daemon, Resp};

fn start() -> (Daemon, Resp) {
    let daemon = Daemon::start(&["--text", "0", "--no-auth"]);
    let peer = Resp::connect(&daemon.address("text"));
    (daemon, peer)
}

#[track_caller]
fn ask(peer: &mut Resp, line: &str) -> String {
    peer.send_bytes(format!("{line}\n").as_bytes());
    peer.line().unwrap().strip_suffix('\n').unwrap().to_owned()
}

#[test]
fn each_line_gets_one_line_in_any_letter_case() {
    let (daemon, mut peer) = start();
    for (line, reply) in [
        ("SET a 1", "OK"),
        ("set b {\"c\":\"it's\"} ex 5000", "OK"),
        ("  Get\tb ", "{\"c\":\"it's\"}"),
        ("MGET a none a", "1 (nil) 1"),
        ("GET a\r", "1\r"),
        ("\nDEL a", "OK"),
        ("DEL a", "OK"),
        ("GET a", "(nil)"),
        ("compact", "OK"),
        ("SET a 1 EX 0", "ERROR: EX takes a whole number of seconds, 1 or more"),
    ] {
        assert_eq!(ask(&mut peer, line), reply, "{line}");
    }
    for line in
        ["PING", "GET", "GET a b", "SET a", "SET a two words", "SET a 1 NX 5", "MGET", "\u{fffd}"]
    {
        assert_eq!(ask(&mut peer, line), "ERROR: Unknown command", "{line}");
    }
    assert!(daemon.client().get("b").unwrap().unwrap().deadline().is_some());
    assert_eq!(daemon.number("/keys"), 1);
}

#[test]
fn a_request_that_starts_with_a_star_is_resp() {
    let (_daemon, mut peer) = start();
    assert_eq!(ask(&mut peer, "SET n 1"), "OK");
    assert_eq!(peer.say("INCR n"), "2");
    assert_eq!(ask(&mut peer, "GET n"), "2");
}

#[test]
fn a_stored_line_end_forges_no_reply_and_can_be_typed_back() {
    let (_daemon, mut peer) = start();
    for value in
        [&b"a\nOK"[..], b"a\rb", b"\x1b[2J\"\\", b"\xff'", b"(nil)", "a\u{2028}b".as_bytes()]
    {
        peer.call(&[b"SET", &b"k"[..], value]);
        let shown = ask(&mut peer, "GET k");
        assert!(
            shown.starts_with('"') && shown.bytes().all(|byte| (b' '..=b'~').contains(&byte)),
            "{shown}"
        );
        assert_eq!(ask(&mut peer, "MGET k k"), format!("{shown} {shown}"));
        assert_eq!(ask(&mut peer, &format!("SET copy {shown}")), "OK");
        assert_eq!(peer.call(&["GET", "copy"]), crate::support::Reply::Bulk(value.to_vec()));
    }
}

#[test]
fn stats_is_one_line_of_json_that_adds_up() {
    let (_daemon, mut peer) = start();
    for line in ["SET a 1", "GET a", "MGET a a b"] {
        ask(&mut peer, line);
    }
    let stats: serde_json::Value = serde_json::from_str(&ask(&mut peer, "STATS")).unwrap();
    let number = |name: &str| stats[name].as_f64().unwrap();
    let counts = ["cache_hits", "cache_misses", "total_requests", "hit_rate", "batch_avg_size"];
    assert_eq!(counts.map(number), [3.0, 1.0, 3.0, 0.75, 1.0]);
    let [p50, p95, p99] = ["p50", "p95", "p99"].map(|name| number(&format!("{name}_latency_us")));
    assert!(0.0 < number("avg_latency_us") && 0.0 < p50 && p50 <= p95 && p95 <= p99);
    assert_eq!(stats["p50_less_than_1ms"], p50 < 1000.0);
    let buckets = ["<1ms", "<5ms", "<10ms", "<50ms", "<100ms", ">=100ms"];
    let buckets = buckets.map(|name| stats["histogram"][name].as_f64().unwrap());
    assert_eq!([buckets.iter().sum(), buckets[4] + buckets[5]], [3.0, number("p99_tail_events")]);
}
