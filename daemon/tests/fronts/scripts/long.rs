//! Scripts that run for long: BUSY, SCRIPT KILL and the time limit.

use std::thread::scope;

use super::eval;
use super::roles::{daemon_with_users, log_in};
use crate::support::{Daemon, Resp, wait_until};

const KILLED: &str = "-ERR Script killed by user with SCRIPT KILL";

pub fn until_busy(resp: &mut Resp) {
    wait_until("the script is busy", || resp.say("PING").starts_with("-BUSY"));
}

#[test]
fn no_runaway_script_survives_a_kill() {
    let runaways = [
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) for i = 1, n and n > 0 and 3 or 0 do coroutine.wrap(f)(n - 1) end end f(60)",
        "return ('a'):rep(50):find(('a*'):rep(50) .. 'b')",
        "local s, t = ('a'):rep(2^24), {} for i = 1, 1e5 do t[i] = s end table.sort(t)",
        r"local s = ('\0'):rep(2^25) while s <= s do end",
        "while true do redis.pcall('get', 'k') end",
        "local t, a = {}, {} for i = 1, 1.05e6 do t[i] = true end for i = 1, 1.05e6 do t[i] = nil end
            for i = 1, 1e5 do a[i] = t end cjson.encode(a)",
    ];
    scope(|threads| {
        for script in runaways {
            threads.spawn(move || {
                let daemon = Daemon::start_with_resp(&[]);
                let (mut running, mut other) = (daemon.resp(), daemon.resp());
                running.send(&["EVAL", script, "0"]);
                until_busy(&mut other);
                assert_eq!(other.say("SCRIPT KILL"), "OK", "{script}");
                let reply = running.receive().to_string();
                assert!(reply.starts_with(KILLED), "{script}: {reply}");
                assert_eq!([eval(&mut running, "return 1"), other.say("PING")], ["1", "PONG"]);
            });
        }
    });
}

#[test]
fn a_script_can_be_killed_while_it_takes_in_arguments_whose_hashes_collide() {
    let colliding = |number: usize| {
        let mut word = vec![b'x'; 64];
        for (digit, at) in [53, 55, 56, 58, 59, 61].into_iter().enumerate() {
            word[at] = b'0' + (number >> (3 * digit) & 7) as u8;
        }
        word
    };
    let daemon = Daemon::start_with_resp(&[]);
    let (mut running, mut other) = (daemon.resp(), daemon.resp());
    assert_eq!(other.say("CONFIG SET busy-reply-threshold 100"), "OK");
    let head = ["EVAL", "while true do end", "0"].map(Vec::from);
    running.send(&Vec::from_iter(head.into_iter().chain((0..100_000).map(colliding))));
    until_busy(&mut other);
    assert_eq!(other.say("SCRIPT KILL"), "OK");
    assert!(running.receive().to_string().starts_with(KILLED));
}

#[test]
fn during_a_script_shared_memory_is_read_and_waiting_requests_keep_their_place() {
    let daemon = Daemon::start_with_resp(&["--keys", "any"]);
    let [mut running, mut other, mut blocked] = [(); 3].map(|()| daemon.resp());
    let client = daemon.client();
    other.say("SET k v");
    assert_eq!(*client.get("k").unwrap().unwrap(), *b"v");
    blocked.send_bytes(b"PING\r\nBLPOP list 0\r\n");
    blocked.receive();
    assert_eq!([other.say("MULTI"), other.say("SET k lost")], ["OK", "QUEUED"]);
    running.send_bytes(b"MULTI\r\nEVAL 'while true do end' 0\r\nINCR n\r\nEXEC\r\n");
    // This one connects during the script.
    let mut late = daemon.resp();
    until_busy(&mut late);

    assert_eq!(*client.get("k").unwrap().unwrap(), *b"v");
    assert!(other.say("EXEC").starts_with("-EXECABORT Transaction discarded because of: BUSY"));
    drop(other);
    assert_eq!(late.say("SCRIPT KILL"), "OK");
    let replies = [(); 4].map(|()| running.receive().to_string());
    assert!(
        replies[3].starts_with(&format!("[{KILLED}")) && replies[3].ends_with(" 1]"),
        "{replies:?}"
    );
    assert_eq!([late.say("GET k"), late.say("RPUSH list x")], ["v", "1"]);
    assert_eq!(blocked.receive().to_string(), "[list x]");
    assert!(late.say("SCRIPT KILL").starts_with("-NOTBUSY"));
}

#[test]
fn an_admin_can_log_in_to_kill_a_script_which_another_user_cannot() {
    let daemon = daemon_with_users();
    let [mut running, mut other] = ["limited", "reading"].map(|user| log_in(&daemon, user));
    running.send(&["EVAL", "while true do end", "0"]);
    until_busy(&mut other);
    assert!(other.say("SCRIPT KILL").starts_with("-NOPERM"));
    assert!(daemon.resp().say("SCRIPT KILL").starts_with("-NOAUTH"));
    assert_eq!(log_in(&daemon, "managing").say("SCRIPT KILL"), "OK");
    assert!(running.receive().to_string().starts_with(KILLED));
}

#[test]
fn a_script_that_has_written_runs_until_the_time_limit_and_its_writes_stay() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut running, mut other) = (daemon.resp(), daemon.resp());
    running.send(&["EVAL", "redis.call('set', 'k', 'v') while true do end", "0"]);
    until_busy(&mut other);
    assert!(other.say("SCRIPT KILL").starts_with("-UNKILLABLE"));
    assert!(
        running.receive().to_string().starts_with("-ERR the script was ended after 15 seconds")
    );
    assert_eq!(other.say("GET k"), "v");
}
