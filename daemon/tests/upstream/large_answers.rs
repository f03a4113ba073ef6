//! Only a part of a large key is fetched, and no front's answer may show it.

use std::io::{Read, Write};
use std::time::Duration;

use localcached_client::{Client, Format, SetOptions, Value};

use crate::against_redis::FORMS;
use crate::bulk_commands::{export, import};
use crate::near;
use crate::servers::Redis;
use crate::support::{Daemon, Resp, connect};

/// `K` stands for the key.
const READS: &str = "GET K|MGET K none K|STRLEN K|GETRANGE K 2 9|GETRANGE K 0 -1|SUBSTR K -9 -2|\
    LCS K none|EXISTS K none K|TOUCH K|TYPE K|TTL K|PTTL K|EXPIRETIME K|PEXPIRETIME K|\
    MEMORY USAGE K|HGET K 7|HGET K none|HMGET K 7 none 7|HEXISTS K 7|HEXISTS K none|HSTRLEN K 7|\
    HLEN K|HKEYS K|HVALS K|HGETALL K|HRANDFIELD K 9999|HRANDFIELD K 9999 WITHVALUES|HSCAN K 0|\
    HSCAN K 0 MATCH 7? COUNT 9999|GETBIT K 9|BITCOUNT K|BITPOS K 1|BITFIELD_RO K GET u8 3";

/// `value` and `hash` each take more than half of 2 MiB.
fn server() -> Redis {
    let redis = Redis::start("");
    let document = r#"'{"n":1,"x":"' .. string.rep('x', 1100000) .. '"}'"#;
    redis.repeat(1, &format!("redis.call('SET', 'value', {document})"));
    redis.repeat(120, "redis.call('HSET', 'hash', i, i .. string.rep('x', 10000))");
    redis
}

fn daemon_of(redis: &Redis, memory: &str) -> Daemon {
    let flags = format!("--max-memory {memory} --no-auth --http 0 --text 0 --simple-binary 0");
    near(&redis.url(), &flags.split(' ').collect::<Vec<_>>())
}

#[test]
fn every_redis_read_gets_the_answer_of_redis() {
    let redis = server();
    let daemon = daemon_of(&redis, "2MiB");
    let (mut ours, mut theirs) = (daemon.resp(), redis.connect());
    for command in ours.call(&["COMMAND"]).items() {
        let [name, _, flags, first_key, ..] = &command.items()[..] else { panic!("too short") };
        let name = format!("{name} K").to_uppercase();
        let reads_a_key = flags.to_string().contains("readonly") && first_key.to_string() != "0";
        let is_tried = READS.split('|').any(|read| read.starts_with(&name));
        let is_tried_elsewhere = FORMS.split(['|', '/', ' ']).any(|it| format!("{it} K") == name);
        let is_due = reads_a_key && name != "JGET K";
        assert!(is_tried == is_due || is_due && is_tried_elsewhere, "{name}");
    }
    for (at, read) in READS.split('|').enumerate() {
        for original in ["value", "hash"] {
            // A new name, so that the first request is the one that finds the key large.
            let key = format!("{original}{at}");
            assert_eq!(theirs.say(&format!("COPY {original} {key}")), "1");
            let read = read.replace(" K", &format!(" {key}"));
            let expected = theirs.say(&read);
            assert!([ours.say(&read), ours.say(&read)] == [&*expected; 2], "{read}");
            if !read.starts_with("MEMORY") {
                let queued = ["MULTI", &read, "EXEC"].map(|command| ours.say(command));
                assert!(queued[2] == format!("[{expected}]"), "{read} in a transaction");
            }
            theirs.say(&format!("DEL {key}"));
        }
    }
    assert_eq!(daemon.number("/keys"), 0);
}

#[test]
fn a_scan_starts_again_when_its_hash_has_become_large() {
    let redis = server();
    let daemon = daemon_of(&redis, "2MiB");
    // One cursor of the daemon's own, as an unsigned and as a signed number.
    for cursor in [u64::MAX.to_string(), "-1".into()] {
        let step = daemon.resp().say(&format!("HSCAN hash {cursor}"));
        assert!(step == redis.say("HSCAN hash 0"), "{cursor}");
    }
}

/// What a linked client's reads give.
fn native_answers(client: &Client, key: &str) -> [String; 7] {
    let text = |value: Option<Value>| value.map(|it| String::from_utf8_lossy(&it).into_owned());
    let texts = |values: Vec<_>| values.into_iter().map(text).collect::<Vec<_>>();
    let sorted = |fields: Vec<(_, Value)>| {
        let mut fields: Vec<_> = fields.into_iter().map(|(k, v)| (k, text(Some(v)))).collect();
        fields.sort();
        fields
    };
    let claims = client.leases().claim(&[(key, None)], Duration::from_secs(60));
    [
        shown(client.get(key).map(text)),
        shown(client.get_many(&[key, "none"]).map(texts)),
        shown(client.get_field(key, "7").map(text)),
        shown(client.get_fields(key, &["none", "7", "7"]).map(texts)),
        shown(client.get_fields(key, &[""; 0]).map(texts)),
        shown(client.get_hash(key).map(|hash| hash.map(sorted))),
        shown(claims.map(|claims| std::mem::discriminant(&claims[0]))),
    ]
}

/// The library and the daemon have different words for one kind of error.
fn shown(answer: localcached_client::Result<impl std::fmt::Debug>) -> String {
    format!("{:?}", answer.map_err(|error| error.kind()))
}

/// What the reads of every front give, each with a name for it.
fn answers(daemon: &Daemon, key: &str) -> Vec<(String, String)> {
    let mut answers = Vec::new();
    for client in [daemon.client(), daemon.socket_client()] {
        let native = native_answers(&client, key).into_iter().enumerate();
        answers.extend(native.map(|(at, answer)| (format!("native read {at}"), answer)));
    }
    for read in ["JGET K", "JGET K $.n", "JSEARCH $.n>0"] {
        answers.push((read.into(), daemon.resp().say(&read.replace(" K", &format!(" {key}")))));
    }
    let mut text = Resp::connect(&daemon.address("text"));
    for read in ["GET", "MGET none"] {
        text.send_bytes(format!("{read} {key}\n").as_bytes());
        answers.push((format!("text {read}"), text.line().unwrap()));
    }
    let (mut simple, mut head) = (connect(&daemon.address("simple-binary")), [0; 5]);
    simple.write_all(&[&[1, 0, 0, 0, key.len() as u8], key.as_bytes()].concat()).unwrap();
    simple.read_exact(&mut head).unwrap();
    answers.push(("simple".into(), format!("{head:?}")));
    for (request, body) in [
        ("GET cache/default/KEY", ""),
        ("GET cache/default/KEY/hash", ""),
        ("GET cache/default/KEY/hash/7", ""),
        ("GET cache/default/KEY/hash/none", ""),
        ("GET json/default/KEY?path=$.n", ""),
        ("POST cache/default/mget", r#"{"keys":["KEY","none"]}"#),
        ("POST cache/default/genericsearch", r#"{"key":"KEY"}"#),
        ("POST cache/default/genericsearch", r#"{"pattern":"KEY"}"#),
        ("POST json/default/search", r#"{"fields":["n"]}"#),
    ] {
        let reply = daemon.http().send(&request.replace("KEY", key), body.replace("KEY", key));
        assert!(reply.status != 400 && reply.status != 405, "{request}");
        let (status, text) = (reply.status, reply.text());
        // Each daemon gives out versions of its own.
        let text = text.split("\"etag\"").next().unwrap();
        answers.push((format!("{request} {body}"), format!("{status} {text}")));
    }
    answers
}

#[test]
fn every_other_front_answers_as_it_does_for_a_key_that_is_kept() {
    let redis = server();
    let (small, roomy) = (daemon_of(&redis, "2MiB"), daemon_of(&redis, "64MiB"));
    for key in ["value", "hash"] {
        for ((read, answer), (_, expected)) in answers(&small, key).iter().zip(answers(&roomy, key))
        {
            assert!(*answer == expected, "{read} of {key}: {answer:.200} for {expected:.200}");
        }
    }
    assert_eq!([small.number("/keys"), roomy.number("/keys")], [0, 2]);
}

#[test]
fn a_write_that_looks_at_a_large_key_sees_all_of_it() {
    let redis = server();
    let daemon = daemon_of(&redis, "2MiB");
    let (client, mut resp) = (daemon.client(), daemon.resp());
    let (value, field) = (redis.say("GET value"), redis.say("HGET hash 7"));
    import(&daemon, export(&daemon, "default"), "--json").summary(0);
    assert!(redis.say("HLEN hash") == "120" && redis.say("HGET hash 7") == field);
    assert_eq!(resp.say("JSET value 2 $.n"), "OK");
    assert!(redis.say("GET value") == value.replace('1', "2"));
    assert!(resp.say("JSET hash 2 $.n").starts_with("-WRONGTYPE"));
    for key in ["value", "hash"] {
        let if_absent = daemon.http().with("If-None-Match", "*");
        if_absent.expect(&[(&format!("PUT cache/default/{key}"), "new", 412)]);
    }
    let version = client.get("value").unwrap().unwrap().version();
    assert_eq!(resp.say("EXISTS value"), "1");
    let swapped = client.compare_and_swap("value", version, "new", Format::Raw, SetOptions::new());
    assert!(swapped.unwrap().is_some() && redis.say("GET value") == "new");
}
