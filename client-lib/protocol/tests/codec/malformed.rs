//! Bytes that are not what they should be.

use localcached_protocol::names::KeyRule;
use localcached_protocol::reply::{Entry, Push, Stats};
use localcached_protocol::{Request, Status, frame};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::support::{bytes, encoded, every_request, hex, parts, seeded, set};

fn status_of(contents: &[u8]) -> Status {
    Request::decode(contents).map_or_else(|fault| fault.status, |_| Status::OK)
}

/// The bytes are refused with a status that a decoder may give, or mean something that survives.
fn assert_refused_or_stable(contents: &[u8]) {
    match Request::decode(contents) {
        Ok(request) => {
            assert_eq!(Request::decode(&encoded(&request)[frame::LENGTH_BYTES..]), Ok(request));
        }
        Err(fault) => {
            let refusals = [Status::BAD_PAYLOAD, Status::UNSUPPORTED_FORMAT, Status::TOO_LARGE];
            assert!(refusals.contains(&fault.status) && !fault.message.is_empty());
        }
    }
}

#[test]
fn each_malformed_request_gets_its_specified_status() {
    for (contents, status) in [
        ("", Status::BAD_PAYLOAD),
        ("ff", Status::BAD_PAYLOAD),
        ("02 0100 ff", Status::BAD_PAYLOAD),
        ("20 0100 ff", Status::BAD_PAYLOAD),
        ("01 01 00 0100 ff 01000000 30 0000000000000000", Status::BAD_PAYLOAD),
        ("01 01 00 0100 6b 00000000 0000000000000000", Status::BAD_PAYLOAD),
        ("01 01 00 0100 6b ffffffff 30 0000000000000000", Status::BAD_PAYLOAD),
        ("01 00 00 0100 6b 01000000 30 0000000000000000", Status::UNSUPPORTED_FORMAT),
        ("01 03 00 0100 6b 01000000 30 0000000000000000", Status::UNSUPPORTED_FORMAT),
        ("41 03 00 0100 6b 01000000 30 0000000000000000 00", Status::UNSUPPORTED_FORMAT),
        ("41 00 00 0100 6b 01000000 30 0000000000000000 03", Status::BAD_PAYLOAD),
        ("42 02 0100 6b", Status::BAD_PAYLOAD),
        ("45 0104", Status::TOO_LARGE),
    ] {
        assert_eq!(status_of(&hex(contents)), status, "{contents}");
    }
}

#[test]
fn set_ignores_the_flags_that_it_does_not_know() {
    let contents = hex("01 01 fe 0100 6b 01000000 30 0000000000000000");
    assert_eq!(Request::decode(&contents), Ok(Request::Set(set(b"k", b"0"))));
}

#[test]
fn an_unknown_push_is_passed_over() {
    assert_eq!(Push::decode(&hex("7f 0102")), Ok(None));
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn a_request_cut_short_or_run_on_is_a_bad_payload(parts in parts(), extra in any::<u8>()) {
        // STATS means something with a payload and without.
        let mut requests = every_request(&parts);
        requests.retain(|request| !matches!(request, Request::Stats | Request::Report));
        for request in requests {
            let mut contents = encoded(&request).split_off(frame::LENGTH_BYTES);
            for len in 0..contents.len() {
                prop_assert_eq!(status_of(&contents[..len]), Status::BAD_PAYLOAD);
            }
            contents.push(extra);
            prop_assert_eq!(status_of(&contents), Status::BAD_PAYLOAD);
        }
    }

    #[test]
    fn a_damaged_request_is_refused_or_stable(
        parts in parts(),
        damage in prop::collection::vec(any::<(Index, u8)>(), 1..4),
    ) {
        for request in every_request(&parts) {
            let mut contents = encoded(&request).split_off(frame::LENGTH_BYTES);
            for (at, byte) in &damage {
                *at.get_mut(&mut contents) = *byte;
            }
            assert_refused_or_stable(&contents);
        }
    }

    #[test]
    fn arbitrary_bytes_after_any_opcode_are_refused_or_stable(
        payload in prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..40),
    ) {
        (0..=255).for_each(|opcode| assert_refused_or_stable(&[&[opcode], &payload[..]].concat()));
    }

    #[test]
    fn arbitrary_bytes_as_a_reply_decode_or_are_a_bad_payload(
        payload in prop_oneof![bytes(0..90), prop::collection::vec(0..2u8, 0..90)],
    ) {
        let faults =
            [Entry::decode(&payload).err(), Stats::decode(&payload).err(), Push::decode(&payload).err()];
        prop_assert!(faults.iter().flatten().all(|fault| fault.status == Status::BAD_PAYLOAD));
    }

    #[test]
    fn the_table_of_arbitrary_bytes_is_a_prefix_of_them(
        key in prop::collection::vec(prop::sample::select(&b"::ab*\xff"[..]), 0..10),
    ) {
        for rule in [KeyRule::Strict, KeyRule::Env] {
            let table = rule.table_of(&key).map(|table| format!("{table}:"));
            prop_assert_eq!(rule.allows(&key), table.is_some());
            prop_assert!(table.is_none_or(|table| key.starts_with(table.as_bytes())));
        }
    }
}
