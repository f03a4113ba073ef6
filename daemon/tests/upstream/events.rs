//! Each change is told once, whoever made it.

use localcached_client::{Event, Format, SetOptions, Subscription};

use crate::near;
use crate::proxy::{Mode, Proxy};
use crate::servers::Redis;
use crate::support::PATIENCE;

fn next_key(events: &mut Subscription) -> String {
    match events.recv_timeout(PATIENCE).unwrap().unwrap() {
        Event::TableChanged(change) | Event::Invalidate(change) => {
            String::from_utf8(change.key).unwrap()
        }
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_quiet_write_that_loses_does_not_hide_the_winner() {
    let redis = Redis::start("");
    let proxy = Proxy::to(&redis);
    let daemon = near(&proxy.url(), &[]);
    let client = daemon.client();
    let mut events = client.subscribe("r:default").unwrap();
    proxy.set(Mode::HoldRequests);
    std::thread::scope(|scope| {
        let quiet = SetOptions::new().quiet();
        let losing = scope.spawn(move || client.set_if_absent("k", "loser", Format::Raw, quiet));
        crate::support::wait_until("it is sent", || daemon.number("/upstream/writes") == 1);
        redis.say("SET k winner");
        proxy.set(Mode::Pass);
        assert_eq!(losing.join().unwrap().unwrap(), None);
    });
    assert_eq!(next_key(&mut events), "k");
}

#[test]
fn only_the_keys_that_a_command_changes_are_told() {
    for flags in [&[][..], &["--upstream-prefixes", "tracked:"]] {
        let redis = Redis::start("");
        redis.say("RPUSH list a b c");
        redis.say("SADD set a");
        let daemon = near(&redis.url(), flags);
        let (client, mut resp) = (daemon.client(), daemon.resp());
        let mut events = client.subscribe("r:default").unwrap();
        for (command, changed) in [
            ("LMPOP 2 none list LEFT", Some("list")),
            ("ZPOPMIN none", None),
            ("SUNIONSTORE stored set none", Some("stored")),
            ("BLPOP none 0.01", None),
            ("BLPOP none list 0", Some("list")),
            ("LPOP none 2", None),
            ("SET last v", Some("last")),
        ] {
            assert!(!resp.say(command).starts_with('-'));
            changed.inspect(|&key| assert_eq!(next_key(&mut events), key, "{command}"));
        }
    }
}

#[test]
fn local_writes_to_untracked_keys_are_told_once_each() {
    let redis = Redis::start("");
    redis.say("HSET hash f old");
    redis.say("SET counter 1");
    let daemon = near(&redis.url(), &["--upstream-prefixes", "tracked:"]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    let mut events = client.subscribe("r:default").unwrap();
    client.increment("timed", 1, SetOptions::new().ttl(PATIENCE)).unwrap();
    for command in [
        "HSET hash f new",
        "DECR counter",
        "DEL missing",
        "GETSET new v",
        "SETNX new w",
        "SET last v",
    ] {
        resp.say(command);
    }
    assert_eq!(
        [(); 5].map(|()| next_key(&mut events)),
        ["timed", "hash", "counter", "new", "last"]
    );

    let (loads, gets) = (daemon.number("/upstream/loads"), 50);
    resp.send_bytes(
        (0..gets).map(|number| format!("GET {number}\r\n")).collect::<String>().as_bytes(),
    );
    (0..gets).for_each(|_| _ = resp.receive());
    assert_eq!(daemon.number("/upstream/loads"), loads + gets);
}
