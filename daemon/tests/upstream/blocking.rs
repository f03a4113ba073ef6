//! Commands that block, each on a connection of its own.

use std::time::Duration;

use localcached_client::Format;

use crate::permissions::documented;
use crate::proxy::{Mode, Proxy};
use crate::servers::Redis;
use crate::support::{Daemon, Resp, wait_until};
use crate::{BOUND_FLAGS, near, until_cached};

#[track_caller]
pub fn until_blocked(redis: &Redis, count: usize) {
    let line = format!("\nblocked_clients:{count}\r");
    wait_until(&format!("{count} are blocked"), || redis.say("INFO clients").contains(&line));
}

/// A new client that has sent these lines.
pub fn sending(daemon: &Daemon, lines: &str) -> Resp {
    let mut resp = daemon.resp();
    resp.send_bytes(format!("{lines}\n").as_bytes());
    resp
}

#[test]
fn a_blocked_command_outlasts_the_timeout_and_holds_up_nobody() {
    let redis = Redis::start("");
    let url = redis.url_of_user(&format!("~* {} +@list", documented(&["Reads", "Writes"])));
    let daemon = near(&url, &["--upstream-timeout", "1s"]);
    let mut first = sending(&daemon, "BLPOP other jobs 0");
    until_blocked(&redis, 1);
    let mut second = sending(&daemon, "BLMOVE jobs done LEFT LEFT 0");
    until_blocked(&redis, 2);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    client.set("k", "old", Format::Raw).unwrap();
    until_cached(&client, "k", "old");
    redis.say("SET k new");
    until_cached(&client, "k", "new");
    std::thread::sleep(Duration::from_millis(2500));
    assert_eq!(["EXISTS done", "RPUSH jobs a b"].map(|it| resp.say(it)), ["0", "2"]);
    assert_eq!([first.receive(), second.receive()].map(|it| it.to_string()), ["[jobs a]", "b"]);
    assert_eq!(second.say("EXISTS done"), "1");
}

#[test]
fn it_stays_in_order_with_the_other_commands_of_its_connection() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    redis.say("RPUSH jobs stale");
    let mut resp = sending(&daemon, "DEL jobs\nBLPOP jobs 0\nRPUSH jobs later\nLLEN jobs");
    until_blocked(&redis, 1);
    assert_eq!(redis.say("RPUSH jobs fresh"), "1");
    assert_eq!([(); 4].map(|()| resp.receive().to_string()), ["1", "[jobs fresh]", "1", "1"]);
    assert_eq!(["MULTI", "BLPOP none 0", "EXEC"].map(|it| resp.say(it)), ["OK", "QUEUED", "[nil]"]);
}

#[test]
fn a_client_that_goes_away_takes_no_element() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    for lines in ["BLPOP jobs 0", "BZPOPMIN jobs 0", "BRPOPLPUSH jobs done 0\nSET later v"] {
        let gone = sending(&daemon, lines);
        until_blocked(&redis, 1);
        drop(gone);
        until_blocked(&redis, 0);
    }
    let mut resp = daemon.resp();
    let replies = ["RPUSH jobs a", "EXISTS done later", "BLPOP jobs 0"].map(|it| resp.say(it));
    assert_eq!(replies, ["1", "0", "[jobs a]"]);
}

#[test]
fn connections_are_used_again_and_their_number_is_bounded() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    let mut resp = daemon.resp();
    redis.repeat(20, "redis.call('RPUSH', 'jobs', i)");
    (1..=20).for_each(|job| assert_eq!(resp.say("BLPOP jobs 0"), format!("[jobs {job}]")));
    // Those for reads and for writes, and one more.
    wait_until("one is in the pool", || redis.untracked_connections().len() == 3);

    let mut blocked: Vec<_> = (0..512).map(|_| sending(&daemon, "BLPOP jobs 0")).collect();
    until_blocked(&redis, 512);
    assert!(resp.say("BLPOP jobs 0").contains("512 commands are already blocked"));
    redis.repeat(512, "redis.call('RPUSH', 'jobs', 'job')");
    blocked.iter_mut().for_each(|it| assert_eq!(it.receive().to_string(), "[jobs job]"));
    wait_until("the spare ones are closed", || redis.untracked_connections().len() == 2 + 16);
    assert_eq!(resp.say("BLPOP jobs 0.01"), "nil");
}

#[test]
fn a_lost_connection_or_link_is_an_error_and_nothing_is_sent_again() {
    let redis = Redis::start("");
    let proxy = Proxy::to(&redis);
    let daemon = near(&proxy.url(), &BOUND_FLAGS);
    let mut resp = sending(&daemon, "BLPOP jobs 0");
    until_blocked(&redis, 1);
    redis
        .untracked_connections()
        .iter()
        .for_each(|id| _ = redis.say(&format!("CLIENT KILL ID {id}")));
    assert!(resp.receive().to_string().contains("may or may not have taken effect"));

    resp.send(&["BLPOP", "jobs", "0"]);
    until_blocked(&redis, 1);
    proxy.set(Mode::BlackHole);
    assert!(resp.receive().to_string().contains("may or may not have taken effect"));
    proxy.set(Mode::Pass);
    wait_until("there is a link again", || resp.say("SET k v") == "OK");
    assert_eq!(redis.calls("blpop"), 2);
}
