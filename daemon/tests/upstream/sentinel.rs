//! A Sentinel group.

use localcached_client::Format;
use nix::sys::signal::Signal;

use crate::blocking::{sending, until_blocked};
use crate::permissions::documented;
use crate::servers::Redis;
use crate::support::{Daemon, wait_until};
use crate::{
    BOUND, BOUND_FLAGS, converges_within_the_bound, near, read, until_cached, until_unconfirmed,
};

struct Group {
    primary: Redis,
    replica: Redis,
    sentinels: [Redis; 3],
}

impl Group {
    fn start() -> Self {
        let primary = Redis::start("");
        let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", primary.port));
        wait_until("the replica is in step", || {
            replica.say("INFO replication").contains("master_link_status:up")
        });
        let settings =
            format!("sentinel monitor main 127.0.0.1 {} 2\nrequirepass watch", primary.port);
        let sentinels = [(); 3].map(|()| Redis::sentinel(&settings));
        Self { primary, replica, sentinels }
    }

    fn url(&self) -> String {
        let hosts = self.sentinels.each_ref().map(Redis::address).join(",");
        format!("redis+sentinel://{hosts}/main?sentinel-password=watch")
    }

    fn tell_sentinel(&self, command: &str) -> String {
        let mut sentinel = self.sentinels[0].connect();
        sentinel.say("AUTH watch");
        sentinel.say(command)
    }
}

#[test]
fn a_deposed_primary_that_still_answers_is_not_believed() {
    let group = Group::start();
    group.primary.say("SET k old");
    let daemon = near(&group.url(), &BOUND_FLAGS);
    let client = daemon.client();
    until_cached(&client, "k", "old");
    let mut blocked = sending(&daemon, "BLPOP jobs 0");
    until_blocked(&group.primary, 1);
    // The sentinels cannot make it a replica, so it goes on calling itself the primary.
    group.primary.say("ACL SETUSER default -replicaof -slaveof -client|kill");
    // At first only the sentinel that is told knows of a forced failover. If it were slow to answer,
    // the other two would be a majority without it.
    group.sentinels[2].signal(Signal::SIGSTOP);
    wait_until("the failover starts", || group.tell_sentinel("SENTINEL FAILOVER main") == "OK");
    wait_until("the successor takes a write", || {
        // The promotion closes the replica's connections.
        let mut successor = group.replica.connect();
        successor.send(&["SET", "k", "new"]);
        successor.try_receive().is_some_and(|reply| reply.to_string() == "OK")
    });

    converges_within_the_bound(&client, "k", "new");
    assert!(
        group.primary.say("ROLE").starts_with("[master") && group.primary.say("GET k") == "old"
    );
    wait_until("a write goes through", || client.set("k", "ours", Format::Raw).is_ok());
    assert_eq!(group.replica.say("GET k"), "ours");
    assert!(blocked.receive().to_string().contains("may or may not have taken effect"));
    until_blocked(&group.primary, 0);
    assert_eq!(group.replica.calls("blpop"), 0);
    group.replica.say("SET k tracked");
    converges_within_the_bound(&client, "k", "tracked");
}

#[test]
fn it_takes_a_majority_of_the_sentinels_to_vouch() {
    let group = Group::start();
    let daemon = near(&group.url(), &BOUND_FLAGS);
    let client = daemon.client();
    group.sentinels[0].signal(Signal::SIGSTOP);
    group.primary.say("SET k v");
    converges_within_the_bound(&client, "k", "v");

    group.sentinels[1].signal(Signal::SIGSTOP);
    std::thread::sleep(BOUND);
    assert_eq!(read(&client, "k"), "error");
    group.sentinels[0].signal(Signal::SIGCONT);
    until_cached(&client, "k", "v");
}

#[test]
fn the_documented_rules_are_enough_and_a_refusal_is_named() {
    let primary = Redis::start("");
    primary.say("SET k v");
    let sentinel = Redis::sentinel(&format!("sentinel monitor main 127.0.0.1 {} 1", primary.port));
    let url = format!(
        "redis+sentinel://{}/main?sentinel-user=app&sentinel-password=password",
        sentinel.address()
    );
    let rules = documented(&["Sentinels"]);
    let (needed, optional) = rules.split_once(' ').unwrap();
    for rules in [&rules, needed] {
        sentinel.url_of_user(rules);
        until_cached(&near(&url, &[]).client(), "k", "v");
    }
    sentinel.url_of_user(optional);
    until_unconfirmed(&Daemon::start(&["--upstream", &url]), "NOPERM");
}

#[test]
fn sentinels_may_know_the_primary_by_different_names_and_one_that_refuses_is_logged() {
    let primary = Redis::start("");
    let names = "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes";
    let sentinels = [("localhost", ""), ("127.0.0.1", ""), ("localhost", "requirepass other")].map(
        |(host, more)| {
            let monitor = format!("sentinel monitor main {host} {} 2", primary.port);
            Redis::sentinel(&format!("{names}\n{monitor}\n{more}"))
        },
    );
    let hosts = sentinels.each_ref().map(Redis::address).join(",");
    let daemon = near(&format!("redis+sentinel://{hosts}/main"), &BOUND_FLAGS);
    let (client, links) = (daemon.client(), daemon.number("/upstream/links"));
    for value in ["old", "new"] {
        primary.say(&format!("SET k {value}"));
        converges_within_the_bound(&client, "k", value);
    }
    assert_eq!(daemon.number("/upstream/links"), links);
    assert!(daemon.log().contains("NOAUTH"), "{}", daemon.log());
}
