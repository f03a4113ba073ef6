//! What each role may do.

use crate::guarded::Guarded;

const READS: &str = "GET k,MGET k j,EXISTS k,TTL k,STRLEN k,TYPE k,HGET h f,HGETALL h,KEYS *,SCAN 0,\
    DBSIZE,RANDOMKEY,INFO,REGIONS,STATUS,MEMORY USAGE k,WATCH k,UNWATCH,JGET j,RGETMAP default";
const WRITES: &str = "SET k 1,SETNX n 1,SETEX n 100 1,MSET n 1 m 2,APPEND k 1,SETRANGE k 0 2,INCR k,\
    INCRBYFLOAT n 1.5,GETSET k 1,GETEX k EX 100,EXPIRE k 100,PERSIST k,COPY k c,RENAME c d,\
    GETDEL d,DEL m,UNLINK n,HSET h g 1,HINCRBY h g 1,HDEL h g,JSET j {},PUBLISH a b,RCREATE made";
const ADMINISTRATION: &str = "RSETMAP spare {\"a\":\"b\"},RCLEARMAP spare,RCONFIG spare TTL 100,\
    RPURGE spare,RDROP spare,FLUSHDB,FLUSHALL";

#[test]
fn each_role_adds_to_the_one_before() {
    let guarded = Guarded::start();
    let mut admin = guarded.admin();
    for command in ["SET k 7", "HSET h f v", "JSET j [1]", "RCREATE spare"] {
        admin.succeeds(command);
    }
    for (rank, role) in ["reader", "writer", "admin"].into_iter().enumerate() {
        let mut wire = guarded.resp_as(&guarded.add_key(&format!("{role} --role {role}")));
        for (needed, commands) in [READS, WRITES, ADMINISTRATION].into_iter().enumerate() {
            for command in commands.split(',') {
                if rank >= needed {
                    wire.succeeds(command);
                } else {
                    wire.fails(command, "NOPERM");
                }
            }
        }
        if role == "reader" {
            assert_eq!([admin.call("GET k"), admin.call("DBSIZE")], ["7", "3"]);
        }
        if role != "reader" {
            admin.succeeds("RDROP made");
        }
        wire.succeeds("SUBSCRIBE r:default");
    }
}

#[test]
fn a_transaction_gives_a_reader_no_more() {
    let guarded = Guarded::start();
    let mut reader = guarded.resp_as(&guarded.add_key("job"));
    reader.succeeds("MULTI");
    reader.fails("SET k v", "NOPERM");
    reader.fails("EXEC", "EXECABORT");
    assert_eq!(reader.call("GET k"), "(nil)");
}

#[test]
fn the_text_front_keeps_to_the_role() {
    let guarded = Guarded::start();
    let mut writer = guarded.text_as(&guarded.add_key("w --role writer"));
    let mut reader = guarded.text_as(&guarded.add_key("r"));
    assert_eq!(writer.say("SET k v"), "OK");
    for line in ["SET k w", "DEL k"] {
        assert!(reader.say(line).contains("NOPERM"), "{line}");
    }
    reader.fails("SET k w", "NOPERM");
    assert_eq!([reader.say("GET k"), reader.say("MGET k k")], ["v", "v v"]);
    assert!(reader.say("STATS").contains("cache_hits"));
}

#[test]
fn only_admins_see_other_clients() {
    let guarded = Guarded::start();
    let (mut admin, mut writer) =
        (guarded.admin(), guarded.resp_as(&guarded.add_key("w --role writer")));
    admin.succeeds("CLIENT SETNAME first");
    writer.succeeds("CLIENT SETNAME second");
    assert!(admin.call("CLIENT LIST").contains("name=second"));
    let seen = writer.call("CLIENT LIST");
    assert!(seen.contains("name=second") && !seen.contains("name=first"), "{seen}");
}

#[test]
fn only_admins_of_every_region_administer_the_daemon() {
    let guarded = Guarded::start();
    let commands = "CLIENT KILL TYPE pubsub,CLIENT UNBLOCK 1,CLIENT NO-EVICT on,SLOWLOG GET,SLOWLOG LEN,\
        SLOWLOG RESET,LATENCY RESET,CONFIG SET slowlog-max-len 1,CONFIG RESETSTAT";
    let mut admin = guarded.admin();
    let mut writer = guarded.resp_as(&guarded.add_key("w --role writer"));
    let mut limited = guarded.resp_as(&guarded.add_key("l --role admin --regions mine"));
    for command in commands.split(',') {
        writer.fails(command, "NOPERM");
        limited.fails(command, "NOPERM");
        admin.succeeds(command);
    }
    for command in ["LATENCY LATEST", "LATENCY HISTORY command", "LATENCY HISTOGRAM"] {
        writer.succeeds(command);
        limited.fails(command, "NOPERM");
    }
    for field in
        ["cmdstat_", "errorstat_", "total_net_input_bytes", "used_cpu_sys", "used_memory_rss"]
    {
        assert!(writer.call("INFO all").contains(field), "{field}");
        assert!(!limited.call("INFO all").contains(field), "{field}");
    }
    assert_eq!(writer.call(&format!("CLIENT LIST ID {}", admin.call("CLIENT ID"))), "");
    assert_eq!([admin.call("CLIENT KILL USER w"), admin.call("CLIENT KILL USER w")], ["1", "0"]);
    assert_eq!(writer.rest(), "");
    limited.succeeds("PING");
}
