//! Scripts that do not end by themselves.

use crate::blocking::sending;
use crate::near;
use crate::permissions::documented;
use crate::scripts::{eval, with_users};
use crate::servers::Redis;
use crate::support::wait_until;

const ENDLESS: &str = "while true do end";

#[track_caller]
fn until_busy(redis: &Redis) {
    wait_until("the server is busy", || redis.say("GET k").starts_with("-BUSY"));
}

/// The server is silent for longer than the daemon waits, so the link goes, and the first kill is unanswered.
#[test]
fn a_script_that_outlasts_the_timeout_is_killed() {
    let redis = Redis::start("busy-reply-threshold 2500");
    let rules = documented(&["Reads", "Writes", "Scripts", "A database other than 0"]);
    let url = format!("{}/2", redis.url_of_user(&format!("~* {rules}")));
    let daemon = near(&url, &["--upstream-timeout", "1s", "--max-staleness", "1s"]);
    let mut resp = daemon.resp();
    let reply = resp.call(&["EVAL_RO", ENDLESS, "1", "k"]).to_string();
    assert!(reply.starts_with('-'), "{reply}");
    wait_until("the kill is logged", || daemon.log().contains("killed a script"));
    wait_until("writes work again", || resp.say("SET k v") == "OK");
}

#[test]
fn so_are_functions_and_the_scripts_of_a_client_that_has_gone() {
    let redis = Redis::start("busy-reply-threshold 100");
    let library =
        format!("#!lua name=l\nredis.register_function('spin', function() {ENDLESS} end)");
    redis.connect().call(&["FUNCTION", "LOAD", &library]);
    let daemon = near(&redis.url(), &["--upstream-timeout", "1s"]);
    let [script, reading] = ["EVAL", "EVAL_RO"].map(|name| format!("{name} \"{ENDLESS}\" 0"));
    let mut kills = 0;
    for (lines, count) in [
        (reading, 1),
        ("FCALL spin 1 k".into(), 1),
        (format!("MULTI\n{script}\n{script}\nEXEC"), 2),
    ] {
        let client = sending(&daemon, &lines);
        until_busy(&redis);
        drop(client);
        kills += count;
        wait_until("it is killed", || daemon.log().matches("killed a script").count() == kills);
        wait_until("writes work again", || daemon.resp().say("SET k v") == "OK");
    }
}

#[test]
fn a_confined_script_cannot_catch_its_kill() {
    let redis = Redis::start("busy-reply-threshold 100");
    let daemon = near(&redis.url(), &["--upstream-timeout", "1s"]);
    let mut resp = daemon.resp();
    assert_eq!(resp.say("SELECT 1"), "OK");
    for (script, expected) in [
        ("return type(coroutine)", "nil"),
        ("return {xpcall(function() return 2, 3 end, error)}", "[1 2 3]"),
        (
            "return {xpcall(function() error('a', 0) end, function(it) return it .. 'b' end)}",
            "[nil ab]",
        ),
    ] {
        assert_eq!(eval(&mut resp, script, "0"), expected, "{script}");
    }
    for catch in ["pcall(spin)", "xpcall(spin, spin)"] {
        let script = format!("local function spin() {ENDLESS} end while true do {catch} end");
        assert!(eval(&mut resp, &script, "0").contains("no answer"), "{catch}");
        wait_until("writes work again", || resp.say("SET k v") == "OK");
    }
}

#[test]
fn only_an_admins_script_kill_is_passed_on() {
    let redis = Redis::start("busy-reply-threshold 100");
    let daemon = near(&redis.url(), &[]);
    let (_guarded, mut users) = with_users(&redis.url());
    let mut admin = daemon.resp();
    assert!(admin.say("SCRIPT KILL").starts_with("-NOTBUSY"));
    let mut running = sending(&daemon, &format!("EVAL \"{ENDLESS}\" 0"));
    until_busy(&redis);
    for user in &mut users {
        assert!(user.say("SCRIPT KILL").starts_with("-NOPERM"));
    }
    assert_eq!(admin.say("SCRIPT KILL"), "OK");
    assert!(running.receive().to_string().contains("Script killed"));
    assert_eq!(eval(&mut admin, "return 1", "0"), "1");
}

#[test]
fn one_that_has_written_is_left_and_logged() {
    let redis = Redis::start("busy-reply-threshold 100");
    let daemon = near(&redis.url(), &["--upstream-timeout", "1s"]);
    let reply = eval(&mut daemon.resp(), &format!("redis.call('SET', 'k', 1) {ENDLESS}"), "0");
    assert!(reply.contains("may or may not"), "{reply}");
    wait_until("the refusal is logged", || daemon.log().contains("UNKILLABLE"));
    assert!(daemon.resp().say("SCRIPT KILL").starts_with("-UNKILLABLE"));
}
