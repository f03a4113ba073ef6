//! Members of sets, and what the other calls make of lists, sets and sorted sets.

use localcached_client::{AsyncClient, Batch, Cursor, ErrorKind, Format, SetOptions};
use nix::sys::signal::Signal;

use crate::common::*;
use crate::support::Daemon;

#[test]
fn members_are_tested_in_any_region() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, long) = (daemon.resp(), "x".repeat(65_536));
    for (region, member) in [("default", "a"), ("eu", "b")] {
        let clients =
            [daemon.client(), daemon.socket_client()].map(|it| it.region(region).unwrap());
        let check = |members: [&str; 3], expected: [bool; 3]| {
            for cache in &clients {
                assert_eq!(members.map(|it| cache.is_member(KEY, it).unwrap()), expected);
            }
        };
        check(["a", "b", ""], [false; 3]);
        resp.call(&["RSELECT", region]);
        resp.call(&["SADD", KEY, member, "", &long[1..]]);
        check(["a", "b", ""], [member == "a", member == "b", true]);
        resp.call(&["SREM", KEY, member]);
        check([member, &long[1..], &long], [false, true, false]);
        assert!(clients.iter().all(|cache| !cache.is_member(&long, "").unwrap()));
    }
    resp.call(&["PEXPIRE", KEY, "1"]);
    std::thread::sleep(std::time::Duration::from_millis(2));
    assert!(!daemon.client().region("eu").unwrap().is_member(KEY, "").unwrap());
}

#[test]
fn a_large_set_is_read_while_the_daemon_is_stopped_and_not_once_it_is_dead() {
    let mut daemon = Daemon::start_with_resp(&[]);
    let (cache, members) = (daemon.client(), keys("member", 5000));
    daemon.resp().say(&format!("SADD {KEY} {}", members.join(" ")));
    write(&cache, "a:b:plain", "value");
    stop(daemon.pid());
    // With more values than a thread can borrow, the pages are copied.
    for held in [0, 70] {
        let _held = Vec::from_iter((0..held).map(|_| cache.get("a:b:plain").unwrap()));
        assert!(members.iter().all(|member| cache.is_member(KEY, member).unwrap()));
        assert!(!cache.is_member(KEY, "other").unwrap() && !cache.is_member("a:b:no", "").unwrap());
        assert_eq!(kind(cache.is_member("a:b:plain", "a")), ErrorKind::WrongType);
    }
    assert_eq!([kind(cache.get(KEY)), kind(cache.peek(KEY))], [ErrorKind::WrongType; 2]);
    daemon.end_with(Signal::SIGKILL);
    assert_eq!(kind(cache.is_member(KEY, "member:7")), ErrorKind::Unavailable);
    daemon.launch();
    assert!(!cache.is_member(KEY, "member:7").unwrap());
}

#[test]
fn a_member_that_stays_is_never_missed_beside_a_writer() {
    let daemon = Daemon::start_with_resp(&[]);
    let (cache, mut resp, members) = (daemon.client(), daemon.resp(), keys("member", 2000));
    resp.say(&format!("SADD {KEY} {}", members.join(" ")));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..1000 {
                for (command, is_member) in [("SADD", true), ("SREM", false)] {
                    resp.say(&format!("{command} {KEY} {round}"));
                    assert_eq!(cache.is_member(KEY, round.to_string()).unwrap(), is_member);
                }
            }
        });
        while !writer.is_finished() {
            assert!(members.iter().all(|member| cache.is_member(KEY, member).unwrap()));
        }
    });
}

#[test]
fn each_call_takes_only_its_own_type() {
    let daemon = Daemon::start_with_resp(&[]);
    for cache in [daemon.client(), daemon.socket_client()] {
        for command in ["RPUSH KEY a", "SADD KEY a", "ZADD KEY 1 a"] {
            assert_eq!(daemon.resp().say(&command.replace("KEY", KEY)), "1");
            let kinds = [
                kind(cache.get(KEY)),
                kind(cache.get_into(KEY, &mut Vec::new())),
                kind(cache.get_if_changed(KEY, 1.into())),
                kind(cache.get_or_load(KEY, Format::Raw, Default::default(), || Ok("x"))),
                kind(cache.increment(KEY, 1, SetOptions::new())),
                kind(cache.run(Batch::new().get(KEY)).unwrap().remove(0)),
                kind(cache.get_field(KEY, "a")),
                kind(cache.get_fields(KEY, &["a"])),
                kind(cache.get_hash(KEY)),
                kind(cache.set_fields(KEY, &[("a", "")])),
                kind(cache.del_fields(KEY, &["a"])),
            ];
            assert_eq!(kinds, [ErrorKind::WrongType; 11], "{command}");
            let expected = if command.starts_with('S') { Ok(true) } else { Err(kinds[0]) };
            assert_eq!(cache.is_member(KEY, "a").map_err(|error| error.kind()), expected);
            assert!(cache.get_many(&[KEY]).unwrap()[0].is_none());
            assert_eq!(cache.scan("a:", Cursor::START).unwrap().keys, [KEY.as_bytes()]);
            assert!(cache.set_ttl(KEY, Some(HOUR)).unwrap());
            write(&cache, KEY, "replaced");
            assert_eq!(kind(cache.is_member(KEY, "a")), ErrorKind::WrongType);
            assert!(cache.del(KEY).unwrap());
        }
        cache.set_fields(KEY, &[("a", "")]).unwrap();
        assert_eq!(kind(cache.is_member(KEY, "a")), ErrorKind::WrongType);
        cache.del(KEY).unwrap();
    }
}

#[tokio::test]
async fn the_async_client_tests_members() {
    let daemon = Daemon::start_with_resp(&[]);
    daemon.resp().call(&["SADD", KEY, "a"]);
    for shared_memory in [true, false] {
        let options = daemon.options().shared_memory(shared_memory);
        let cache = AsyncClient::connect_with(&options).await.unwrap();
        // On a task, since the futures must be `Send`.
        let task = tokio::spawn(async move {
            assert!(cache.is_member(KEY, "a").await.unwrap());
            assert!(!cache.is_member(KEY, "b").await.unwrap());
        });
        task.await.unwrap();
    }
}
