//! JSEARCH.

use std::collections::BTreeSet;

use crate::refused;
use crate::support::{Daemon, Resp, wait_until};

/// The keys that a search finds, in order.
fn keys(resp: &mut Resp, command: &[&str]) -> Vec<String> {
    let pairs = resp.call(command).items();
    let mut keys: Vec<_> = pairs.into_iter().map(|pair| pair.items()[0].to_string()).collect();
    keys.sort();
    keys
}

#[test]
fn a_search_gives_the_keys_and_documents_that_satisfy_every_condition() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let ann = r#"{"age":30.0,"roles":["admin"],"home":{"city":"New York"}}"#;
    assert_eq!(resp.call(&["JSET", "ann", ann]).to_string(), "OK");
    assert_eq!(resp.say(r#"JSET bob {"age":20,"roles":["admin"]}"#), "OK");
    assert_eq!(resp.say(r#"SET csv {"age":"100","zip":"01234"}"#), "OK");
    assert_eq!(resp.say(r#"SET text {"age":30"#), "OK");
    assert_eq!(resp.say("HSET hash age 30"), "1");

    let found = resp.call(&["JSEARCH", "$.age>25,$.roles CONTAINS admin"]);
    assert_eq!(found.to_string(), format!("[[ann {ann}]]"));
    assert_eq!(keys(&mut resp, &["JSEARCH", "$.age > 25"]), ["ann", "csv"]);
    assert_eq!(keys(&mut resp, &["JSEARCH", "$.home.city like New %"]), ["ann"]);
    assert_eq!(keys(&mut resp, &["JSEARCH", "$.zip=01234"]), ["csv"]);
    assert_eq!(resp.say("JSEARCH $.none!=1"), "[]");
}

#[test]
fn a_search_sees_only_the_selected_region() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for command in ["JSET outside 1", "SELECT 1"] {
        assert_eq!(resp.say(command), "OK");
    }
    assert_eq!(resp.say("JSEARCH $=1"), "[]");
    assert_eq!(resp.say("JSET inside 1"), "OK");
    assert_eq!(resp.say("JSEARCH $=1"), "[[inside 1]]");
}

#[test]
fn a_search_stops_at_its_limit_and_misses_nothing_below_it() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let pairs = (0..12_000).flat_map(|n| [n.to_string(), format!(r#"{{"n":{n}}}"#)]);
    let mset: Vec<_> = ["MSET".to_owned()].into_iter().chain(pairs).collect();
    assert_eq!(resp.call(&mset).to_string(), "OK");
    for (command, expected) in [
        ("JSEARCH $.n>=0", 100),
        ("JSEARCH $.n>=0 limit 1", 1),
        ("JSEARCH $.n>=0 LIMIT 10000", 10_000),
        ("JSEARCH $.n<9999 LIMIT 10000", 9999),
    ] {
        let found = keys(&mut resp, &command.split(' ').collect::<Vec<_>>());
        assert_eq!((found.len(), BTreeSet::from_iter(found).len()), (expected, expected));
    }
}

#[test]
fn a_bad_search_gets_one_error() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    refused(&mut resp, "JSEARCH $.a", "invalid condition at offset 3");
    refused(&mut resp, "JSEARCH $.a CONTAINS b", "one argument");
    for limit in ["0", "-1", "10001"] {
        refused(&mut resp, &format!("JSEARCH $.a=1 LIMIT {limit}"), "from 1 to 10000");
    }
    assert_eq!(resp.say("MULTI"), "OK");
    refused(&mut resp, "JSEARCH $.a=1", "transaction");
    refused(&mut resp, "EXEC", "EXECABORT");
    assert_eq!(resp.say("PING"), "PONG");
}

#[test]
fn a_search_fails_rather_than_leave_out_a_costly_document() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    assert_eq!(resp.say(&format!("JSET k [0{}]", ",0".repeat(2000))), "OK");
    refused(&mut resp, "JSEARCH $[?count($.*)==0]=0", "too costly");
}

/// With one document, the pauses between a search's pages could let only a few requests in.
#[test]
fn others_are_answered_while_a_search_works_on_one_document() {
    const ANSWERS: usize = 50;
    let daemon = Daemon::start_with_resp(&[]);
    let (mut searcher, mut other) = (daemon.resp(), daemon.resp());
    assert_eq!(searcher.say(&format!("JSET long [0{},7]", ",0".repeat(3 << 20))), "OK");
    let commands: [&[&str]; 3] =
        [&["SET", "state", "searching"], &["JSEARCH", "$[*]>7.5"], &["SET", "state", "done"]];

    // A busy machine may keep this thread from running for a whole search, so it can try again.
    wait_until("many requests are answered within one search", || {
        other.say("DEL state");
        searcher.send_bytes(&commands.map(Resp::encode).concat());
        let states = std::iter::repeat_with(|| other.say("GET state"));
        let during = states.take_while(|state| state != "done").filter(|state| state != "nil");
        let answers = during.count();
        assert_eq!([(); 3].map(|()| searcher.receive().to_string()), ["OK", "[]", "OK"]);
        answers >= ANSWERS
    });
}
