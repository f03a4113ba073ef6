//! Users with the rules that the manual gives, and with only some of the keys.

use std::time::Duration;

use localcached_client::{Format, SetOptions};

use crate::bulk_commands::export;
use crate::servers::Redis;
use crate::support::Daemon;
use crate::{near, until_cached, until_unconfirmed};

/// The rows of the manual's table of ACL rules.
fn table() -> impl Iterator<Item = (&'static str, String)> {
    let rows = include_str!("../../../docs/operators/upstream.md").lines();
    let rows = rows.filter_map(|row| row.strip_prefix("| ")?.split_once(" | `+"));
    rows.map(|(name, rules)| {
        (name, format!("+{}", rules.trim_end_matches("` |").replace('\\', "")))
    })
}

pub fn documented(rows: &[&str]) -> String {
    let rules = rows.iter().map(|row| table().find(|(name, _)| name == row).expect(row).1);
    rules.collect::<Vec<_>>().join(" ")
}

/// 200 keys of `app:`, among 2,000 of others.
fn shared_server() -> Redis {
    let redis = Redis::start("");
    redis.repeat(200, r#"redis.call('SET', 'app:' .. i, '{"n":' .. i .. '}')"#);
    redis.repeat(2000, r#"redis.call('SET', 'other:' .. i, '{"n":200}')"#);
    redis
}

#[test]
fn the_documented_rules_are_enough_for_what_they_are_given_for() {
    let used_here = ["Reads", "Writes", "Purges", "FLUSHALL", "A database other than 0"];
    let used_elsewhere = [
        "Large keys",
        "A cluster",
        "A load balancer",
        "Ending lost connections",
        "Sentinels",
        "Sets",
        "Lists and sorted sets",
        "Scripts",
        "Other commands",
    ];
    assert!(table().all(|(name, _)| used_here.contains(&name) || used_elsewhere.contains(&name)));
    let redis = Redis::start("");
    let url = |rows: &[&str]| redis.url_of_user(&format!("~* {}", documented(rows)));

    let daemon = near(&url(&["Reads", "Writes"]), &[]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    let timed = SetOptions::new().ttl(Duration::from_secs(5000));
    let version = client.set_with("k", "1", Format::Raw, timed).unwrap();
    client.compare_and_swap("k", version, "2", Format::Raw, timed).unwrap().unwrap();
    assert_eq!(client.increment("k", 1, timed).unwrap(), 3);
    assert!(client.set_ttl("k", None).unwrap());
    assert!(client.set_ttl("k", Some(Duration::from_secs(5000))).unwrap());
    assert_eq!(client.set_fields("h", &[("f", "1"), ("g", "2")]).unwrap(), 2);
    assert_eq!(client.del_fields("h", &["g"]).unwrap(), 1);
    assert_eq!(["GET k", "HGETALL h", "DBSIZE"].map(|it| resp.say(it)), ["3", "[f 1]", "2"]);
    assert!(client.del("h").unwrap());

    for (row, purge) in [("Purges", "FLUSHDB"), ("FLUSHALL", "FLUSHALL")] {
        redis.say("SET k v");
        assert_eq!(near(&url(&["Reads", row]), &[]).resp().say(purge), "OK");
        assert_eq!(redis.say("DBSIZE"), "0");
    }
    redis.say("SET k v");
    redis.say("MOVE k 2");
    let second = url(&["Reads", "A database other than 0"]) + "/2";
    until_cached(&near(&second, &[]).client(), "k", "v");
}

#[test]
fn each_refusal_is_shown_with_its_cause() {
    let redis = Redis::start("");
    let reads = format!("~* {}", documented(&["Reads"]));
    for (less, path, cause) in [
        ("-client", "", "'client|tracking'"),
        ("-get", "", "'get'"),
        ("-select", "/2", "'select'"),
        ("off", "", "WRONGPASS invalid username-password pair"),
    ] {
        let url = redis.url_of_user(&format!("{reads} {less}")) + path;
        until_unconfirmed(&Daemon::start(&["--upstream", &url]), cause);
    }
}

#[test]
fn listings_leave_out_the_keys_of_others_and_send_their_patterns_upstream() {
    let redis = shared_server();
    let url = redis.url_of_user(&format!("~app:* {}", documented(&["Reads", "Large keys"])));
    let daemon = near(&url, &["--upstream-prefixes", "app:", "--http", "0", "--no-auth"]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    assert_eq!(resp.call(&["KEYS", "app:*"]).items().len(), 200);
    let (mut cursor, mut found) = ("0".to_owned(), 0);
    loop {
        let step = resp.call(&["SCAN", &cursor, "MATCH", "*p:1?", "COUNT", "100"]).items();
        (cursor, found) = (step[0].to_string(), found + step[1].clone().items().len());
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(found, 10);
    assert_eq!(daemon.http().get("cache/default?pattern=app:7").status, 200);
    assert_eq!(client.del_prefix("app:*", Default::default()).unwrap(), 0);
    assert_eq!(redis.calls("type"), 211);
    assert!(!redis.say("ACL LOG").contains("other:"));

    assert_eq!(
        [resp.call(&["KEYS", "*"]).items().len().to_string(), resp.say("DBSIZE")],
        ["200"; 2]
    );
    assert!(resp.say("RANDOMKEY").starts_with("app:"));
    assert_eq!(resp.say("JSEARCH $.n>199"), r#"[[app:200 {"n":200}]]"#);
    assert_eq!(export(&daemon, "default").matches("\"key\":").count(), 200);
}

#[test]
fn a_purge_takes_all_of_the_users_keys_or_none_and_never_those_of_others() {
    let rules = documented(&["Reads", "Purges", "FLUSHALL"]);
    for (purge, left) in [("FLUSHDB", "2002"), ("RPURGE r", "2201"), ("FLUSHALL", "2001")] {
        let redis = shared_server();
        redis.say("MSET localcached:r:mine v localcached:r:theirs v");
        let user = |more| redis.url_of_user(&format!("~app:* ~localcached:r:mine {rules} {more}"));
        let daemon = near(&user(""), &["--upstream-prefixes", "app:"]);
        let mut resp = daemon.resp();
        for obstacle in ["%R~other:1000 %R~localcached:r:theirs", "-unlink"] {
            user(obstacle);
            let refusal = resp.say(purge);
            assert!(refusal.contains("NOPERM"), "{purge}: {refusal}");
            assert_eq!(redis.say("DBSIZE"), "2202");
        }
        user("");
        assert_eq!([resp.say(purge), redis.say("DBSIZE")], ["OK", left]);
    }
}
