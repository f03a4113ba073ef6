//! What is encoded decodes to itself.

use localcached_protocol::reply::{Entry, Push, Stats};
use localcached_protocol::request::{MAX_ITEMS, MAX_KEY_BYTES, Remove};
use localcached_protocol::wire::Fields;
use localcached_protocol::{Request, Status, frame};
use proptest::prelude::*;

use crate::support::{MAX_FRAME, bytes, encoded, every_request, parts, seeded, set, text};

/// The contents of the one frame that `stream` holds.
fn only_frame(stream: &[u8]) -> &[u8] {
    let contents = &stream[frame::LENGTH_BYTES..];
    assert_eq!(frame::split(stream, MAX_FRAME), frame::Split::Frame(contents));
    contents
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn every_request_survives(parts in parts()) {
        for request in every_request(&parts) {
            let stream = encoded(&request);
            prop_assert_eq!(Request::decode(only_frame(&stream)), Ok(request));
        }
    }

    #[test]
    fn a_single_key_can_be_seen_without_decoding(parts in parts()) {
        for request in every_request(&parts) {
            let key = match request {
                Request::Set(put) | Request::Put(put) => Some(put.key),
                Request::Get(key) | Request::Del(key) => Some(key.as_bytes()),
                Request::Fetch(fetch) => Some(fetch.key),
                Request::Remove(remove) => Some(remove.key),
                Request::Expire { key, .. } | Request::Increment { key, .. } => Some(key),
                _ => None,
            };
            let stream = encoded(&request);
            prop_assert_eq!(frame::each(&stream).map(Request::peek_key).collect::<Vec<_>>(), [key.map(|key| ("default", key))]);
        }
    }

    #[test]
    fn items_know_their_encoded_length(parts in parts()) {
        let (put, remove) = (parts[0].put(), parts[0].remove());
        prop_assert_eq!(only_frame(&encoded(&Request::Put(put))).len(), 1 + put.encoded_len());
        let stream = encoded(&Request::Remove(remove));
        prop_assert_eq!(only_frame(&stream).len(), 1 + remove.encoded_len());
    }

    #[test]
    fn entries_survive_with_later_fields_after_them(
        (format, stale, version, ttl_ms) in any::<(u8, bool, u64, u64)>(),
        value in bytes(0..300),
        later in bytes(0..4),
    ) {
        let (entry, mut out) = (Entry { format, stale, version, ttl_ms, value: &value }, vec![]);
        entry.append(&mut out);
        out.extend(later);
        prop_assert_eq!(Entry::decode(&out), Ok(entry));

        out.clear();
        entry.append_for_get(&mut out);
        let mut fields = Fields(&out);
        prop_assert_eq!((fields.u8()?, fields.value()?, fields.u64()?), (format, &value[..], ttl_ms));
        fields.end()?;
    }

    #[test]
    fn stats_survive_with_later_fields_after_them(
        counts in any::<[u64; 8]>(),
        mem_pressure_bp in any::<u16>(),
        later in bytes(0..4),
    ) {
        let stats = Stats {
            uptime_ms: counts[0],
            keys_count: counts[1],
            approx_mem_bytes: counts[2],
            evictions_total: counts[3],
            pubsub_topics: counts[4],
            events_published_total: counts[5],
            events_lagged_total: counts[6],
            invalid_key_total: counts[7],
            mem_pressure_bp,
        };
        let mut out = Vec::new();
        stats.append(&mut out);
        out.extend(later);
        prop_assert_eq!(Stats::decode(&out), Ok(stats));
    }

    #[test]
    fn pushes_survive((kind, unix_ms) in any::<(u8, u64)>(), topic in text(), key in bytes(0..300)) {
        for push in [Push::Event { kind, topic: &topic, key: &key, unix_ms }, Push::Lagged] {
            let mut out = Vec::new();
            push.encode(&mut out);
            let (&first, payload) = only_frame(&out).split_first().unwrap();
            prop_assert_eq!((Status(first), Push::decode(payload)), (Status::PUSH, Ok(Some(push))));
        }
    }
}

#[test]
fn requests_survive_at_each_limit_and_are_not_encoded_past_it() {
    let long = vec![b'k'; MAX_FRAME];
    let remove = |len| Remove { quiet: false, key: &long[..len] };
    // The fields of a SET with a key of one byte.
    let around_value = 18;
    for past in [0, 1] {
        for request in [
            Request::Remove(remove(MAX_KEY_BYTES + past)),
            Request::RemoveMany(vec![remove(1), remove(MAX_KEY_BYTES + past)]),
            Request::RemoveMany(vec![remove(1); MAX_ITEMS + past]),
            Request::Set(set(b"k", &long[..MAX_FRAME - around_value + past])),
        ] {
            let mut out = Vec::new();
            let outcome = request.encode(&mut out, MAX_FRAME).map_err(|fault| fault.status);
            if past == 0 {
                assert!(Request::decode(only_frame(&out)) == Ok(request));
            } else {
                assert_eq!((outcome, out.len()), (Err(Status::TOO_LARGE), 0));
            }
        }
    }
}
