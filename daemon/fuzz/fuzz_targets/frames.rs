//! Takes the input as a stream of frames, and each frame as every kind of message. Whatever
//! decodes must encode to something that decodes alike.
//!
//! In `daemon/`: `cargo fuzz run -s none frames -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_protocol::Request;
use localcached_protocol::frame::{self, LENGTH_BYTES, Split};
use localcached_protocol::reply::{Entry, HashHead, Push, Stats};
use localcached_protocol::wire::Fields;

const MAX_FRAME: usize = 8 << 20;

fuzz_target!(|input: &[u8]| {
    // Also as a bare frame, so that a mutation need not keep a length right.
    check(input);
    let mut stream = input;
    while let Split::Frame(contents) = frame::split(stream, MAX_FRAME) {
        let (whole, rest) = stream.split_at(LENGTH_BYTES + contents.len());
        assert_eq!(frame::split(&whole[..whole.len() - 1], MAX_FRAME), Split::Incomplete);
        check(contents);
        stream = rest;
    }
});

fn check(contents: &[u8]) {
    let mut out = Vec::new();
    let peeked = Request::peek_key(contents);
    if let Ok((region, inner)) = Request::split_region(contents)
        && let Ok(request) = Request::decode(inner)
    {
        request.encode_in(region, &mut out, contents.len()).unwrap();
        let again = &out[LENGTH_BYTES..];
        let (same_region, inner) = Request::split_region(again).unwrap();
        assert_eq!((same_region, Request::decode(inner)), (region, Ok(request)));
        assert_eq!(Request::peek_key(again), peeked);
    }
    let Some((_status, payload)) = contents.split_first() else { return };
    if let Ok(entry) = Entry::decode(payload) {
        out.clear();
        entry.append(&mut out);
        assert_eq!(Entry::decode(&out), Ok(entry));
    }
    if let Ok(head) = HashHead::decode(&mut Fields(payload)) {
        out.clear();
        head.append(&mut out);
        assert_eq!(HashHead::decode(&mut Fields(&out)), Ok(head));
    }
    if let Ok(stats) = Stats::decode(payload) {
        out.clear();
        stats.append(&mut out);
        assert_eq!(Stats::decode(&out), Ok(stats));
    }
    if let Ok(Some(push)) = Push::decode(payload) {
        out.clear();
        push.encode(&mut out);
        assert_eq!(Push::decode(&out[LENGTH_BYTES + 1..]), Ok(Some(push)));
    }
}
