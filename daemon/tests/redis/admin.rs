//! The commands of operators, beside Redis's.

use crate::reference::Servers;
use crate::replies::show;
use crate::support::{Reply, Resp};

fn ask(sides: &mut [Resp; 2], line: &str) -> [Reply; 2] {
    sides.each_mut().map(|side| side.call(&line.split(' ').collect::<Vec<_>>()))
}

const SAME: &str = "ROLE,ROLE x,CLIENT LIST TYPE x,CLIENT LIST TYPE master,CLIENT LIST TYPE pubsub,\
    CLIENT LIST ID 0,CLIENT LIST ID x,CLIENT LIST ID,CLIENT KILL,CLIENT KILL x,CLIENT KILL ID 0,\
    CLIENT KILL ID x,CLIENT KILL ID 999,CLIENT KILL TYPE x,CLIENT KILL TYPE slave,CLIENT KILL USER x,\
    CLIENT KILL SKIPME x,CLIENT KILL ID 1 x,CLIENT KILL a b,CLIENT KILL ADDR x LADDR y,CLIENT REPLY x,\
    CLIENT REPLY on,CLIENT NO-EVICT x,CLIENT NO-EVICT on,CLIENT UNBLOCK x,CLIENT UNBLOCK 999,\
    CLIENT UNBLOCK 1 x,CLIENT UNBLOCK 1 error x,SLOWLOG,SLOWLOG x,SLOWLOG GET -2,SLOWLOG GET x,\
    SLOWLOG GET 1 2,SLOWLOG GET 0,SLOWLOG RESET,LATENCY LATEST,LATENCY HISTORY x,LATENCY RESET,\
    LATENCY HISTOGRAM nosuch,CONFIG SET a,CONFIG SET a b,CONFIG SET a b c,CONFIG SET databases 1,\
    CONFIG SET maxmemory x,CONFIG SET maxmemory -1,CONFIG SET maxmemory-policy x,\
    CONFIG SET slowlog-max-len x,CONFIG SET SLOWLOG-max-len -1,CONFIG SET slowlog-log-slower-than -2,\
    CONFIG SET latency-monitor-threshold -1,CONFIG SET lua-time-limit -1,\
    CONFIG SET slowlog-max-len 1 Slowlog-max-len 2,CONFIG GET SLOWLOG-max-len,\
    CONFIG GET slowlog-log-*,CONFIG GET latency-monitor-threshold,CONFIG GET lua-time-limit,\
    CONFIG SET lua-time-limit 1 busy-reply-threshold 2000,CONFIG GET lua-time-limit,CONFIG RESETSTAT,\
    COMMAND GETKEYS eval x 3 a,COMMAND GETKEYS eval x 0,COMMAND GETKEYS eval x 1 a,\
    COMMAND GETKEYS zunion 0 a,COMMAND GETKEYS zunionstore d 3 a,COMMAND GETKEYS zunionstore d 0 a,\
    COMMAND GETKEYS zunionstore d 1 a,COMMAND GETKEYS lmpop x a left,COMMAND GETKEYS echo a,\
    EVAL return(redis.pcall('role')) 0";

#[test]
fn replies_and_errors_are_those_of_redis() {
    let servers = Servers::start();
    for protocol in ["2", "3"] {
        let mut sides = servers.connect();
        ask(&mut sides, &format!("HELLO {protocol}"));
        for line in SAME.split(',') {
            let [redis, daemon] = ask(&mut sides, line);
            assert_eq!(show(&daemon), show(&redis), "{line}");
        }
    }
}

#[test]
fn a_clients_line_starts_with_the_fields_of_redis() {
    let servers = Servers::start();
    let lines = ask(&mut servers.connect(), "CLIENT INFO").map(|line| line.to_string());
    let [redis, daemon] = lines
        .each_ref()
        .map(|line| Vec::from_iter(line.split_whitespace().filter_map(|it| it.split_once('='))));
    assert!(daemon.len() > redis.len());
    for (expected, actual) in redis.iter().zip(&daemon) {
        assert_eq!(actual.0, expected.0);
        if "flags db sub psub ssub multi argv-mem events cmd user redir resp"
            .split(' ')
            .any(|it| it == actual.0)
        {
            assert_eq!(actual, expected);
        }
    }
}

#[test]
fn the_same_replies_are_dropped() {
    let servers = Servers::start();
    let input = "CLIENT REPLY OFF,ECHO 1,CLIENT REPLY SKIP,NOSUCH,MULTI,ECHO 2,EXEC,SUBSCRIBE a,PING,RESET,\
        CLIENT REPLY SKIP,CLIENT REPLY SKIP,ECHO 3,ECHO 4,CLIENT REPLY SKIP,RESET,CLIENT REPLY SKIP,\
        CLIENT REPLY ON,CLIENT REPLY SKIP,MULTI,ECHO 5,EXEC,CLIENT REPLY SKIP,GET,QUIT,";
    let [redis, daemon] = servers.connect().map(|mut side| {
        side.send_bytes(input.replace(',', "\r\n").as_bytes());
        Vec::from_iter(std::iter::from_fn(|| side.try_receive()))
    });
    assert_eq!(daemon, redis);
}

#[test]
fn the_same_commands_are_logged_and_counted() {
    let servers = Servers::start();
    let mut sides = servers.connect();
    let many = format!("DEL{}", " k".repeat(31));
    let lines = format!(
        "CONFIG SET slowlog-log-slower-than 0,CONFIG RESETSTAT,SLOWLOG RESET,CLIENT SETNAME me,SET k {},\
         LPUSH k v,GET,NOSUCH,{many},{many} k,MULTI,SET k v,INCR k,EXEC,MULTI,GET,EXEC,AUTH a b,HELLO 2 AUTH a b",
        "v".repeat(129)
    );
    lines.split(',').for_each(|line| drop(ask(&mut sides, line)));
    let [redis, daemon] = ask(&mut sides, "SLOWLOG GET -1").map(|log| {
        let entries = log.items().into_iter().map(Reply::items);
        Vec::from_iter(entries.map(|entry| (entry.len(), show(&entry[3]), show(&entry[5]))))
    });
    assert_eq!(daemon, redis);
    let [redis, daemon] = ask(&mut sides, "INFO commandstats errorstats").map(|text| {
        let untimed = |line: &str| {
            Vec::from_iter(line.split(',').filter(|it| !it.starts_with("usec"))).join(",")
        };
        std::collections::BTreeSet::from_iter(text.to_string().lines().map(untimed))
    });
    assert_eq!(daemon, redis);
}

#[test]
fn every_command_of_a_family_that_is_not_offered_says_so() {
    let servers = Servers::start();
    let [mut redis, mut daemon] = servers.connect();
    let of = |group| redis.call(&["COMMAND", "LIST", "FILTERBY", "ACLCAT", group]).items();
    let names = ["stream", "geo", "hyperloglog"].map(of).concat();
    let others = "function fcall fcall_ro sort sort_ro dump restore".split(' ').map(String::from);
    for name in names.iter().map(Reply::to_string).chain(others) {
        let reply = daemon.say(&name.replace('|', " "));
        assert!(reply.contains("localcached does not offer"), "{name}: {reply}");
        let reply =
            daemon.say(&format!("EVAL redis.call(unpack(ARGV)) 0 {}", name.replace('|', " ")));
        let named = format!(
            "from script: '{}': localcached does not offer",
            name.split('|').next().unwrap()
        );
        assert!(reply.contains(&named), "{name}: {reply}");
    }
}
