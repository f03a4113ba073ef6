//! Keyspace notifications.

use std::collections::BTreeSet;

use localcached_client::{Format, SetOptions};

use crate::support::{Daemon, Reply, Resp, binary};
use crate::{Guarded, pushed, run, start};

const ALL: [&str; 2] = ["--notify-keyspace-events", "EAn"];

fn listen(mut resp: Resp) -> Resp {
    run(&mut resp, "PSUBSCRIBE __keyevent@*");
    resp
}

/// As in `0 set key`.
fn event(message: Reply) -> String {
    let [.., channel, key] = &message.items()[..] else { panic!("not a message") };
    format!("{} {key}", channel.to_string().trim_start_matches("__keyevent@").replace("__:", " "))
}

fn heard(listener: &mut Resp) -> String {
    pushed(listener).into_iter().map(event).collect::<Vec<_>>().join(", ")
}

#[test]
fn they_are_off_until_they_are_asked_for() {
    let daemon = start(&[]);
    let (mut listener, mut writer) = (listen(daemon.resp()), daemon.resp());
    run(&mut writer, "SET a 1, CONFIG SET notify-keyspace-events $E, SET b 1, DEL b");
    assert_eq!(writer.say("CONFIG GET notify-keyspace-events"), "[notify-keyspace-events $E]");
    writer.call(&["CONFIG", "SET", "notify-keyspace-events", ""]);
    run(&mut writer, "SET c 1");
    assert_eq!(heard(&mut listener), "0 set b");
}

#[test]
fn the_flag_refuses_an_unknown_letter() {
    let said = Daemon::prepare(binary(), &["--notify-keyspace-events", "KEQ"]).refusal();
    assert!(said.contains("Invalid event class character"), "{said}");
}

#[test]
fn writes_of_linked_clients_are_named_after_the_plainest_command() {
    let daemon = start(&ALL);
    let (mut listener, client) = (listen(daemon.resp()), daemon.client());
    client.set("a", "1", Format::Json).unwrap();
    let lasting = SetOptions::new().ttl(std::time::Duration::from_secs(1000));
    client.set_with("a", "2", Format::Json, lasting).unwrap();
    client.set_with("quiet", "2", Format::Json, SetOptions::new().quiet()).unwrap();
    client.del("a").unwrap();
    assert_eq!(heard(&mut listener), "0 new a, 0 set a, 0 set a, 0 expire a, 0 del a");
}

fn expiry_is_announced(daemon: &Daemon) {
    let (mut listener, mut writer) = (listen(daemon.resp()), daemon.resp());
    // The deadline is set once the key is surely in memory, and leaves time for its commit.
    run(&mut writer, "RSELECT jobs, HSET a f 1, PEXPIRE a 2000");
    let events = [(); 4].map(|()| event(listener.receive()));
    assert_eq!(events, ["jobs new a", "jobs hset a", "jobs expire a", "jobs expired a"]);
}

#[test]
fn a_key_that_nobody_reads_is_announced_when_it_expires() {
    expiry_is_announced(&start(&ALL));
}

#[test]
fn the_end_of_an_entry_comes_before_the_write_that_follows_it() {
    let daemon = start(&["--notify-keyspace-events", "Exn"]);
    let (mut listener, mut writer) = (listen(daemon.resp()), daemon.resp());
    run(&mut writer, "SET a 1 PX 1");
    crate::support::wait_until("it has expired", || writer.say("SET a 2 NX") == "OK");
    assert_eq!(heard(&mut listener), "0 new a, 0 expired a, 0 new a");
}

#[test]
fn every_evicted_key_is_announced() {
    let daemon = start(&["--notify-keyspace-events", "Ee", "--max-keys", "10"]);
    let (mut listener, mut writer) = (listen(daemon.resp()), daemon.resp());
    (0..50).for_each(|at| run(&mut writer, &format!("SET {at} v")));
    let gone = (0..50).filter(|at| writer.say(&format!("EXISTS {at}")) == "0");
    let expected: BTreeSet<_> = gone.map(|at| format!("0 evicted {at}")).collect();
    assert!(expected.len() >= 40);
    assert_eq!(pushed(&mut listener).into_iter().map(event).collect::<BTreeSet<_>>(), expected);
}

#[cfg(feature = "disk")]
#[test]
fn a_disk_changes_no_event_and_what_only_leaves_memory_is_none() {
    let commands = "SET a 1 EX 1000, RPUSH l x, SADD s m, SET b 1, SET c 1, SET d 1, DBSIZE, SET a 2, MULTI, \
        LMOVE l k LEFT RIGHT, SMOVE s t m, RENAME b e, MOVE c 1, EXEC, SET d 1 PXAT 1, GET none";
    let events = |daemon: &Daemon| {
        let mut listener = listen(daemon.resp());
        run(&mut daemon.resp(), commands);
        heard(&mut listener)
    };
    let flags = ["--notify-keyspace-events", "EAnm", "--max-keys", "2"];
    let expected = events(&start(&flags[..2]));
    assert!(
        expected.contains("0 move_from c, 1 move_to c") && expected.ends_with("0 keymiss none")
    );
    crate::with_each_disk(&flags, |daemon| assert_eq!(events(daemon), expected));
}

#[cfg(feature = "disk")]
#[test]
fn with_a_disk_a_key_in_memory_is_announced_when_it_expires() {
    crate::with_each_disk(&ALL, expiry_is_announced);
}

#[test]
fn nobody_hears_or_speaks_on_the_channels_of_another_region() {
    let guarded = Guarded::start(&[
        "root --role admin",
        "mine --role admin --regions mine",
        "home --role writer --regions default",
        "reader --role reader",
    ]);
    let [mut root, mut mine, mut home, mut reader] = [0, 1, 2, 3].map(|at| guarded.log_in(at));
    for resp in [&mut mine, &mut home, &mut reader] {
        assert!(resp.say("CONFIG SET notify-keyspace-events KEA").starts_with("-NOPERM"));
        assert!(resp.say("PUBLISH __keyevent@theirs__:set forged").starts_with("-NOPERM"));
    }
    for channel in ["__keyevent@theirs__:set", "__keyspace@theirs__:k", "__keyspace@7__:k"] {
        for resp in [&mut mine, &mut home] {
            assert!(resp.say(&format!("SUBSCRIBE {channel}")).starts_with("-NOPERM"));
        }
    }
    run(&mut reader, "SUBSCRIBE __keyspace@theirs__:secret");
    assert_eq!(home.say("PUBSUB CHANNELS"), "[]");

    let mut listeners = [mine, home].map(listen);
    run(&mut root, "CONFIG SET notify-keyspace-events KEA, SET a 1, RSELECT mine, SET b 1");
    run(&mut root, "RSELECT theirs, SET secret 1");
    assert_eq!(root.say("PUBLISH __keyevent@theirs__:set secret"), "0");
    assert_eq!(listeners.each_mut().map(heard), ["mine set b", "0 set a"]);
    assert_eq!(reader.receive().to_string(), "[message __keyspace@theirs__:secret set]");
}

#[test]
fn a_subscriber_that_has_lost_notifications_is_disconnected() {
    let daemon = start(&["--notify-keyspace-events", "E$", "--pubsub-capacity", "2"]);
    let mut listener = listen(daemon.resp());
    run(&mut daemon.resp(), "MSET a 1 b 1 c 1 d 1");
    assert_eq!(listener.try_receive(), None);
}
