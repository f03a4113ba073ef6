//! Keys of each of Redis's types.

use localcached_client::ErrorKind;

use crate::servers::Redis;
use crate::support::{Resp, wait_until};
use crate::{near, until_cached};

/// Each type's name, and a command that makes a key of that name and type.
const TYPES: [(&str, &str); 4] = [
    ("hash", "HSET hash f v"),
    ("list", "RPUSH list a b"),
    ("set", "SADD set a b"),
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
