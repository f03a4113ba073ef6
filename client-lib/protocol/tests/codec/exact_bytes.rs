//! The bytes that version 1 of the protocol fixes.

use localcached_protocol::reply::{Entry, INVALIDATE, Push, Stats, TABLE_CHANGED};
use localcached_protocol::request::{Put, format};
use localcached_protocol::{Request, Status, frame};

use crate::support::{encoded, hex, set};

#[test]
fn requests_have_their_specified_bytes() {
    let quiet =
        Put { format: format::MESSAGE_PACK, quiet: true, ttl_ms: 258, ..set(b"k", b"\xc0") };
    for (request, bytes) in [
        (
            Request::Set(set(b"a:b:c", b"{}")),
            "18000000 01 01 00 0500 613a623a63 02000000 7b7d 0000000000000000",
        ),
        (Request::Set(quiet), "13000000 01 02 01 0100 6b 01000000 c0 0201000000000000"),
        (Request::Get("a:b:c"), "08000000 02 0500 613a623a63"),
        (Request::Del("a:b:c"), "08000000 03 0500 613a623a63"),
        (Request::Ping, "01000000 04"),
        (Request::Stats, "01000000 05"),
        (Request::Subscribe("t:a:b"), "08000000 20 0500 743a613a62"),
        (Request::Unsubscribe("t:a:b"), "08000000 21 0500 743a613a62"),
    ] {
        assert_eq!(encoded(&request), hex(bytes));
        assert_eq!(Request::decode(&hex(bytes)[frame::LENGTH_BYTES..]), Ok(request));
    }
}

#[test]
fn replies_have_their_specified_bytes() {
    let mut out = Vec::new();
    frame::write(&mut out, Status::OK.0, |_| {});
    assert_eq!(out, hex("01000000 00"));

    out.clear();
    let entry = Entry { format: format::JSON, stale: false, version: 9, ttl_ms: 0, value: b"{}" };
    frame::write(&mut out, Status::OK.0, |out| entry.append_for_get(out));
    assert_eq!(out, hex("10000000 00 01 02000000 7b7d 0000000000000000"));
}

#[test]
fn pushes_have_their_specified_bytes() {
    let event = |kind| Push::Event { kind, topic: "t:a:b", key: b"a:b:c", unix_ms: 258 };
    for (push, bytes) in [
        (
            event(TABLE_CHANGED),
            "19000000 80 00 02 0500 743a613a62 0500 613a623a63 0201000000000000",
        ),
        (event(INVALIDATE), "19000000 80 00 01 0500 743a613a62 0500 613a623a63 0201000000000000"),
        (Push::Lagged, "02000000 80 15"),
        (Push::LeaseEnded, "02000000 80 04"),
    ] {
        let mut out = Vec::new();
        push.encode(&mut out);
        assert_eq!(out, hex(bytes));
    }
}

#[test]
fn stats_take_69_bytes_in_their_specified_order() {
    let stats = Stats {
        uptime_ms: 1,
        keys_count: 2,
        approx_mem_bytes: 3,
        evictions_total: 4,
        pubsub_topics: 5,
        events_published_total: 6,
        events_lagged_total: 7,
        invalid_key_total: 8,
        mem_pressure_bp: 8500,
    };
    let mut out = Vec::new();
    stats.append(&mut out);
    let counts = (1..=8).flat_map(u64::to_le_bytes).collect();
    assert_eq!(out, [hex("01"), counts, hex("3421 0000")].concat());
    assert_eq!(out.len(), 69);
}

#[test]
fn statuses_have_their_specified_codes() {
    assert_eq!([Status::OK.0, Status::NOT_FOUND.0], [0x00, 0x01]);
    let errors = [
        Status::BAD_PAYLOAD,
        Status::UNSUPPORTED_FORMAT,
        Status::TOO_LARGE,
        Status::INTERNAL,
        Status::UNAUTHORIZED,
        Status::LAGGED,
        Status::INVALID_KEY_FORMAT,
    ];
    assert_eq!(errors, [0x10, 0x11, 0x12, 0x13, 0x14, 0x15, 0x16].map(Status));
}
