//! CLIENT TRACKING.

use localcached_client::{Format, SetOptions};

use crate::support::{Daemon, Reply, Resp, wait_until};
use crate::{Guarded, pushed, run, start};

fn track(mut resp: Resp, options: &str) -> Resp {
    run(&mut resp, &format!("HELLO 3, CLIENT TRACKING ON{options}"));
    resp
}

fn told(resp: &mut Resp) -> String {
    pushed(resp).iter().map(Reply::to_string).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_write_of_a_linked_client_invalidates_even_if_it_is_quiet() {
    let daemon = start(&[]);
    let (mut reader, client) = (track(daemon.resp(), ""), daemon.client());
    let mut follower = track(daemon.resp(), " BCAST PREFIX a PREFIX c");
    run(&mut reader, "MGET a b");
    for key in ["a", "a", "b", "c"] {
        client.set_with(key, "1", Format::Json, SetOptions::new().quiet()).unwrap();
    }
    assert_eq!(told(&mut reader), "[invalidate [a]] [invalidate [b]]");
    assert_eq!(told(&mut follower), "[invalidate [a]] [invalidate [a]] [invalidate [c]]");
}

/// The key may expire before it is read, if the machine is slow, and is then read again.
fn expiry_invalidates(daemon: &Daemon, meanwhile: &str) {
    let mut writer = daemon.resp();
    let mut reader = loop {
        let mut reader = track(daemon.resp(), "");
        run(&mut writer, "SET a 1 PX 500");
        if reader.say("GET a") == "1" {
            break reader;
        }
    };
    run(&mut writer, meanwhile);
    assert_eq!(reader.receive().to_string(), "[invalidate [a]]");
}

#[test]
fn expiry_and_eviction_invalidate() {
    let daemon = start(&["--max-keys", "4"]);
    expiry_invalidates(&daemon, "PING");
    let (mut reader, mut writer) = (track(daemon.resp(), ""), daemon.resp());
    run(&mut writer, "SET b 1");
    run(&mut reader, "EXISTS b");
    (0..100).for_each(|at| run(&mut writer, &format!("SET {at} v, GET {at}, GET {at}")));
    assert_eq!(writer.say("EXISTS b"), "0");
    assert_eq!(told(&mut reader), "[invalidate [b]]");
}

#[cfg(feature = "disk")]
#[test]
fn a_key_that_would_expire_unseen_on_the_disk_is_invalidated() {
    crate::with_each_disk(&["--max-keys", "2"], |daemon| {
        expiry_invalidates(daemon, "MSET b 1 c 1 d 1 e 1 f 1 g 1, MGET b c d e f g");
    });
}

fn an_invalidation_follows_its_reply(daemon: &Daemon) {
    let mut reader = track(daemon.resp(), "");
    for round in 0..20 {
        let value = round.to_string();
        let commands = [&["SET", "a", &value][..], &["GET", "a"], &["SET", "a", "later"]];
        reader.send_bytes(&commands.map(Resp::encode).concat());
        let replies = told(&mut reader);
        let (_, after) = replies.split_once(&value).expect("the value was read");
        // In sync mode an earlier write's commit may bring it, which can follow the marker.
        if !after.contains("[invalidate [a]]") {
            assert_eq!(reader.receive().to_string(), "[invalidate [a]]", "after {replies}");
        }
    }
}

#[test]
fn an_invalidation_never_overtakes_the_reply_that_it_is_about() {
    an_invalidation_follows_its_reply(&start(&[]));
    #[cfg(feature = "disk")]
    crate::with_each_disk(&[], an_invalidation_follows_its_reply);
}

#[test]
fn a_full_queue_becomes_a_flush() {
    let daemon = start(&["--pubsub-capacity", "4"]);
    let mut reader = track(daemon.resp(), "");
    run(&mut reader, "MGET a b c d e f");
    run(&mut daemon.resp(), "MSET a 1 b 1 c 1 d 1 e 1 f 1");
    assert_eq!(told(&mut reader), "[invalidate nil] [invalidate [f]]");
}

#[test]
fn what_the_full_table_forgets_is_invalidated() {
    let daemon = start(&[]);
    let (mut reader, mut forgotten) = (track(daemon.resp(), ""), 0);
    let (count, padding) = (1200, "k".repeat(60_000));
    for at in 0..count {
        reader.send(&["EXISTS", &format!("{at}{padding}")]);
        forgotten += pushed(&mut reader).len() - 1;
    }
    let kept_bytes = (count - forgotten) * padding.len();
    assert!((60 << 20..=64 << 20).contains(&kept_bytes), "{forgotten} were invalidated");
}

#[test]
fn prefixes_are_bounded() {
    let daemon = start(&[]);
    let prefixes: String = (0..1024).map(|at| format!(" PREFIX {at}:")).collect();
    let mut reader = track(daemon.resp(), &format!(" BCAST{prefixes}"));
    assert!(reader.say("CLIENT TRACKING ON BCAST PREFIX x").contains("at most 1,024 prefixes"));
}

#[test]
fn a_redirect_reaches_a_connection_that_has_never_subscribed_until_that_leaves() {
    let daemon = start(&[]);
    let (mut target, mut writer) = (daemon.resp(), daemon.resp());
    run(&mut target, "HELLO 3");
    let id = target.say("CLIENT ID");
    let mut reader = track(daemon.resp(), &format!(" REDIRECT {id}"));
    run(&mut reader, "MGET a b");
    run(&mut writer, "SET a 1");
    assert_eq!(target.receive().to_string(), "[invalidate [a]]");
    run(&mut target, "QUIT");
    assert_eq!(target.try_receive(), None);
    run(&mut writer, "SET b 1");
    assert_eq!(told(&mut reader), format!("[tracking-redir-broken {id}]"));
    assert!(reader.say("CLIENT TRACKINGINFO").contains("broken_redirect"));
}

#[test]
fn a_target_on_the_text_front_is_told_and_leaves_nothing_behind() {
    let daemon = start(&["--text", "0", "--no-auth"]);
    let [mut target, mut reader] = [(); 2].map(|()| Resp::connect(&daemon.address("text")));
    run(&mut target, "HELLO 3");
    run(&mut reader, &format!("CLIENT TRACKING ON REDIRECT {}, GET k", target.say("CLIENT ID")));
    run(&mut daemon.resp(), "SET k 1");
    assert_eq!(told(&mut target), "[invalidate [k]]");
    drop((target, reader));
    wait_until("both have left the hub", || daemon.number("/events/subscribers") == 0);
}

#[test]
fn a_tracker_learns_nothing_of_other_regions() {
    let guarded = Guarded::start(&["root --role admin", "mine --role reader --regions mine"]);
    let mut root = guarded.log_in(0);
    let mut trackers = ["", " BCAST"].map(|options| track(guarded.log_in(1), options));
    run(&mut trackers[0], "RSELECT mine, GET k");
    run(&mut root, "SET k 1, RSELECT theirs, SET k 1, FLUSHDB");
    assert_eq!(trackers.each_mut().map(told), ["", ""]);
    run(&mut root, "RSELECT mine, SET k 1, FLUSHALL");
    assert_eq!(trackers.each_mut().map(told), ["[invalidate [k]] [invalidate nil]"; 2]);
}

#[test]
fn invalidations_are_redirected_only_to_those_who_may_see_them() {
    let guarded = Guarded::start(&["root --role admin", "mine --role reader --regions mine"]);
    let [mut root, mut other_root, mut mine, mut other_mine] =
        [0, 0, 1, 1].map(|it| guarded.log_in(it));
    let redirect = |target: &mut Resp| {
        format!("CLIENT TRACKING ON BCAST REDIRECT {}", target.say("CLIENT ID"))
    };
    assert!(root.say(&redirect(&mut mine)).contains("same user"));
    assert!(mine.say(&redirect(&mut root)).contains("same user"));

    run(&mut mine, &redirect(&mut other_mine));
    run(&mut other_mine, "SUBSCRIBE __redis__:invalidate");
    run(&mut root, &redirect(&mut other_root));
    run(&mut other_root, &format!("HELLO 3, AUTH {}", guarded.keys[1]));
    run(&mut root, "SET secret 1, RSELECT mine, SET k 1");
    assert_eq!(told(&mut other_root), "");
    assert_eq!(told(&mut other_mine), "[message __redis__:invalidate [k]]");
}

#[test]
fn a_tracker_that_loses_regions_is_told_to_drop_everything() {
    let guarded = Guarded::start(&["root --role admin", "mine --role reader --regions mine"]);
    let mut reader = track(guarded.log_in(0), "");
    run(&mut reader, &format!("GET k, AUTH {}", guarded.keys[1]));
    assert_eq!(told(&mut reader), "[invalidate nil]");
}
