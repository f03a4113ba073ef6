//! CLIENT TRACKING in front of Redis.

use crate::proxy::{Mode, Proxy};
use crate::servers::Redis;
use crate::support::{Daemon, Resp};
use crate::{BOUND_FLAGS, near};

fn tracker(daemon: &Daemon) -> Resp {
    let mut resp = daemon.resp();
    resp.say("HELLO 3");
    assert_eq!(resp.say("CLIENT TRACKING ON"), "OK");
    resp
}

#[test]
fn the_upstreams_changes_reach_trackers() {
    let redis = Redis::start("");
    redis.say("SET copied 1");
    redis.say("RPUSH relayed a");
    let daemon = near(&redis.url(), &[]);
    let mut resp = tracker(&daemon);
    for (read, write, told) in [
        ("GET copied", "SET copied 2", "[copied]"),
        ("GET missing", "SET missing 2", "[missing]"),
        ("LLEN relayed", "RPUSH relayed b", "[relayed]"),
        ("PING", "FLUSHALL", "nil"),
    ] {
        assert!(!resp.say(read).starts_with(['-', '[']));
        assert_eq!(resp.say("PING"), "PONG");
        redis.say(write);
        assert_eq!(resp.receive().to_string(), format!("[invalidate {told}]"));
    }
}

#[test]
fn a_key_whose_changes_the_upstream_does_not_tell_is_invalidated_at_once() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &["--upstream-prefixes", "tracked:"]);
    let mut resp = tracker(&daemon);
    for (read, reply) in [("GET other", "nil"), ("LLEN other", "0")] {
        assert_eq!(resp.say(read), reply);
        assert_eq!(resp.receive().to_string(), "[invalidate [other]]");
    }
}

#[test]
fn trackers_drop_everything_once_the_copies_are_not_fresh() {
    let redis = Redis::start("");
    let proxy = Proxy::to(&redis);
    let daemon = near(&proxy.url(), &BOUND_FLAGS);
    let mut resp = tracker(&daemon);
    proxy.set(Mode::HoldRequests);
    assert_eq!(resp.receive().to_string(), "[invalidate nil]");
}

#[test]
fn keyspace_notifications_are_refused() {
    let redis = Redis::start("");
    let reply = near(&redis.url(), &[]).resp().say("CONFIG SET notify-keyspace-events KEA");
    assert!(reply.starts_with("-ERR") && reply.contains("subscribe to the upstream"), "{reply}");
}
