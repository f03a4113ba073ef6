//! Peers that are limited to regions.

use serde_json::Value;

use crate::guarded::Guarded;
use crate::wire::Wire;

/// An admin of everything, and an admin of `mine` who has selected it. Each region has the key `k`.
fn two_admins(guarded: &Guarded) -> (Wire, Wire) {
    let mut admin = guarded.admin();
    for region in ["mine", "theirs", "7", "default"] {
        admin.succeeds(&format!("RSELECT {region}"));
        admin.succeeds(&format!("SET k in-{region}"));
    }
    let mut limited = guarded.resp_as(&guarded.add_key("limited --role admin --regions mine,5"));
    limited.succeeds("RSELECT mine");
    (admin, limited)
}

#[test]
fn data_of_other_regions_is_out_of_reach() {
    let guarded = Guarded::start();
    let (mut admin, mut limited) = two_admins(&guarded);
    let commands = "SELECT 0,SELECT 7,RSELECT theirs,RSELECT absent,COPY k c DB 7,COPY k c DB 0,\
        RCREATE new,RDROP theirs,RDROP absent,RPURGE theirs,RCONFIG theirs TTL 1,RGETMAP theirs,\
        RSETMAP theirs {\"a\":\"b\"},RCLEARMAP theirs";
    for command in commands.split(',') {
        limited.fails(command, "NOPERM");
    }
    assert_eq!([limited.call("GET k"), limited.call("COPY k c DB 5")], ["in-mine", "1"]);
    admin.succeeds("SELECT 7");
    assert_eq!(admin.call("KEYS *"), "[k]");
}

#[test]
fn the_region_that_was_selected_at_login_is_checked_too() {
    let guarded = Guarded::start();
    let (mut admin, _) = two_admins(&guarded);
    let key = guarded.add_key("job --role admin --regions mine,5");
    admin.succeeds("RSELECT theirs");
    admin.succeeds(&format!("AUTH {key}"));
    let commands = "GET k,SET k v,DEL k,KEYS *,SCAN 0,RANDOMKEY,DBSIZE,WATCH k,MEMORY USAGE k,\
        COPY k c DB 5,JGET k,JSEARCH $.a=1,FLUSHDB";
    for mut wire in [admin, guarded.resp_as(&key)] {
        commands.split(',').for_each(|command| wire.fails(command, "NOPERM"));
    }
    let mut text = guarded.text_as(&key);
    for line in ["GET k", "MGET k k", "SET k v", "DEL k"] {
        assert!(text.say(line).contains("NOPERM"), "{line}");
    }
}

#[test]
fn a_transaction_does_not_cross_into_another_region() {
    let guarded = Guarded::start();
    let (mut admin, mut limited) = two_admins(&guarded);
    let replies = ["MULTI", "SELECT 7", "GET k", "SET k taken", "EXEC"].map(|it| limited.call(it));
    assert!(replies.concat().contains("NOPERM") && !replies.concat().contains("in-7"));
    admin.succeeds("SELECT 7");
    assert_eq!(admin.call("GET k"), "in-7");
}

#[test]
fn flushall_purges_only_its_own() {
    let guarded = Guarded::start();
    let (mut admin, mut limited) = two_admins(&guarded);
    limited.succeeds("FLUSHALL");
    for (region, value) in [("mine", "(nil)"), ("theirs", "in-theirs"), ("0", "in-default")] {
        admin.succeeds(&format!("RSELECT {region}"));
        assert_eq!(admin.call("GET k"), value);
    }
}

#[test]
fn topics_and_channels_of_other_regions_are_refused() {
    let guarded = Guarded::start();
    let (_, mut limited) = two_admins(&guarded);
    for channel in ["r:theirs", "r:default", "t:a:b", "news"] {
        limited.fails(&format!("SUBSCRIBE {channel}"), "NOPERM");
        limited.fails(&format!("PUBLISH {channel} forged"), "NOPERM");
    }
    limited.succeeds("SUBSCRIBE r:mine");
}

#[test]
fn a_pattern_brings_only_the_events_of_its_own_regions() {
    let guarded = Guarded::start();
    let (mut admin, mut limited) = two_admins(&guarded);
    limited.succeeds("PSUBSCRIBE *");
    let others =
        "SET a:b:c 1,SET plain 1,PUBLISH news 1,FLUSHDB,RSELECT theirs,SET k 1,RDROP theirs";
    for command in others.split(',').chain(["RSELECT mine", "SET wanted 1"]) {
        admin.succeeds(command);
    }
    let first = limited.reply();
    assert!(first.starts_with("[pmessage * r:mine ") && first.contains("wanted"), "{first}");
}

#[test]
fn a_subscription_does_not_outlive_the_login_that_allowed_it() {
    let guarded = Guarded::start();
    let (mut admin, _) = two_admins(&guarded);
    let mut wire = guarded.resp_as(&guarded.add_key("wide"));
    for command in ["HELLO 3", "SUBSCRIBE r:theirs", "PSUBSCRIBE r:*"] {
        wire.succeeds(command);
    }
    wire.succeeds(&format!("AUTH {}", guarded.add_key("narrow --regions mine")));
    for command in ["RSELECT theirs", "SET leak 1"] {
        admin.succeeds(command);
    }
    assert_eq!([wire.call("PING"), wire.call("PING")], ["PONG"; 2]);
}

#[test]
fn statistics_cover_only_its_own_regions() {
    let guarded = Guarded::start();
    let (mut admin, mut limited) = two_admins(&guarded);
    admin.succeeds("RSELECT theirs");
    for _ in 0..5 {
        admin.succeeds("GET k");
        admin.succeeds("GET absent");
    }
    limited.succeeds("GET k");
    assert!(admin.call("REGIONS").contains("theirs") && limited.call("REGIONS").contains("mine"));
    for command in ["REGIONS", "STATUS", "INFO", "INFO everything", "CLIENT LIST"] {
        let reply = limited.succeeds(command);
        let leaks = ["theirs", "db0:", "db7:"].iter().any(|name| reply.contains(name));
        assert!(!leaks, "{command}: {reply}");
    }
    let info = limited.call("INFO");
    assert!(info.contains("keyspace_hits:1\r") && info.contains("keyspace_misses:0\r"), "{info}");

    let stats = guarded.text_as(&guarded.add_key("job --regions mine")).say("STATS");
    let stats: Value = serde_json::from_str(&stats).unwrap();
    assert_eq!([&stats["cache_hits"], &stats["cache_misses"]], [1, 0]);
}

#[test]
fn the_list_of_channels_shows_only_its_own() {
    let guarded = Guarded::start();
    let (mut admin, mut limited) = two_admins(&guarded);
    admin.succeeds("SUBSCRIBE r:theirs");
    assert!(!limited.call("PUBSUB CHANNELS").contains("theirs"));
    assert_ne!(limited.call("PUBSUB NUMSUB r:theirs"), "[r:theirs 1]");
}
