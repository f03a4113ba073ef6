//! Imports go to the upstream, and exports come from it.

use crate::bulk_commands::{
    Held, collections, contents, export, fill, fill_collections, import, rows,
};
use crate::near;
use crate::servers::Redis;
use crate::support::Daemon;

#[test]
fn an_import_is_upstream_when_it_ends() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    let summary = import(&daemon, rows(20_000), "--key-field id --ttl 1h --json").summary(0);
    assert_eq!(summary["stored"], 20_000);
    assert_eq!([redis.say("DBSIZE"), redis.say("PERSIST 7")], ["20000", "1"]);
    assert_eq!(redis.say("GET 7"), r#"{"id":"7","name":"the name of number 7"}"#);
}

#[test]
fn an_export_goes_through_an_upstream_and_back() {
    let (redis, plain) = (Redis::start(""), Daemon::start_with_resp(&[]));
    fill(&plain, "shop");
    redis.say("HSET localcached:shop:large stale field");
    import(&near(&redis.url(), &[]), export(&plain, "shop"), "--region shop --json").summary(0);

    import(&plain, export(&near(&redis.url(), &[]), "shop"), "--region copy --json").summary(0);
    // Redis keeps no formats, and is given what is left of a deadline.
    let [copy, original] = ["copy", "shop"].map(|region| {
        let entries =
            contents(&plain, region).into_iter().map(|(key, (held, deadline))| match held {
                Held::Value(_, value) => (key, Ok(value), deadline > 0),
                Held::Hash(fields) => (key, Err(fields), deadline > 0),
            });
        entries.collect::<Vec<_>>()
    });
    assert!(copy.len() == 8 && copy == original);
}

#[test]
fn lists_sets_and_sorted_sets_go_through_an_upstream_and_back() {
    let (redis, plain) = (Redis::start(""), Daemon::start_with_resp(&[]));
    let keys = fill_collections(&plain, "shop");
    redis.say("RPUSH localcached:shop:long-list stale");
    redis.say("SET localcached:shop:zset stale");
    let daemon = near(&redis.url(), &[]);
    let summary = import(&daemon, export(&plain, "shop"), "--region shop --json").summary(0);
    assert_eq!(summary["stored"], 6);
    assert_eq!(redis.say("LINDEX localcached:shop:long-list 0"), "element-19999");

    import(&plain, export(&daemon, "shop"), "--region copy --json").summary(0);
    assert!(collections(&plain, "copy", &keys) == collections(&plain, "shop", &keys));
}

#[test]
fn an_upstream_that_refuses_writes_stops_the_import() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    redis.say("CONFIG SET maxmemory 1");
    import(&daemon, rows(20_000), "--key-field id").assert_failed_naming("OOM");
}
