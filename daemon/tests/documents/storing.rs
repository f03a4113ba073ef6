//! JSET and JGET.

use crate::refused;
use crate::support::{Daemon, Reply, Resp};

fn ttl(resp: &mut Resp) -> i64 {
    resp.say("TTL k").parse().unwrap()
}

#[test]
fn a_document_is_read_whole_or_in_part() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let document = r#"{ "z": 1.10, "list": [1E5, null, -0] }"#;
    assert_eq!(resp.call(&["JSET", "k", document]), Reply::Status("OK".into()));
    for command in ["JGET k", "JGET k $", "GET k"] {
        assert_eq!(resp.say(command), document);
    }
    assert_eq!(resp.call(&["JGET", "k", "$.list[1]"]), Reply::Bulk(b"null".into()));
    assert_eq!(resp.say("JGET k $.list[?@>=0]"), "[1E5,-0]");
    assert_eq!(resp.say("JGET k $..none"), "[]");
    assert_eq!(resp.call(&["JGET", "k", "$.none"]), Reply::Null('$'));
    assert_eq!(resp.call(&["JGET", "none", "$..z"]), Reply::Null('$'));
}

#[test]
fn an_edit_makes_what_is_missing_and_keeps_the_rest() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for edit in ["1e400 $.z.y", "[1,2] $.a", "0.50 $.a[*]"] {
        assert_eq!(resp.say(&format!("JSET k {edit}")), "OK");
    }
    assert_eq!(resp.say("GET k"), r#"{"z":{"y":1e400},"a":[0.50,0.50]}"#);
}

#[test]
fn the_root_drops_a_ttl_and_another_path_keeps_it() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for (command, expected) in [
        ("JSET k {} 1000", 1..=1000),
        ("JSET k 1 $.a", 1..=1000),
        ("JSET k 2 $.a 5000", 1001..=5000),
        ("JSET k {}", -1..=-1),
        ("JSET k {} $ 1000", 1..=1000),
        ("JSET k {} $", -1..=-1),
    ] {
        assert_eq!(resp.say(command), "OK");
        assert!(expected.contains(&ttl(&mut resp)), "{command}");
    }
}

#[test]
fn any_string_that_is_json_is_a_document_and_nothing_else_is() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    assert_eq!(resp.say(r#"SET plain {"a":1}"#), "OK");
    assert_eq!(resp.say("JSET plain 2 $.b"), "OK");
    assert_eq!(resp.say("JGET plain $.*"), "[1,2]");

    assert_eq!(resp.say("SET text {oops"), "OK");
    assert_eq!(resp.say("HSET hash a 1"), "1");
    for (key, words) in [("text", "not JSON"), ("hash", "-WRONGTYPE")] {
        refused(&mut resp, &format!("JGET {key}"), words);
        refused(&mut resp, &format!("JSET {key} 1 $.a"), words);
        assert_eq!(resp.say(&format!("JSET {key} 1")), "OK");
        assert_eq!(resp.say(&format!("JGET {key}")), "1");
    }
}

#[test]
fn a_refused_write_changes_nothing() {
    let daemon = Daemon::start_with_resp(&["--max-frame", "1MiB"]);
    let mut resp = daemon.resp();
    let document = format!(r#"{{"a":[0{}]}}"#, ",0".repeat(2000));
    assert_eq!(resp.say(&format!("JSET k {document}")), "OK");
    for (rest, words) in [
        ("{oops", "invalid JSON at offset 1"),
        ("1 a.b", "starts with '$'"),
        ("1 $.a[", "invalid path at offset 4"),
        ("1 $.a[2001] 60", "outside the array"),
        ("1 $.a[0].b", "not an object"),
        ("1 $..none", "matches nothing"),
        ("1 $.a 0", "invalid expire time"),
        ("1 -5", "invalid expire time"),
        ("1 $.a soon", "not an integer"),
        ("1 $.a 60 NX", "wrong number of arguments"),
        ("1 $.a[?count($.a.*)==0]", "too costly"),
        (&"[".repeat(100_000), "127 deep"),
        (&format!("1 ${}", "[?@".repeat(10_000)), "bytes in a path"),
        (&format!("{document} $.a[*]"), "larger than 1048576 bytes"),
    ] {
        refused(&mut resp, &format!("JSET k {rest}"), words);
        assert_eq!((resp.say("GET k"), ttl(&mut resp)), (document.clone(), -1));
    }
    refused(&mut resp, "JSET new 1 $.a[0]", "no array");
    assert_eq!(resp.say("EXISTS new"), "0");
}

#[test]
fn edits_can_be_part_of_a_transaction() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    assert_eq!(resp.say("MULTI"), "OK");
    for command in ["JSET k {}", "JSET k 1 $.a", "JGET k"] {
        assert_eq!(resp.say(command), "QUEUED");
    }
    assert_eq!(resp.say("EXEC"), r#"[OK OK {"a":1}]"#);
}
