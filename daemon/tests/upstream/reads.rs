//! Reading through.

use std::thread;
use std::time::{Duration, Instant};

use localcached_client::{Cursor, Format};

use crate::proxy::{Mode, Proxy};
use crate::servers::Redis;
use crate::support::{PATIENCE, wait_until};
use crate::{near, read, until_cached};

#[test]
fn a_miss_is_read_through_once_and_then_comes_from_shared_memory() {
    let redis = Redis::start("");
    redis.say("SET k v EX 5000");
    redis.say("HSET h f v");
    let daemon = near(&redis.url(), &[]);
    let client = daemon.client();
    assert!(client.peek("k").unwrap().is_none());
    for _ in 0..3 {
        assert_eq!(
            [read(&client, "k"), read(&client, "absent"), daemon.resp().say("HGET h f")],
            ["v", "nil", "v"]
        );
    }
    let value = client.get("k").unwrap().unwrap();
    let left = value.deadline().unwrap() - Instant::now();
    assert!(
        value.is_borrowed()
            && value.format() == Format::Raw
            && (4000..5000).contains(&left.as_secs())
    );
    assert!(client.get_field("h", "f").unwrap().unwrap().is_borrowed());
    assert_eq!([daemon.number("/upstream/loads_found"), redis.calls("hgetall")], [2, 1]);
}

#[test]
fn many_readers_of_one_key_make_one_request_and_a_multi_get_waits_for_no_reply_to_send_the_next() {
    let redis = Redis::start("");
    redis.say("MSET hot 1 a 2 b 3 last 4");
    let proxy = Proxy::to(&redis);
    let daemon = near(&proxy.url(), &[]);
    let before = redis.calls("pttl");
    proxy.set(Mode::HoldReplies);
    let mut readers: Vec<_> = (0..20).map(|_| daemon.resp()).collect();
    readers.iter_mut().for_each(|reader| reader.send(&["GET", "hot"]));
    let client = daemon.client();
    thread::scope(|scope| {
        let many = scope.spawn(|| client.get_many(&["a", "b", "none", "last"]).unwrap());
        proxy.until_sent("last");
        proxy.set(Mode::Pass);
        assert_eq!(
            many.join().unwrap().iter().flatten().map(|value| value[0]).collect::<Vec<_>>(),
            b"234"
        );
    });
    assert!(readers.iter_mut().all(|reader| reader.receive().to_string() == "1"));
    assert_eq!(redis.calls("pttl") - before, 5);
}

#[test]
fn a_delayed_reply_is_not_kept_if_the_key_was_rewritten_meanwhile() {
    for rewrite in ["SET k new", "FLUSHALL"] {
        let redis = Redis::start("");
        redis.say("SET k old");
        let proxy = Proxy::to(&redis);
        let daemon = near(&proxy.url(), &[]);
        let (mut slow, client) = (daemon.resp(), daemon.client());
        let (mut events, before) = (client.subscribe("r:default").unwrap(), redis.calls("pttl"));
        proxy.set(Mode::HoldReplies);
        slow.send(&["GET", "k"]);
        wait_until("the old value is on its way", || redis.calls("pttl") > before);
        redis.say(rewrite);
        let now = redis.say("GET k");
        proxy.set(Mode::Pass);
        assert!(["old", &*now].contains(&&*slow.receive().to_string()));
        events.recv().unwrap();
        assert_eq!(read(&client, "k"), now);
    }
}

#[test]
fn a_load_that_an_invalidation_overtakes_is_not_kept() {
    for rewrite in ["SET k new", "FLUSHALL"] {
        let redis = Redis::start("");
        redis.say("SET k outdated");
        let proxy = Proxy::to(&redis);
        let daemon = near(&proxy.url(), &[]);
        let (mut slow, client) = (daemon.resp(), daemon.client());
        let (mut events, before) = (client.subscribe("r:default").unwrap(), redis.calls("pttl"));
        proxy.set(Mode::HoldRepliesWith("outdated"));
        slow.send(&["GET", "k"]);
        wait_until("the old value is on its way", || redis.calls("pttl") > before);
        redis.say(rewrite);
        events.recv_timeout(PATIENCE).unwrap().unwrap();
        proxy.set(Mode::Pass);
        slow.receive();
        assert_eq!(read(&client, "k"), redis.say("GET k"));
    }
}

#[test]
fn a_key_that_never_stops_changing_can_still_be_read() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    let client = daemon.client();
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let mut values =
                (0..500).map(|_| read(&client, "n").replace("nil", "0").parse::<u64>().unwrap());
            assert!(values.by_ref().is_sorted());
        });
        let mut direct = redis.connect();
        while !reader.is_finished() {
            direct.say("INCR n");
        }
    });
}

#[test]
fn a_copy_ends_at_the_upstreams_deadline_with_no_word_from_it() {
    let redis = Redis::start("");
    let proxy = Proxy::to(&redis);
    let daemon = near(&proxy.url(), &[]);
    let client = daemon.client();
    wait_until("a copy is made in time", || {
        redis.say("SET k v PX 1000");
        read(&client, "k") == "v" && client.peek("k").unwrap().is_some()
    });
    proxy.set(Mode::HoldReplies);
    thread::sleep(Duration::from_secs(1));
    assert!(client.peek("k").unwrap().is_none());
}

#[test]
fn scans_counts_and_searches_cover_the_upstream_region_by_region() {
    let redis = Redis::start("");
    let mut direct = redis.connect();
    (0..3000).for_each(|at| _ = direct.say(&format!("SET doc{at} {{\"n\":{at}}}")));
    direct.say("SET localcached:users:7 {\"n\":5000}");
    let daemon = near(&redis.url(), &[]);
    let (mut resp, client) = (daemon.resp(), daemon.client());
    assert_eq!(
        [resp.say("DBSIZE"), resp.say("JSEARCH $.n>2998")],
        ["3000", r#"[[doc2999 {"n":2999}]]"#]
    );
    assert!(resp.say("RANDOMKEY").starts_with("doc"));
    let (mut cursor, mut count) = (Some(Cursor::START), 0);
    while let Some(page) = cursor.map(|cursor| client.scan("doc1", cursor).unwrap()) {
        (cursor, count) = (page.next, count + page.keys.len() as u64);
    }
    assert_eq!([count, client.del_prefix("doc1", Default::default()).unwrap()], [1111, 1111]);
    resp.say("RSELECT users");
    assert_eq!([resp.say("KEYS *"), direct.say("DBSIZE")], ["[7]", "1890"]);
}

#[test]
fn keys_outside_the_tracked_prefixes_are_served_and_never_kept() {
    let redis = Redis::start("");
    redis.say("MSET hot:1 a cold:1 a");
    let daemon = near(&redis.url(), &["--upstream-prefixes", "hot:,hot:1"]);
    let client = daemon.client();
    until_cached(&client, "hot:1", "a");
    assert_eq!([read(&client, "cold:1"), read(&client, "cold:2")], ["a", "nil"]);
    redis.say("MSET hot:1 b cold:1 b cold:2 b");
    assert_eq!([read(&client, "cold:1"), read(&client, "cold:2")], ["b", "b"]);
    until_cached(&client, "hot:1", "b");
    assert_eq!([daemon.number("/keys"), daemon.number("/upstream/invalidations")], [1, 1]);
}

#[test]
fn regions_that_were_only_read_make_room_for_others() {
    let redis = Redis::start("");
    redis.say("SET localcached:last:k v");
    let daemon = near(&redis.url(), &["--max-memory", "64KiB"]);
    let mut resp = daemon.resp();
    for number in 1..=1000 {
        resp.say(&format!("SELECT {number}"));
        assert_eq!(resp.say("GET k"), "nil");
    }
    assert!(resp.call(&["REGIONS"]).items().len() < 1000);
    assert_eq!(read(&daemon.client().region("last").unwrap(), "k"), "v");
}

#[test]
fn a_request_for_very_many_keys_loads_them_a_part_at_a_time() {
    let redis = Redis::start("");
    redis.say("SET 19999 last");
    let proxy = Proxy::to(&redis);
    let daemon = near(&proxy.url(), &[]);
    let (mut many, keys) = (daemon.resp(), (0..20_000).map(|key| key.to_string()));
    proxy.set(Mode::HoldReplies);
    many.send(&["MGET".to_owned()].into_iter().chain(keys).collect::<Vec<_>>());
    wait_until("a part is asked for", || daemon.number("/upstream/loads") >= 4096);
    assert!(daemon.number("/upstream/loads") < 5000);
    proxy.set(Mode::Pass);
    assert_eq!(many.receive().items()[19_999].to_string(), "last");
}
