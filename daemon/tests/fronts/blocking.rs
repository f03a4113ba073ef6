//! Commands that wait for elements.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::support::{Daemon, Resp, wait_until};

/// Runs a test on a daemon without a disk, and on one in each mode of durability.
fn on_each_daemon(test: impl Fn(&Daemon)) {
    test(&Daemon::start_with_resp(&[]));
    for durability in if cfg!(feature = "disk") { &["async", "sync"][..] } else { &[] } {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("data");
        let flags = ["--data-dir", path.to_str().unwrap(), "--durability", durability];
        test(&Daemon::start_with_resp(&flags));
    }
}

fn wait_for_blocked(daemon: &Daemon, count: usize) {
    let (mut resp, line) = (daemon.resp(), format!("blocked_clients:{count}\r"));
    wait_until("the clients are blocked", || resp.say("INFO clients").contains(&line));
}

/// A connection for each command, each blocked before the next is made.
fn block<const N: usize>(daemon: &Daemon, commands: [&str; N]) -> [Resp; N] {
    let mut count = 0;
    commands.map(|command| {
        let mut resp = daemon.resp();
        resp.send(&command.split(' ').collect::<Vec<_>>());
        count += 1;
        wait_for_blocked(daemon, count);
        resp
    })
}

#[test]
fn waiters_are_served_in_the_order_of_their_arrival() {
    on_each_daemon(|daemon| {
        let commands = ["BLPOP a q 0", "BRPOP q 0", "BLMPOP 0 1 q LEFT COUNT 2", "BLPOP q 0"];
        let [first, second, third, mut last] = block(daemon, commands);
        assert_eq!(daemon.resp().say("RPUSH q 1 2 3 4"), "4");
        let replies = [first, second, third].map(|mut resp| resp.receive().to_string());
        assert_eq!(replies, ["[q 1]", "[q 4]", "[q [2 3]]"]);
        wait_for_blocked(daemon, 1);
        assert_eq!(daemon.resp().say("RPUSH q 5"), "1");
        assert_eq!(last.receive().to_string(), "[q 5]");
    });
}

#[test]
fn a_waiter_comes_before_the_rest_of_the_pipeline_that_woke_it() {
    on_each_daemon(|daemon| {
        let ([mut waiter], mut resp) = (block(daemon, ["BZPOPMIN z 0"]), daemon.resp());
        resp.send_bytes(b"ZADD z 1.5 m\r\nBZPOPMIN z 0.01\r\nEXISTS z\r\n");
        assert_eq!([(); 3].map(|()| resp.receive().to_string()), ["1", "nil", "0"]);
        assert_eq!(waiter.receive().to_string(), "[z m 1.5]");
    });
}

#[test]
fn a_long_line_is_served_before_any_command_that_follows_the_push_or_a_pop() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut waiters, mut resp) = (block(&daemon, ["BLPOP q 0"; 150]), daemon.resp());
    waiters[0].send(&["LPOP", "q"]);
    let elements: String = (0..150).map(|at| format!(" {at}")).collect();
    resp.send_bytes(format!("RPUSH q{elements}\r\nDEL q\r\n").as_bytes());
    assert_eq!([(); 2].map(|()| resp.receive().to_string()), ["150", "0"]);
    for (at, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.receive().to_string(), format!("[q {at}]"));
    }
    assert_eq!(waiters[0].receive().to_string(), "nil");
}

#[test]
fn a_waiter_takes_from_the_key_that_woke_it() {
    on_each_daemon(|daemon| {
        let (waiters, mut resp) = (block(daemon, ["BLPOP u v 0", "BLPOP u 0"]), daemon.resp());
        resp.send_bytes(b"MULTI\r\nRPUSH v 1\r\nRPUSH u 2\r\nEXEC\r\n");
        assert_eq!(waiters.map(|mut resp| resp.receive().to_string()), ["[v 1]", "[u 2]"]);
    });
}

#[test]
fn a_move_wakes_the_waiter_for_its_destination() {
    on_each_daemon(|daemon| {
        let commands = ["BLPOP c 0", "BLMOVE b c LEFT RIGHT 0", "BRPOPLPUSH a b 0"];
        let (waiters, mut resp) = (block(daemon, commands), daemon.resp());
        assert_eq!([resp.say("LPUSH other x"), resp.say("RENAME other a")], ["1", "OK"]);
        assert_eq!(waiters.map(|mut resp| resp.receive().to_string()), ["[c x]", "x", "x"]);
        assert_eq!(resp.say("EXISTS a b c"), "0");
    });
}

#[test]
fn a_client_that_has_gone_takes_no_element() {
    on_each_daemon(|daemon| {
        let [gone, mut flooding, mut staying] = block(daemon, ["BLPOP q 0"; 3]);
        drop(gone);
        wait_for_blocked(daemon, 2);
        // The end of its stream lies behind more than the kernel holds.
        flooding.send_bytes(&b"PING\r\n".repeat(500_000));
        drop(flooding);
        wait_for_blocked(daemon, 1);
        assert_eq!(daemon.resp().say("RPUSH q 1 2"), "2");
        assert_eq!(staying.receive().to_string(), "[q 1]");
        assert_eq!(staying.say("LRANGE q 0 -1"), "[2]");
    });
}

#[test]
fn a_waiter_sees_neither_the_middle_of_a_transaction_nor_another_type() {
    on_each_daemon(|daemon| {
        let ([mut waiter], mut resp) = (block(daemon, ["BLPOP a b 0"]), daemon.resp());
        for command in ["MULTI", "RPUSH a 1", "DEL a", "SET a text", "BLPOP b 0"] {
            resp.say(command);
        }
        assert_eq!(resp.say("EXEC"), "[1 1 OK nil]");
        assert_eq!(resp.say("RPUSH b 2"), "1");
        assert_eq!(waiter.receive().to_string(), "[b 2]");
        assert!(waiter.say("BLPOP a b 0").starts_with("-WRONGTYPE"));
    });
}

#[test]
fn a_timeout_is_waited_out_and_later_commands_follow_it() {
    on_each_daemon(|daemon| {
        let (mut resp, began) = (daemon.resp(), Instant::now());
        resp.send_bytes(b"SET k v\r\nBLMOVE a b LEFT LEFT 0.05\r\nGET k\r\n");
        let lines = [(); 4].map(|()| resp.line().unwrap());
        assert_eq!(lines.concat(), "+OK\r\n*-1\r\n$1\r\nv\r\n");
        assert!(began.elapsed() >= Duration::from_millis(50));
        wait_for_blocked(daemon, 0);
    });
}

#[test]
fn busy_workers_get_each_element_once() {
    on_each_daemon(|daemon| {
        let work = |mut resp: Resp| {
            let jobs = std::iter::from_fn(|| Some(resp.say("BRPOP q r end 0")));
            Vec::from_iter(jobs.take_while(|job| !job.starts_with("[end")))
        };
        let done = std::thread::scope(|scope| {
            let workers = [(); 4].map(|()| daemon.resp()).map(|it| scope.spawn(move || work(it)));
            let mut resp = daemon.resp();
            crate::pipeline(&mut resp, 400, |at| format!("LPUSH {} {at}", ["q", "r"][at % 2]));
            resp.say("LPUSH end 1 2 3 4");
            workers.map(|worker| worker.join().unwrap()).concat()
        });
        assert_eq!((done.len(), BTreeSet::from_iter(&done).len()), (400, 400));
    });
}
