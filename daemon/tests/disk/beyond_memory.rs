//! Entries that are only on the disk.

use std::collections::BTreeSet;

use localcached_client::{Format, SetOptions};
use nix::sys::signal::Signal::SIGTERM;

use crate::common::{Data, MODES, expect, fill, noise, restart, settle};
use crate::support::wait_until;

#[test]
fn ten_times_the_memory_is_all_read_back() {
    const KEYS: usize = 10 * (4 << 20) / VALUE_BYTES;
    const VALUE_BYTES: usize = 4096;
    for mode in MODES {
        let data = Data::new();
        let mut daemon =
            data.start(&[mode, ["--max-memory", "4MiB"], ["--disk-memory", "8MiB"]].concat());
        fill(&mut daemon.resp(), KEYS, VALUE_BYTES, &[]);
        for _ in 0..2 {
            let client = daemon.client();
            for number in 0..KEYS {
                let value = client.get(number.to_string()).unwrap().expect("no false miss");
                assert!(*value == noise(number, VALUE_BYTES));
            }
            assert_eq!(daemon.number("/keys"), KEYS as u64);
            assert!(daemon.number("/disk/keys_in_memory") <= KEYS as u64 / 10);
            restart(&mut daemon, SIGTERM);
        }
    }
}

#[test]
fn peek_stays_in_memory_and_get_promotes() {
    let data = Data::new();
    let daemon = data.start(&["--max-keys", "10"]);
    fill(&mut daemon.resp(), 100, 10, &[]);
    settle(&daemon);
    let client = daemon.client();
    let mut keys = (0..100).map(|number| number.to_string());
    let evicted = keys.find(|key| client.peek(key).unwrap().is_none()).unwrap();
    assert_eq!(daemon.number("/disk/loads"), 0);
    assert!(client.get(&evicted).unwrap().is_some() && client.peek(&evicted).unwrap().is_some());
    assert_eq!(daemon.number("/disk/loads_found"), 1);
}

#[test]
fn the_filter_answers_most_absent_keys() {
    let data = Data::new();
    let mut daemon = data.start(&["--max-keys", "10"]);
    fill(&mut daemon.resp(), 20_000, 1, &[]);
    for _ in 0..2 {
        let client = daemon.client();
        let absent: Vec<_> = (0..1000).map(|number| format!("absent {number}")).collect();
        wait_until("the filter is built", || {
            let before = daemon.number("/disk/loads");
            assert!(client.get_many(&absent).unwrap().iter().all(Option::is_none));
            daemon.number("/disk/loads") - before < 30
        });
        assert!(daemon.number("/disk/filter_bytes") < 1 << 20);
        restart(&mut daemon, SIGTERM);
    }
}

#[test]
fn counts_scans_searches_conditions_and_hashes_cover_the_disk() {
    let data = Data::new();
    let daemon = data.start(&["--max-keys", "2"]);
    let resp = &mut daemon.resp();
    expect(resp, &[(r#"JSET doc {"n":7}"#, "OK"), ("HSET hash a 1 b 2", "2"), ("SET n 1", "OK")]);
    fill(resp, 3000, 1, &[]);
    assert_eq!(resp.say("DBSIZE"), "3003");
    let (mut keys, mut cursor) = (BTreeSet::new(), "0".to_owned());
    loop {
        let mut page = resp.call(&["SCAN", &cursor, "COUNT", "100"]).items();
        page.pop().unwrap().items().into_iter().for_each(|key| assert!(keys.insert(key)));
        cursor = page[0].to_string();
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(keys.len(), 3003);
    assert_eq!(resp.call(&["JSEARCH", "$.n = 7"]).to_string(), r#"[[doc {"n":7}]]"#);
    let stored = daemon.client().set_if_absent("5", "x", Format::Raw, SetOptions::new());
    assert_eq!(stored.unwrap(), None);
    expect(
        resp,
        &[
            ("SET 6 x NX", "nil"),
            ("SET 7 x XX", "OK"),
            ("INCR n", "2"),
            ("HSET hash b 3 c 4", "1"),
            ("HMGET hash a b c", "[1 3 4]"),
            ("DEL 8 9 absent", "2"),
            ("DBSIZE", "3001"),
        ],
    );
}
