//! Keys of each of Redis's types.

use localcached_client::ErrorKind;

use crate::bulk_commands::{import, run};
use crate::permissions::documented;
use crate::servers::Redis;
use crate::support::{Daemon, Resp, wait_until};
use crate::{near, until_cached};

/// Each type's name, and a command that makes a key of that name and type.
const TYPES: [(&str, &str); 5] = [
    ("hash", "HSET hash f v"),
    ("list", "RPUSH list a b"),
    ("set", "SADD set a b"),
    ("stream", "XADD stream 1 f v"),
    ("zset", "ZADD zset 1.5 a -inf b"),
];

fn server() -> Redis {
    let redis = Redis::start("");
    TYPES.iter().for_each(|(_, command)| assert!(!redis.say(command).starts_with('-')));
    redis
}

#[test]
fn commands_for_any_key_answer_as_redis_does() {
    let redis = server();
    let daemon = near(&redis.url(), &[]);
    let mut resp = daemon.resp();
    for (key, _) in TYPES {
        for read in "TYPE K|EXISTS K|TTL K|GET K|MGET K none|STRLEN K|HGET K f|HGETALL K|SCARD K|\
            SISMEMBER K a|LLEN K|INCR K|TYPE K"
            .split('|')
        {
            let read = read.replace(" K", &format!(" {key}"));
            assert_eq!(resp.say(&read), redis.say(&read), "{read}");
        }
        let (mut cursor, mut found) = (None, Vec::new());
        while cursor.as_deref() != Some("0") {
            let step = resp.call(&["SCAN", cursor.as_deref().unwrap_or("0"), "TYPE", key]).items();
            found.extend(step[1].clone().items().iter().map(ToString::to_string));
            cursor = Some(step[0].to_string());
        }
        assert_eq!(found, [key]);
        assert_eq!(resp.say(&format!("EXPIRE {key} 5000")), "1");
        assert!((4900..=5000).contains(&resp.say(&format!("TTL {key}")).parse().unwrap()));
    }
    assert_eq!(resp.say("DBSIZE"), TYPES.len().to_string());
    for (key, _) in TYPES {
        let replies = ["DEL", "TYPE", "EXISTS"].map(|name| resp.say(&format!("{name} {key}")));
        assert_eq!(replies, ["1", "none", "0"]);
    }
}

#[test]
fn the_other_fronts_take_no_collection_for_a_value_or_a_miss() {
    let redis = server();
    let daemon = near(&redis.url(), &["--no-auth", "--http", "0", "--text", "0"]);
    let (client, mut text) = (daemon.client(), Resp::connect(&daemon.address("text")));
    let status = |key: &str| daemon.http().get(&format!("cache/default/{key}")).status;
    for (key, _) in TYPES {
        assert_eq!(client.get(key).unwrap_err().kind(), ErrorKind::WrongType, "{key}");
        if key != "hash" {
            assert_eq!(client.get_field(key, "f").unwrap_err().kind(), ErrorKind::WrongType);
        }
        text.send_bytes(format!("GET {key}\n").as_bytes());
        let reply = text.line().unwrap();
        assert!(reply.starts_with("ERR"), "{key}: {reply}");
        assert_eq!(status(key), 409, "{key}");
        assert!(client.del(key).unwrap());
        assert_eq!(status(key), 404);
    }
}

#[test]
fn a_copy_goes_when_its_key_gets_another_type() {
    let redis = server();
    let daemon = near(&redis.url(), &[]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    for (at, (store, kind)) in [
        ("SUNIONSTORE K set", "set"),
        ("ZRANGESTORE K zset 0 -1", "zset"),
        ("RENAME list K", "list"),
    ]
    .into_iter()
    .enumerate()
    {
        let key = format!("k{at}");
        redis.say(&format!("SET {key} v"));
        until_cached(&client, &key, "v");
        assert!(!resp.say(&store.replace('K', &key)).starts_with('-'));
        assert_eq!(client.get(&key).unwrap_err().kind(), ErrorKind::WrongType);
        assert_eq!(resp.say(&format!("TYPE {key}")), kind);
        redis.say(&format!("SET {key} again"));
        wait_until("it is a value again", || resp.say(&format!("GET {key}")) == "again");
    }
}

#[test]
fn a_set_is_copied_and_the_copy_follows_every_change() {
    let redis = server();
    let url = redis.url_of_user(&format!("~* {} +sadd", documented(&["Reads", "Sets"])));
    let daemon = near(&url, &[]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    assert!(client.is_member("set", "a").unwrap());
    let loads = daemon.number("/upstream/loads");
    assert!(!client.is_member("set", "c").unwrap());
    let replies = ["SISMEMBER set b", "SMISMEMBER set c a", "SCARD set"].map(|it| resp.say(it));
    assert_eq!(replies, ["1", "[0 1]", "2"]);
    assert_eq!([daemon.number("/upstream/loads"), daemon.number("/keys")], [loads, 1]);

    assert_eq!(resp.say("SADD set c"), "1");
    assert!(client.is_member("set", "c").unwrap());
    redis.say("SREM set a");
    wait_until("the member has gone", || !client.is_member("set", "a").unwrap());
    assert!(!client.is_member("none", "a").unwrap());
    assert_eq!(client.is_member("list", "a").unwrap_err().kind(), ErrorKind::WrongType);
}

#[test]
fn of_a_set_that_cannot_be_kept_only_the_named_members_are_fetched() {
    let redis = Redis::start("");
    redis.repeat(3000, "redis.call('SADD', 'large', i .. string.rep('x', 1000), i)");
    redis.repeat(1, "redis.call('SADD', 'long', string.rep('x', 70000), 7)");
    let daemon = near(&redis.url(), &["--max-memory", "2MiB"]);
    let (client, mut resp, sent) = (daemon.client(), daemon.resp(), redis.sent_bytes());
    for key in ["large", "long"] {
        assert!(client.is_member(key, "7").unwrap() && !client.is_member(key, "none").unwrap());
        assert_eq!(resp.say(&format!("SMISMEMBER {key} none 7")), "[0 1]");
    }
    assert!(redis.sent_bytes() - sent < 500_000 && daemon.number("/keys") == 0);
}

#[test]
fn the_presence_of_any_key_needs_only_the_rules_for_reads() {
    let redis = server();
    let daemon = near(&redis.url_of_user(&format!("~* {}", documented(&["Reads"]))), &[]);
    for (key, _) in TYPES {
        let replies = ["TYPE", "EXISTS", "TTL"].map(|it| daemon.resp().say(&format!("{it} {key}")));
        assert_eq!(replies, [key, "1", "-1"]);
    }
}

#[test]
fn an_export_and_a_preview_have_every_type_that_the_daemon_has() {
    let redis = server();
    redis.repeat(600, "redis.call('RPUSH', 'list', i) redis.call('ZADD', 'zset', i / 8, i)");
    let rules = documented(&["Reads", "Large keys", "Sets", "Lists and sorted sets"]);
    let daemon = near(&redis.url_of_user(&format!("~* {rules}")), &["--no-auth", "--http", "0"]);
    let alone = Daemon::start_with_resp(&["--keys", "any"]);
    let exported = run(&daemon, "export");
    assert!(exported.code == 0 && exported.err.contains("left out 1 key,"), "{exported:?}");
    import(&alone, exported.out, "--json").summary(0);
    for read in
        ["LRANGE list 0 -1", "ZRANGE zset 0 -1 WITHSCORES", "SMISMEMBER set a b", "HGETALL hash"]
    {
        assert_eq!(alone.resp().say(read), redis.say(read), "{read}");
    }
    assert_eq!(alone.resp().say("DBSIZE"), "4");
    wait_until("the stream is logged", || daemon.log().contains("an export left out keys"));
    let preview = |key| daemon.http().get(&format!("cache/default/{key}/elements?limit=2")).text();
    assert!(preview("list").contains(r#""length":602,"elements":["a","b"]"#));
    assert!(preview("zset").contains(r#"["1",0.125]"#), "{}", preview("zset"));
    assert!(preview("stream").contains("only the upstream"), "{}", preview("stream"));
}
