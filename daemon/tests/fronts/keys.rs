//! One cache behind every front, and what only a full or growing one shows.

use std::collections::HashSet;

use localcached_client::Format;

use crate::pipeline;
use crate::support::{Daemon, Reply, Resp, str_frame};

#[test]
fn any_bytes_are_a_key_or_a_value_for_every_reader() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, client) = (daemon.resp(), daemon.client());
    for bytes in [&b""[..], b"\0\xff\r\n", &[b'k'; 65_535]] {
        assert_eq!(resp.call(&[b"SET", bytes, bytes]).to_string(), "OK");
        let read = client.get(bytes).unwrap().unwrap();
        assert!(read.is_borrowed() && *read == *bytes && read.metadata().format() == Format::Raw);
    }
    client.set("a:b:c", "41", Format::Json).unwrap();
    assert_eq!(resp.say("INCR a:b:c"), "42");
}

#[test]
fn get_answers_format_zero_for_raw_bytes_and_refuses_a_hash() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, mut raw) = (daemon.resp(), daemon.raw());
    resp.say("SET a:b:raw v");
    resp.say("HSET a:b:hash f v");
    assert_eq!(
        raw.call(&str_frame(0x02, "a:b:raw")),
        (0, [&[0, 1, 0, 0, 0, b'v'][..], &[0; 8]].concat())
    );
    assert_eq!(raw.call(&str_frame(0x02, "a:b:hash")).0, 0x11);
    assert_eq!(raw.call(&str_frame(0x03, "a:b:hash")).0, 0);
}

/// Scans to the end, calling `between` after each step.
fn scan(resp: &mut Resp, command: &str, mut between: impl FnMut(&mut Resp, usize)) -> Vec<String> {
    let (mut cursor, mut found) = ("0".to_owned(), Vec::new());
    for step in 0.. {
        let [next, items] = resp
            .call(&format!("{command} {cursor} COUNT 50").split(' ').collect::<Vec<_>>())
            .items()
            .try_into()
            .unwrap();
        found.extend(items.items().iter().map(Reply::to_string));
        cursor = next.to_string();
        if cursor == "0" {
            break;
        }
        between(resp, step);
    }
    found
}

#[test]
fn scans_meet_once_all_that_stays_while_the_rest_grows_and_shrinks() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for (command, add, remove) in [("SCAN", "SET", "DEL"), ("HSCAN h", "HSET h", "HDEL h")] {
        pipeline(&mut resp, 2000, |at| format!("{add} stays{at} v"));
        let found = scan(&mut resp, command, |resp, step| match step {
            5 => pipeline(resp, 50_000, |at| format!("{add} passing{at} v")),
            50 => pipeline(resp, 50_000, |at| format!("{remove} passing{at}")),
            _ => {}
        });
        let stayed: Vec<_> = found.iter().filter(|name| name.starts_with("stays")).collect();
        assert_eq!([stayed.len(), HashSet::<&&String>::from_iter(&stayed).len()], [2000, 2000]);
    }
    assert!(daemon.number("/index/resizes") > 8);
}

#[test]
fn a_hash_is_evicted_whole() {
    let daemon = Daemon::start_with_resp(&["--max-memory", "2MiB"]);
    let mut resp = daemon.resp();
    let fields = (0..1000).map(|at| format!(" field{at} {at:0>50}")).collect::<String>();
    for hash in 0..100 {
        assert_eq!(resp.say(&format!("HSET {hash}{fields}")), "1000");
    }
    let lens: HashSet<_> =
        (0..100).map(|hash| resp.call(&["HVALS", &hash.to_string()]).items().len()).collect();
    assert_eq!(lens, HashSet::from([0, 1000]));
    assert!(daemon.number("/memory/used_bytes") <= 2 << 20);
}

#[test]
fn a_watched_key_that_is_evicted_or_written_by_another_front_aborts_the_transaction() {
    let daemon = Daemon::start_with_resp(&["--max-keys", "1"]);
    let (mut resp, client) = (daemon.resp(), daemon.client());
    for other in ["a:b:watched", "a:b:evicts"] {
        resp.say("SET a:b:watched 1");
        resp.say("WATCH a:b:watched");
        client.set(other, "1", Format::Json).unwrap();
        assert_eq!(
            [resp.say("MULTI"), resp.say("PING"), resp.say("EXEC")],
            ["OK", "QUEUED", "nil"]
        );
    }
}
