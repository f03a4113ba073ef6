//! A Cluster.

use std::thread;

use localcached_client::Format;

use crate::blocking::{sending, until_blocked};
use crate::coherence::{assert_copies_equal, churn};
use crate::permissions::documented;
use crate::scripts::eval;
use crate::servers::Redis;
use crate::support::wait_until;
use crate::{BOUND_FLAGS, converges_within_the_bound, near, read, until_cached, until_unconfirmed};

/// Keys with this tag are in a slot of the first node.
const TAG: &str = "{b}";
const SLOT: u16 = 3300;

/// Three primaries, and then nodes with no slots. Each announces a loopback address of its own.
fn cluster(count: usize) -> Vec<Redis> {
    let start = |host| {
        let address = format!("bind 127.0.0.1 127.0.0.{host}\ncluster-announce-ip 127.0.0.{host}");
        Redis::start(&format!("cluster-enabled yes\ncluster-port {{free}}\n{address}"))
    };
    let nodes: Vec<_> = (2..count + 2).map(start).collect();
    for (at, (node, slots)) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]).enumerate()
    {
        assert_eq!(node.say(&format!("CLUSTER ADDSLOTSRANGE {slots}")), "OK");
        node.say(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
    }
    for (at, node) in nodes.iter().enumerate() {
        let bus = node.connect().call(&["CONFIG", "GET", "cluster-port"]).items()[1].to_string();
        nodes[..at].iter().for_each(|earlier| {
            _ = earlier.say(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port))
        });
    }
    let is_formed = |node: &Redis| {
        let members = node.say("CLUSTER NODES");
        node.say("CLUSTER INFO").contains("cluster_state:ok")
            && members.lines().count() == count
            && !members.contains("handshake")
    };
    wait_until("the cluster is formed", || nodes.iter().all(is_formed));
    nodes
}

fn url(nodes: &[Redis]) -> String {
    format!("redis+cluster://{}", nodes[1].address())
}

fn begin_move(from: &Redis, to: &Redis) {
    assert_eq!(
        to.say(&format!("CLUSTER SETSLOT {SLOT} IMPORTING {}", from.say("CLUSTER MYID"))),
        "OK"
    );
    assert_eq!(
        from.say(&format!("CLUSTER SETSLOT {SLOT} MIGRATING {}", to.say("CLUSTER MYID"))),
        "OK"
    );
}

fn end_move(from: &Redis, to: &Redis) {
    let keys =
        || from.connect().call(&["CLUSTER", "GETKEYSINSLOT", &SLOT.to_string(), "100"]).items();
    wait_until("the keys have moved", || {
        let keys: Vec<_> = keys().iter().map(ToString::to_string).collect();
        keys.is_empty() || {
            from.say(&format!("MIGRATE 127.0.0.1 {}  0 60000 KEYS {}", to.port, keys.join(" ")));
            false
        }
    });
    let owner = format!("CLUSTER SETSLOT {SLOT} NODE {}", to.say("CLUSTER MYID"));
    assert_eq!([to.say(&owner), from.say(&owner)], ["OK", "OK"]);
}

#[test]
fn keys_go_to_their_primaries_and_all_of_those_are_tracked() {
    let nodes = cluster(3);
    let daemon = near(&url(&nodes), &[]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    for (node, key) in nodes.iter().zip(["b", "c", "a"]) {
        client.set(key, "ours", Format::Raw).unwrap();
        until_cached(&client, key, "ours");
        assert_eq!(node.say(&format!("GETSET {key} direct")), "ours");
        until_cached(&client, key, "direct");
    }
    assert_eq!(
        [resp.say("MGET a b c"), resp.say("KEYS *").len().to_string()],
        ["[direct direct direct]", "7"]
    );
    for command in ["MSET a 1 b 1", "DEL a b", "RENAME a b", "SINTER a b", "BLPOP a b 0"] {
        assert_eq!(resp.say(command), nodes[0].say(command), "{command}");
    }
    assert!(resp.say("FLUSHDB").contains("atomically"));
    assert_eq!([resp.say("MSET {b}1 1 {b}2 2"), resp.say("DBSIZE")], ["OK", "5"]);
    assert_eq!(daemon.report()["upstream"]["primaries"].as_array().unwrap().len(), 3);

    let mistaken = crate::support::Daemon::start(&["--upstream", &nodes[0].url()]);
    wait_until("the mistake is named", || mistaken.log().contains("use redis+cluster://"));
}

#[test]
fn scripts_and_commands_that_only_redis_has_run_on_every_node() {
    let nodes = cluster(3);
    let daemon = near(&url(&nodes), &[]);
    let mut resp = daemon.resp();
    let sha = resp.call(&["SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])"]);
    for (region, prefix) in [("0", ""), ("1", "localcached:1:")] {
        resp.say(&format!("SELECT {region}"));
        for (node, tag) in nodes.iter().zip(["{b}", "{c}", "{a}"]) {
            assert_eq!(resp.say(&format!("EVALSHA {sha} 1 {tag}n")), "1");
            assert_eq!(resp.say(&format!("XADD {tag}s 1 f v")), "1-0");
            assert_eq!(node.say(&format!("EXISTS {prefix}{tag}n {prefix}{tag}s")), "2");
        }
        for command in [&format!("EVALSHA {sha} 2 {{a}} {{b}}"), "XREAD STREAMS {a} {b} 0 0"] {
            assert!(resp.say(command).starts_with("-CROSSSLOT"), "{command}");
        }
    }
}

#[test]
fn a_blocked_command_follows_its_slot() {
    let nodes = cluster(3);
    let daemon = near(&url(&nodes), &[]);
    let mut blocked = sending(&daemon, &format!("SELECT 1\nBLPOP {TAG}jobs {TAG}more 0"));
    until_blocked(&nodes[0], 1);
    begin_move(&nodes[0], &nodes[2]);
    end_move(&nodes[0], &nodes[2]);
    until_blocked(&nodes[2], 1);
    assert_eq!(nodes[2].say(&format!("RPUSH localcached:1:{TAG}more a")), "1");
    assert_eq!([(); 2].map(|()| blocked.receive().to_string()), ["OK", "[{b}more a]"]);
}

#[test]
fn a_slot_that_moves_to_a_new_node_is_followed_at_every_stage() {
    let nodes = cluster(4);
    let (from, to) = (&nodes[0], &nodes[3]);
    from.say("MSET {b}early old {b}late old");
    let daemon = near(&url(&nodes), &BOUND_FLAGS);
    let client = daemon.client();
    ["{b}early", "{b}late"].iter().for_each(|key| until_cached(&client, key, "old"));
    wait_until("the absence is read", || read(&client, "{b}made") == "nil");

    begin_move(from, to);
    from.say(&format!("MIGRATE 127.0.0.1 {} {{b}}early 0 60000", to.port));
    let mut asking = to.connect();
    for key in ["{b}early", "{b}made"] {
        assert_eq!([asking.say("ASKING"), asking.say(&format!("SET {key} new"))], ["OK", "OK"]);
        converges_within_the_bound(&client, key, "new");
    }
    wait_until("a write follows the key", || client.set("{b}early", "ours", Format::Raw).is_ok());

    end_move(from, to);
    assert_eq!([to.say("GET {b}early"), to.say("SET {b}late new")], ["ours", "OK"]);
    converges_within_the_bound(&client, "{b}late", "new");
}

#[test]
fn writes_keep_their_order_and_copies_stay_equal_while_a_slot_moves() {
    let nodes = cluster(3);
    let daemons = [(); 2].map(|()| near(&url(&nodes), &[]));
    let mut counter = daemons[0].resp();
    thread::scope(|scope| {
        let counting = scope.spawn(|| {
            for round in 0..30 {
                counter.send_bytes("INCR {b}n\n".repeat(100).as_bytes());
                (1..=100).for_each(|at| {
                    assert_eq!(counter.receive().to_string(), (100 * round + at).to_string())
                });
            }
        });
        wait_until("it counts", || nodes[0].say("EXISTS {b}n") == "1");
        begin_move(&nodes[0], &nodes[1]);
        end_move(&nodes[0], &nodes[1]);
        counting.join().unwrap();
        for (seed, daemon) in daemons.iter().enumerate() {
            scope.spawn(move || churn(daemon.resp(), seed as u64, TAG));
        }
    });
    assert_copies_equal(&daemons, &mut nodes[1].connect(), TAG);
}

#[test]
fn a_failover_is_followed() {
    let nodes = cluster(4);
    let (old, new) = (&nodes[0], &nodes[3]);
    assert_eq!(new.say(&format!("CLUSTER REPLICATE {}", old.say("CLUSTER MYID"))), "OK");
    old.say("SET b old");
    let daemon = near(&url(&nodes), &BOUND_FLAGS);
    let client = daemon.client();
    until_cached(&client, "b", "old");
    assert_eq!(new.say("CLUSTER FAILOVER TAKEOVER"), "OK");
    wait_until("the successor takes a write", || new.say("SET b new") == "OK");
    wait_until("another primary has heard", || {
        nodes[1].say("GET b").ends_with(&format!(":{}", new.port))
    });
    converges_within_the_bound(&client, "b", "new");
}

#[test]
fn redirections_are_followed_however_they_name_their_target() {
    let nodes = cluster(3);
    let (from, to) = (&nodes[0], &nodes[1]);
    let rules = documented(&["Reads", "Large keys", "Writes", "A cluster"]);
    nodes.iter().for_each(|node| _ = node.url_of_user(&format!("~* {rules}")));
    let daemon = near(&url(&nodes).replace("//", "//app:password@"), &[]);
    let mut resp = daemon.resp();
    begin_move(from, to);
    for (kind, name, host) in [
        ("unknown-endpoint", "", ""),
        ("hostname", "", "?"),
        ("hostname", "localhost", "localhost"),
    ] {
        from.say(&format!("CONFIG SET cluster-preferred-endpoint-type {kind}"));
        to.say(&format!("CONFIG SET cluster-announce-hostname {name}"));
        let redirection = format!("-ASK {SLOT} {host}:{}", to.port);
        wait_until("the name is in use", || from.say("GET {b}k") == redirection);
        assert_eq!(resp.say(&format!("SET {{b}}k at{host}")), "OK");
        assert_eq!(resp.say("GET {b}k"), format!("at{host}"));
    }
    end_move(from, to);
    assert_eq!([resp.say("SET {b}k moved"), to.say("GET {b}k")], ["OK", "moved"]);
}

#[test]
fn a_cluster_that_is_down_is_not_fresh_and_one_that_only_lacks_a_slot_is() {
    let node = Redis::start("cluster-enabled yes\ncluster-port {free}");
    node.say("CLUSTER ADDSLOTSRANGE 0 16383");
    let rules = documented(&["Reads", "A cluster"]);
    let limited = node.url_of_user(&format!("~b {rules}"));
    let daemons =
        [node.url(), limited].map(|url| near(&url.replace(":/", "+cluster:/"), &BOUND_FLAGS));
    node.say("CLUSTER DELSLOTSRANGE 4000 16383");
    daemons.iter().for_each(|daemon| until_unconfirmed(daemon, "cluster is down"));
    node.say("CONFIG SET cluster-require-full-coverage no");
    wait_until("it takes a write", || node.say("SET b v") == "OK");
    daemons.iter().for_each(|daemon| until_cached(&daemon.client(), "b", "v"));
}

#[test]
fn a_paused_primary_holds_up_no_write_to_another() {
    let nodes = cluster(3);
    let daemon = near(&url(&nodes), &[]);
    let mut paused = daemon.resp();
    nodes[0].say("CLIENT PAUSE 600000 WRITE");
    paused.send(&["SET", "b", "v"]);
    wait_until("the write waits", || nodes[0].say("INFO clients").contains("blocked_clients:1"));
    assert_eq!([daemon.resp().say("SET c v"), nodes[0].say("CLIENT UNPAUSE")], ["OK", "OK"]);
    assert_eq!(paused.receive().to_string(), "OK");
}

#[test]
fn a_script_runs_once_whatever_it_answers_and_follows_its_slot() {
    let nodes = cluster(3);
    let daemon = near(&url(&nodes), &[]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    let script = "redis.call('INCR', KEYS[1]) return redis.error_reply(ARGV[1])";
    let moved = format!("MOVED {SLOT} {}", nodes[1].address());
    for (runs, answer) in (1..).zip(["TRYAGAIN later", &moved, &moved.replace("MOVED", "ASK")]) {
        let reply = resp.call(&["EVAL", script, "1", TAG, answer]).to_string();
        assert_eq!(
            [reply, nodes[0].say(&format!("GET {TAG}"))],
            [format!("-{answer}"), runs.to_string()]
        );
    }

    begin_move(&nodes[0], &nodes[1]);
    let (key, script) = (format!("{TAG}new"), "return redis.call('INCR', KEYS[1])");
    for runs in ["1", "2"] {
        assert_eq!(eval(&mut resp, script, &format!("1 {key}")), runs);
        assert_eq!(read(&client, &key), runs);
    }
}
