//! Commands that only the upstream has.

use crate::blocking::{sending, until_blocked};
use crate::permissions::documented;
use crate::scripts::with_users;
use crate::servers::Redis;
use crate::support::{Daemon, Reply};
use crate::{near, read, until_cached};

const LIBRARY: &str = "#!lua name=library\n\
    redis.register_function('put', function(keys, args) return redis.call('SET', keys[1], args[1]) end)";

#[test]
fn their_keys_are_in_the_region_and_the_copies_of_those_go() {
    let redis = Redis::start("");
    redis.connect().call(&["FUNCTION", "LOAD", LIBRARY]);
    let daemon = near(&redis.url(), &[]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    redis.say("MSET k old other restored");
    until_cached(&client, "k", "old");
    let Reply::Bulk(dump) = resp.call(&["DUMP", "other"]) else { panic!("no dump") };
    assert_eq!(resp.call(&[b"RESTORE", &b"k"[..], b"0", &dump, b"REPLACE"]).to_string(), "OK");
    assert_eq!(read(&client, "k"), "restored");
    assert_eq!(resp.say("FCALL put 1 k called"), "OK");
    assert_eq!(read(&client, "k"), "called");

    let replies =
        ["SELECT 2", "PFADD k a b", "PFCOUNT k", "FCALL put 1 f v"].map(|it| resp.say(it));
    assert_eq!(replies, ["OK", "1", "2", "OK"]);
    assert_eq!(redis.say("EXISTS localcached:2:k localcached:2:f f"), "2");
}

#[test]
fn a_stream_is_waited_for_on_a_connection_of_its_own() {
    let redis = Redis::start("");
    let url =
        redis.url_of_user(&format!("~* {} +@stream", documented(&["Reads", "Other commands"])));
    let daemon = near(&url, &[]);
    let mut resp = daemon.resp();
    assert_eq!(["SELECT 1", "XGROUP CREATE s g $ MKSTREAM"].map(|it| resp.say(it)), ["OK"; 2]);
    let mut waiting = ["XREAD BLOCK 0 STREAMS s $", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >"]
        .map(|command| sending(&daemon, &format!("SELECT 1\n{command}")));
    until_blocked(&redis, 2);
    assert_eq!(resp.say("XADD s 1-1 f v"), "1-1");
    for it in &mut waiting {
        assert_eq!([(); 2].map(|()| it.receive().to_string()), ["OK", "[[s [[1-1 [f v]]]]]"]);
        it.send_bytes(b"XREAD BLOCK 0 STREAMS s $\n");
    }
    until_blocked(&redis, 2);
    drop(waiting);
    until_blocked(&redis, 0);
}

#[test]
fn what_could_reach_outside_the_region_is_refused() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    let mut resp = daemon.resp();
    let migrate = format!("MIGRATE 127.0.0.1 {} k 1 10", redis.port);
    for (command, reason) in [
        ("SORT k BY weight:*", "outside the region"),
        ("SORT_RO k LIMIT 0 1 GET *", "outside the region"),
        (&migrate, "outside the region"),
        ("PFDEBUG GETREG k", "outside the region"),
        ("SPUBLISH channel message", "use the upstream itself"),
        ("GEORADIUS k 0 0 1 km STORE a STORE b", "which of these arguments are keys"),
        ("PFADD localcached:1:k a", "kept for the other regions"),
        ("SORT k STORE a STORE localcached:1:k", "kept for the other regions"),
        ("SORT k STORE\0x localcached:1:k", "kept for the other regions"),
        ("GEORADIUS k 0 0 1 km STORE\0x localcached:1:k", "kept for the other regions"),
        ("FCALL f 0", "only commands on keys"),
        ("FUNCTION FLUSH", "only commands on keys"),
        ("REPLICAOF no one", "only commands on keys"),
        ("OBJECT HELP", "only commands on keys"),
        ("MOVE k 1", "upstream"),
        ("NOSUCH k", "unknown command 'NOSUCH', with args beginning with: 'k'"),
    ] {
        let reply = resp.say(command);
        assert!(reply.starts_with("-ERR") && reply.contains(reason), "{command}: {reply}");
        let name = command.split(' ').next().unwrap().to_lowercase();
        assert_eq!(redis.calls(&name), 0, "{command}");
    }
}

#[test]
fn roles_and_regions_hold() {
    let redis = Redis::start("");
    redis.connect().call(&["FUNCTION", "LOAD", LIBRARY]);
    let (daemon, [mut reader, mut limited, _]) = with_users(&redis.url());
    assert_eq!(reader.say("XLEN s"), "0");
    for command in
        ["XADD s 1 f v", "XREADGROUP GROUP g c STREAMS s >", "FCALL put 1 k v", "BLPOP k 0"]
    {
        assert!(reader.say(command).starts_with("-NOPERM"), "{command}");
    }
    assert_eq!(limited.say("XADD s 1 f v"), "1-0");
    assert!(limited.say("FCALL put 1 k v").contains("limited to regions"));
    assert!(daemon.0.resp().say("XLEN s").starts_with('-'));
    assert_eq!(redis.say("KEYS *"), "[localcached:7:s]");
}

#[test]
fn they_stay_unknown_without_an_upstream_or_its_table() {
    assert!(Daemon::start_with_resp(&[]).resp().say("XLEN s").contains("does not offer streams"));
    let redis = Redis::start("");
    let daemon = near(&redis.url_of_user("~* +@all -command"), &[]);
    assert!(daemon.resp().say("XLEN s").contains("does not allow COMMAND"));
}
