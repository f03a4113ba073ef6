//! A connection whose requests wait on a tier, over a real socket pair.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use localcached_protocol::frame::{self, Split};
use localcached_protocol::request::{Condition, Fetch, MAX_FRAME_BYTES, Put};
use localcached_protocol::{Request, Status, reply};

use crate::cache::Cache;
use crate::cache::allocations::allocations_in;
use crate::cache::testing::{ADMIN, in_memory, settle, tiered};
use crate::front::Limits;

const MAX_FRAME: usize = 4096;
const NOTHING: [Status; 0] = [];

struct Remote(UnixStream);

impl Remote {
    fn connect(cache: &Cache) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        [&ours, &theirs].iter().for_each(|end| end.set_nonblocking(true).unwrap());
        let seat = Arc::new(Limits::new(MAX_FRAME, 1, 1 << 20)).admit().unwrap();
        let theirs = tokio::net::UnixStream::from_std(theirs).unwrap();
        tokio::spawn(super::connection::serve(theirs, cache.clone(), ADMIN, seat));
        Self(ours)
    }

    fn send(&mut self, requests: &[Request<'_>]) {
        let mut bytes = Vec::new();
        requests.iter().for_each(|request| request.encode(&mut bytes, MAX_FRAME_BYTES).unwrap());
        self.0.write_all(&bytes).unwrap();
    }

    /// The frames that have come since the last call.
    async fn received(&mut self) -> Vec<(Status, Vec<u8>)> {
        settle().await;
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::WouldBlock);
        }
        frames(&bytes)
    }

    async fn statuses(&mut self) -> Vec<Status> {
        self.received().await.iter().map(|frame| frame.0).collect()
    }
}

fn frames(mut bytes: &[u8]) -> Vec<(Status, Vec<u8>)> {
    let mut frames = Vec::new();
    while let Split::Frame(frame) = frame::split(bytes, MAX_FRAME_BYTES) {
        frames.push((Status(frame[0]), frame[1..].to_vec()));
        bytes = &bytes[frame::LENGTH_BYTES + frame.len()..];
    }
    assert!(bytes.is_empty(), "part of a frame was sent");
    frames
}

/// For replies to FETCH: each value, or else the status.
fn values(frames: &[(Status, Vec<u8>)]) -> Vec<String> {
    let describe = |(status, payload): &(Status, Vec<u8>)| match *status {
        Status::OK => reply::Entry::decode(payload).unwrap().value.escape_ascii().to_string(),
        Status(code) => format!("{code:#04x}"),
    };
    frames.iter().map(describe).collect()
}

fn fetch(key: &str) -> Fetch<'_> {
    Fetch { key: key.as_bytes(), unless_version: 0 }
}

fn put(key: &str) -> Put<'_> {
    Put {
        format: 1,
        quiet: false,
        key: key.as_bytes(),
        value: b"new",
        ttl_ms: 0,
        condition: Condition::Always,
    }
}

#[tokio::test]
async fn replies_keep_the_order_of_requests_however_the_tier_answers() {
    let (cache, tier) = tiered(&[("a:b:1", "one"), ("a:b:2", "two")]);
    let mut remote = Remote::connect(&cache);
    let [first, second, third] = ["a:b:1", "a:b:2", "a:b:3"].map(|key| Request::Fetch(fetch(key)));
    remote.send(&[first, Request::Get("refused"), second.clone(), third]);
    tier.fail("load a:b:3").await;
    tier.release("load a:b:2").await;
    remote.send(&[second]);
    assert_eq!(remote.statuses().await, NOTHING);
    tier.release("load a:b:1").await;
    assert_eq!(values(&remote.received().await), ["one", "0x16", "two", "0x13", "two"]);
}

#[tokio::test]
async fn answers_for_many_keys_keep_their_order_and_leave_as_one_frame() {
    let (cache, tier) = tiered(&[("a:b:1", "one"), ("a:b:2", "two"), ("a:b:warm", "warm")]);
    let (mut remote, warm) = (Remote::connect(&cache), Request::Fetch(fetch("a:b:warm")));
    remote.send(std::slice::from_ref(&warm));
    tier.release("load a:b:warm").await;
    let keys = ["a:b:warm", "a:b:1", "a:b:warm", "a:b:none", "a:b:2", "a:b:warm"];
    remote.send(&[Request::FetchMany(keys.map(fetch).into()), warm]);
    tier.release("load a:b:2").await;
    tier.release("load a:b:none").await;
    assert_eq!(values(&remote.received().await), ["warm"]);
    tier.release("load a:b:1").await;
    let replies = remote.received().await;
    assert_eq!(values(&frames(&replies[0].1)), ["warm", "one", "warm", "0x01", "two", "warm"]);
    assert_eq!(values(&replies[1..]), ["warm"]);
}

#[tokio::test]
async fn each_of_many_writes_has_the_outcome_of_its_own_commit() {
    let (cache, tier) = tiered(&[]);
    let mut remote = Remote::connect(&cache);
    remote.send(&[Request::PutMany(vec![put("a:b:1"), put("a:b:2")]), Request::Ping]);
    tier.release("commit a:b:2").await;
    assert_eq!(remote.statuses().await, NOTHING);
    tier.fail("commit a:b:1").await;
    let replies = remote.received().await;
    assert!(frames(&replies[0].1).iter().map(|frame| frame.0).eq([Status::INTERNAL, Status::OK]));
    assert_eq!(replies[1..], [(Status::OK, vec![])]);
}

#[tokio::test]
async fn values_that_cannot_fit_a_reply_are_not_copied_while_it_waits() {
    let (cache, tier) = tiered(&[("big", &"v".repeat(MAX_FRAME))]);
    let mut remote = Remote::connect(&cache);
    remote.send(&[Request::Fetch(fetch("big"))]);
    tier.release("load big").await;
    assert_eq!(remote.statuses().await, [Status::OK]);

    let mut request = Vec::new();
    let keys = [vec![fetch("slow")], vec![fetch("big"); 300]].concat();
    Request::FetchMany(keys).encode(&mut request, MAX_FRAME).unwrap();
    let mut session =
        super::session::Session::new(Arc::new(Limits::new(MAX_FRAME, 1, 1 << 20)).admit().unwrap());
    let allocations = allocations_in(|| _ = session.serve(&mut cache.turn(&ADMIN), &request[4..]));
    assert!(allocations < 100, "{allocations}");

    remote.0.write_all(&request).unwrap();
    tier.release("load slow").await;
    tier.release("load slow").await;
    let answers = frames(&remote.received().await[0].1);
    let expected = [vec![Status::NOT_FOUND, Status::OK], vec![Status::TOO_LARGE; 299]].concat();
    assert!(answers.iter().map(|answer| answer.0).eq(expected));
}

#[tokio::test]
async fn a_waiting_reply_holds_up_neither_other_connections_nor_pushes() {
    let (cache, tier) = tiered(&[]);
    let [mut slow, mut quick] = [(); 2].map(|()| Remote::connect(&cache));
    slow.send(&[Request::Subscribe("t:a:b"), Request::Get("a:b:slow")]);
    quick.send(&[Request::Ping, Request::Set(put("a:b:quick"))]);
    assert_eq!([slow.statuses().await, quick.statuses().await], [[Status::OK], [Status::OK]]);
    tier.release("commit a:b:quick").await;
    assert_eq!([slow.statuses().await, quick.statuses().await], [[Status::PUSH], [Status::OK]]);
}

#[tokio::test]
async fn a_gap_from_before_an_unsubscribe_is_told_before_its_reply() {
    let mut remote = Remote::connect(&crate::cache::testing::cache(None));
    remote.send(&[Request::Subscribe("t:a:b"), Request::Flush, Request::Unsubscribe("t:a:b")]);
    assert_eq!(remote.statuses().await, [Status::OK, Status::OK, Status::PUSH, Status::OK]);
}

#[tokio::test]
async fn a_flush_neither_overtakes_nor_is_overtaken_on_its_connection() {
    let (cache, tier) = tiered(&[]);
    let mut remote = Remote::connect(&cache);
    remote.send(&[Request::Set(put("a:b:c")), Request::Flush, Request::Get("a:b:c")]);
    for (call, status) in
        [("commit a:b:c", Status::OK), ("clear", Status::OK), ("load a:b:c", Status::NOT_FOUND)]
    {
        assert_eq!(tier.calls().await, [call]);
        tier.release(call).await;
        assert_eq!(remote.statuses().await, [status]);
    }
}

#[tokio::test]
async fn a_connection_stops_taking_requests_while_too_many_replies_wait() {
    let (cache, tier) = tiered(&[]);
    let mut remote = Remote::connect(&cache);
    let keys: Vec<_> = (0..400).map(|number| format!("a:b:{number}")).collect();
    remote.send(&keys.iter().map(|key| Request::Get(key)).collect::<Vec<_>>());
    for key in &keys {
        assert!(tier.calls().await.len() <= 128);
        tier.release(&format!("load {key}")).await;
        assert_eq!(remote.statuses().await, [Status::NOT_FOUND]);
    }
}

#[tokio::test]
async fn a_waiting_reply_is_sent_before_a_half_closed_or_broken_connection_ends() {
    for (last_bytes, expected) in
        [(&[][..], &[Status::OK][..]), (&[0; 4], &[Status::OK, Status::BAD_PAYLOAD])]
    {
        let (cache, tier) = tiered(&[]);
        let mut remote = Remote::connect(&cache);
        remote.send(&[Request::Set(put("a:b:c"))]);
        remote.0.write_all(last_bytes).unwrap();
        remote.0.shutdown(Shutdown::Write).unwrap();
        tier.release("commit a:b:c").await;
        assert_eq!(remote.statuses().await, expected);
        assert_eq!(remote.0.read(&mut [0]).unwrap(), 0);
        assert_eq!(in_memory(&cache, "a:b:c").unwrap(), "new");
    }
}
