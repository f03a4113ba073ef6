//! The native protocol's frames while requests wait, and what a request costs without a tier.

use std::io::{Read, Write};
use std::net::Shutdown;

use localcached_protocol::request::{Condition, Fetch, MAX_FRAME_BYTES, Put};
use localcached_protocol::{Request, Status, frame, reply};

use super::{Remote, client};
use crate::cache::Durability::Sync;
use crate::cache::allocations::allocations_in;
use crate::cache::testing::{cache, in_memory, tiered};
use crate::front::{native, resp};
use crate::net::pipeline::Pipeline;
use crate::net::protocol::Protocol;

const NOTHING: [Status; 0] = [];

impl Remote {
    fn native(cache: &crate::cache::Cache) -> Self {
        Self::connect(cache, native::Session::default())
    }

    fn send(&mut self, requests: &[Request<'_>]) {
        self.0.write_all(&encoded(requests)).unwrap();
    }

    async fn statuses(&mut self) -> Vec<Status> {
        frame::each(&self.bytes().await).map(|frame| Status(frame[0])).collect()
    }
}

fn encoded(requests: &[Request<'_>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    requests.iter().for_each(|request| request.encode(&mut bytes, MAX_FRAME_BYTES).unwrap());
    bytes
}

fn fetch(key: &str) -> Fetch<'_> {
    Fetch { key: key.as_bytes(), unless_version: 0 }
}

fn put(key: &str) -> Put<'_> {
    let (key, condition) = (key.as_bytes(), Condition::Always);
    Put { format: 1, quiet: false, key, value: b"new", ttl_ms: 0, condition }
}

#[tokio::test]
async fn answers_for_many_keys_keep_their_order_and_leave_as_one_frame() {
    let (cache, tier) = tiered(Sync, &[("1", "one"), ("2", "two")]);
    let mut remote = Remote::native(&cache);
    remote.send(&[Request::FetchMany(["2", "none", "1", "2"].map(fetch).into())]);
    tier.release("load 1").await;
    assert_eq!(remote.statuses().await, NOTHING);
    tier.release("load 2").await;
    let bytes = remote.bytes().await;
    let values = frame::each(&bytes[frame::LENGTH_BYTES + 1..])
        .map(|answer| reply::Entry::decode(&answer[1..]).map_or(&b""[..], |entry| entry.value));
    assert!(values.eq([&b"two"[..], b"", b"one", b"two"]));
}

#[tokio::test]
async fn a_waiting_reply_holds_up_neither_other_connections_nor_pushes() {
    let (cache, tier) = tiered(Sync, &[]);
    let [mut slow, mut quick] = [(); 2].map(|()| Remote::native(&cache));
    slow.send(&[Request::Subscribe("t:a:b"), Request::Get("a:b:maybe")]);
    quick.send(&[Request::Ping, Request::Set(put("a:b:quick"))]);
    assert_eq!([slow.statuses().await, quick.statuses().await], [[Status::OK], [Status::OK]]);
    tier.release("commit a:b:quick").await;
    assert_eq!([slow.statuses().await, quick.statuses().await], [[Status::PUSH], [Status::OK]]);
}

#[tokio::test]
async fn a_gap_from_before_an_unsubscribe_is_told_before_its_reply() {
    let mut remote = Remote::native(&cache(None, None));
    remote.send(&[Request::Subscribe("t:a:b"), Request::Flush, Request::Unsubscribe("t:a:b")]);
    assert_eq!(remote.statuses().await, [Status::OK, Status::OK, Status::PUSH, Status::OK]);
}

#[tokio::test]
async fn a_flush_neither_overtakes_nor_is_overtaken_on_its_connection() {
    let (cache, tier) = tiered(Sync, &[]);
    let mut remote = Remote::native(&cache);
    let (before, after) = (Request::Set(put("a:b:before")), Request::Set(put("a:b:after")));
    remote.send(&[before, Request::Flush, after, Request::Get("a:b:before")]);
    while let Some(commit) = tier.calls().await.first() {
        tier.release(commit).await;
    }
    assert_eq!(remote.statuses().await, [Status::OK, Status::OK, Status::OK, Status::NOT_FOUND]);
    assert_eq!(
        ["a:b:before", "a:b:after"].map(|key| in_memory(&cache, key)),
        [None, Some("new".into())]
    );
}

#[tokio::test]
async fn a_connection_stops_taking_requests_while_too_many_replies_wait() {
    let (cache, tier) = tiered(Sync, &[]);
    let mut remote = Remote::native(&cache);
    let keys: Vec<_> = (0..1000).map(|number| format!("a:b:{number}")).collect();
    remote.send(&keys.iter().map(|key| Request::Set(put(key))).collect::<Vec<_>>());
    let mut answered = 0;
    while let Some(commit) = tier.calls().await.first() {
        assert!(commit.split(' ').skip(1).count() <= 256);
        tier.release(commit).await;
        answered += remote.statuses().await.len();
    }
    assert_eq!(answered, keys.len());
}

#[tokio::test]
async fn a_waiting_reply_is_sent_before_a_half_closed_or_broken_connection_ends() {
    for (last_bytes, expected) in
        [(&[][..], &[Status::OK][..]), (&[0; 4], &[Status::OK, Status::BAD_PAYLOAD])]
    {
        let (cache, tier) = tiered(Sync, &[]);
        let mut remote = Remote::native(&cache);
        remote.send(&[Request::Set(put("a:b:c"))]);
        remote.0.write_all(last_bytes).unwrap();
        remote.0.shutdown(Shutdown::Write).unwrap();
        tier.release("commit a:b:c").await;
        assert_eq!(remote.statuses().await, expected);
        assert_eq!(remote.0.read(&mut [0]).unwrap(), 0);
        assert_eq!(in_memory(&cache, "a:b:c").unwrap(), "new");
    }
}

#[test]
fn with_no_tier_gets_and_overwrites_allocate_nothing() {
    fn check(protocol: impl Protocol, requests: &[u8]) {
        let mut pipeline = Pipeline::new(client(&cache(None, None)), protocol);
        let mut work = || {
            for _ in 0..10_000 {
                pipeline.input.tail().extend_from_slice(requests);
                while pipeline.input.len() > 0 {
                    pipeline.serve_requests(&mut 100);
                }
                let out = &mut pipeline.replies.out;
                assert!(out.unconsumed().windows(3).any(|bytes| bytes == b"new"));
                out.consume(out.len());
                out.compact();
                pipeline.input.compact();
            }
        };
        assert!(allocations_in(&mut work) > 0, "the first round sets up slabs and histograms");
        assert_eq!(allocations_in(&mut work), 0);
    }
    check(
        native::Session::default(),
        &encoded(&[Request::Set(put("a:b:c")), Request::Get("a:b:c")]),
    );
    // On a busy machine any command can be slow enough to be logged, which allocates. The setting is the thread's.
    let session = || resp::Session::new(&resp::Clients::default());
    let mut admin = Pipeline::new(client(&cache(None, None)), session());
    admin.input.tail().extend_from_slice(b"CONFIG SET slowlog-log-slower-than -1\r\n");
    admin.serve_requests(&mut 1);
    assert_eq!(admin.replies.out.unconsumed(), b"+OK\r\n");
    check(session(), b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$3\r\nnew\r\n*2\r\n$3\r\nGET\r\n$1\r\na\r\n");
}
