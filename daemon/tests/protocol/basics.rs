//! SET, GET, DEL, PING and STATS when all goes well.

use std::io::Read;

use crate::bytes::*;
use crate::support::{Daemon, Raw, binary, frame, set_frame, str_frame, wait_until, write_meminfo};

#[track_caller]
fn expect_bytes(raw: &mut Raw, expected: &str) {
    let mut received = vec![0; hex(expected).len()];
    raw.0.read_exact(&mut received).unwrap();
    assert_eq!(received, hex(expected));
}

#[test]
fn the_documented_example_holds_byte_for_byte() {
    let daemon = Daemon::start(&[]);
    let (mut raw, mut subscriber) = (daemon.raw(), daemon.raw());
    assert_eq!(subscriber.call(&str_frame(0x20, "t:a:b")), DONE);
    let unix_ms = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let before = unix_ms();

    raw.send(&hex("18000000 01 01 00 0500 613a623a63 02000000 7b7d 0000000000000000"));
    expect_bytes(&mut raw, "01000000 00");
    expect_bytes(&mut subscriber, "19000000 80 00 02 0500 743a613a62 0500 613a623a63");
    let mut time = [0; 8];
    subscriber.0.read_exact(&mut time).unwrap();
    assert!((before..=unix_ms()).contains(&u64::from_le_bytes(time)));

    raw.send(&hex("08000000 02 0500 613a623a63"));
    expect_bytes(&mut raw, "10000000 00 01 02000000 7b7d 0000000000000000");
}

#[test]
fn a_value_is_stored_unread_replaced_and_deleted() {
    let daemon = Daemon::start(&[]);
    let mut raw = daemon.raw();
    assert_eq!(raw.call(PING), DONE);
    assert_eq!(raw.call(&get("a:b:c")), MISSING);
    for (format, value) in [(1, &b"not json \xff"[..]), (2, b"\xc1")] {
        assert_eq!(raw.call(&set_frame(format, 0, "a:b:c", value, 0)), DONE);
        assert_eq!(raw.call(&get("a:b:c")), found(format, value));
    }
    assert_eq!(raw.call(&del("a:b:c")), DONE);
    assert_eq!(raw.call(&del("a:b:c")), MISSING);
    assert_eq!(raw.call(&get("a:b:c")), MISSING);
}

#[test]
fn the_time_left_is_never_zero_before_the_entry_expires() {
    let daemon = Daemon::start(&[]);
    let mut raw = daemon.raw();
    assert_eq!(raw.call(&set_frame(1, 0, "a:b:c", b"1", 30)), DONE);
    // No pause, so that the last millisecond is seen too.
    while let (OK, payload) = raw.call(&get("a:b:c")) {
        assert!((1..=30).contains(&u64_at(&payload, 6)));
    }
    assert_eq!(raw.call(&del("a:b:c")), MISSING);
}

#[test]
fn a_huge_time_to_live_saturates_and_a_zero_one_clears_the_deadline() {
    const CENTURY_MS: u64 = 100 * 365 * 86_400_000;
    let daemon = Daemon::start(&[]);
    let mut raw = daemon.raw();
    for ttl_ms in [u64::MAX, 1 << 63, u64::MAX / 1000 + 1, 1 << 54] {
        assert_eq!(raw.call(&set_frame(1, 0, "a:b:c", b"1", ttl_ms)), DONE);
        assert!(ttl_of(&mut raw, "a:b:c") > CENTURY_MS, "{ttl_ms}");
    }
    assert_eq!(raw.call(&set("a:b:c", b"1")), DONE);
    assert_eq!(ttl_of(&mut raw, "a:b:c"), 0);
}

#[test]
fn stats_are_69_bytes_with_each_count_in_its_place() {
    let mut daemon = Daemon::prepare(binary(), &["--max-keys", "5"]);
    write_meminfo(&daemon.meminfo(), 8 << 30, 6 << 30);
    daemon.launch();
    let (mut raw, mut subscriber) = (daemon.raw(), daemon.raw());
    for topic in ["t:x:y", "t:x:*", "r:*"] {
        assert_eq!(subscriber.call(&str_frame(0x20, topic)), DONE);
    }
    for number in 0..7 {
        assert_eq!(raw.call(&set(format!("a:b:{number}"), &[b'1'; 10_000])), DONE);
    }
    assert_eq!(raw.call(&get("bad")).0, INVALID_KEY);
    let stats = frame(0x05, &[]);
    wait_until("the pressure is read", || raw.call(&stats).1[65..67] == 2500u16.to_le_bytes());

    let (status, payload) = raw.call(&stats);
    assert_eq!((status, payload.len(), payload[0], &payload[67..]), (OK, 69, 1, &[0, 0][..]));
    let counts = [
        Stat::Keys,
        Stat::Evictions,
        Stat::Topics,
        Stat::Published,
        Stat::Lagged,
        Stat::InvalidKeys,
    ];
    assert_eq!(counts.map(|count| stat(&mut raw, count)), [5, 2, 3, 7, 0, 1]);
    assert!((50_000..16 << 20).contains(&stat(&mut raw, Stat::Memory)));
    let uptime = stat(&mut raw, Stat::Uptime);
    wait_until("the uptime grows", || stat(&mut raw, Stat::Uptime) > uptime);
}

#[test]
fn stats_with_any_payload_give_the_extended_report() {
    let daemon = Daemon::start(&[]);
    for payload in [&[0][..], &[1], b"anything"] {
        let (status, report) = daemon.raw().call(&frame(0x05, payload));
        assert_eq!(status, OK);
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&report).unwrap()["keys"], 0);
    }
}
