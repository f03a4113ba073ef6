//! AUTH and HELLO, and what a connection may do before them.

use std::fs;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::guarded::Guarded;
use crate::support::wait_until;
use crate::wire::request;

#[test]
fn every_form_of_auth_works_on_both_fronts() {
    let guarded = Guarded::start();
    guarded.add_user("default", "one");
    guarded.add_user("ann", "two");
    let key = guarded.add_key("job");
    let with_key = ["", "APIKEY ", "apikey ", "default "].map(|word| format!("{word}{key}"));
    for proof in ["one", "default one", "ann two"].map(String::from).iter().chain(&with_key) {
        assert_eq!(guarded.resp_as(proof).call("GET k"), "(nil)");
        assert_eq!(guarded.text_as(proof).say("GET k"), "(nil)");
    }
}

#[test]
fn hello_authenticates_with_a_password_or_a_key() {
    let guarded = Guarded::start();
    guarded.add_user("ann", "secret");
    let key = guarded.add_key("job");
    for proof in ["ann secret", &format!("default {key}"), &format!("APIKEY {key}")] {
        let mut wire = guarded.resp();
        assert!(wire.succeeds(&format!("HELLO 3 AUTH {proof} SETNAME mine")).contains("proto 3"));
        assert_eq!(wire.call("CLIENT GETNAME"), "mine");
    }
    let mut wire = guarded.resp();
    wire.fails("HELLO 3", "NOAUTH");
    wire.fails("HELLO 3 AUTH ann wrong", "WRONGPASS");
    wire.fails("GET k", "NOAUTH");
}

#[test]
fn every_wrong_proof_gets_the_same_words() {
    let guarded = Guarded::start();
    guarded.add_user("ann", "secret");
    guarded.add_user("off", "secret");
    guarded.manage("user disable off");
    let revoked = guarded.add_key("job");
    guarded.manage("key revoke job");
    let proofs = ["ann wrong", "nobody secret", "off secret", &revoked, "APIKEY junk"];
    let replies = proofs.map(|proof| guarded.resp().call(&format!("AUTH {proof}")));
    assert!(replies[0].starts_with("-WRONGPASS "));
    assert!(replies.iter().all(|reply| *reply == replies[0]), "{replies:?}");

    let mut text = guarded.text();
    assert!(text.say("AUTH ann wrong").contains("WRONGPASS"));
    assert!(text.say("GET k").contains("NOAUTH"));
}

#[test]
fn nothing_runs_before_auth() {
    let guarded = Guarded::start();
    let mut admin = guarded.admin();
    admin.succeeds("SET k v");
    let mut wire = guarded.resp();
    let commands = "GET k,SET k w,DEL k,PING,ECHO a,SELECT 1,INFO,KEYS *,DBSIZE,MULTI,WATCH k,\
        SUBSCRIBE a,PSUBSCRIBE *,PUBLISH a b,FLUSHALL,CLIENT LIST,COMMAND,CONFIG GET *,TIME,\
        REGIONS,STATUS,RCREATE a,JGET k";
    for command in commands.split(',') {
        wire.fails(command, "NOAUTH");
    }
    assert_eq!(wire.call("RESET"), "RESET");
    assert_eq!(wire.call("QUIT"), "OK");

    let mut text = guarded.text();
    for line in ["GET k", "MGET k k", "SET k w", "DEL k", "STATS", "COMPACT"] {
        assert!(text.say(line).contains("NOAUTH"), "{line}");
    }
    text.fails("GET k", "NOAUTH");
    assert_eq!(admin.call("GET k"), "v");
}

#[test]
fn requests_behind_auth_wait_for_its_verdict() {
    let guarded = Guarded::start();
    guarded.add_user("ann --role writer", "secret");
    let mut wire = guarded.resp();
    let large = format!("SET large {}", "v".repeat(20_000));
    let pipeline = ["AUTH ann wrong", "SET k 1", "AUTH ann secret", &large, "GET k"];
    wire.write(&pipeline.map(request).concat());
    let replies = pipeline.map(|_| wire.reply().split(' ').next().unwrap().to_owned());
    assert_eq!(replies, ["-WRONGPASS", "-NOAUTH", "OK", "OK", "(nil)"]);
}

#[test]
fn a_later_auth_replaces_the_login_and_reset_drops_it() {
    let guarded = Guarded::start();
    let (writer, reader) = (guarded.add_key("w --role writer"), guarded.add_key("r"));
    let mut wire = guarded.resp_as(&writer);
    wire.fails("AUTH wrong", "WRONGPASS");
    wire.succeeds("SET k v");
    wire.succeeds(&format!("AUTH {reader}"));
    wire.fails("SET k v", "NOPERM");
    guarded.manage("key revoke w");
    assert_eq!(wire.call("GET k"), "v");
    assert_eq!(wire.call("RESET"), "RESET");
    wire.fails("GET k", "NOAUTH");
}

#[test]
fn requests_are_small_before_auth() {
    let guarded = Guarded::start();
    for start in ["*11\r\n", "*2\r\n$4\r\nAUTH\r\n$16385\r\n"] {
        assert!(guarded.resp().last_words(start).starts_with("-ERR Protocol error"), "{start}");
    }
    let endless = format!("AUTH {}\n", "a".repeat(17 << 10));
    for wire in [guarded.resp(), guarded.text()] {
        assert!(!wire.last_words(&endless).contains("WRONGPASS"));
    }
    guarded.admin().succeeds(&format!("MGET{}", " k".repeat(20)));
}

#[test]
fn a_connection_that_does_not_authenticate_is_closed() {
    let guarded = Guarded::start();
    let key = guarded.add_key("job");
    let (mut kept, mut reset) = (guarded.resp_as(&key), guarded.resp_as(&key));
    reset.succeeds("RESET");
    let start = Instant::now();
    let (silent, text, mut chatty) = (guarded.resp(), guarded.text(), guarded.resp());
    wait_until("talking buys no more time", || {
        use std::io::{BufRead, Write};
        let _ = chatty.0.get_mut().write_all(b"RESET\r\n");
        chatty.0.read_line(&mut String::new()).unwrap_or(0) == 0
    });
    assert!(start.elapsed() >= Duration::from_secs(10));
    for wire in [silent, text, reset] {
        wire.rest();
    }
    assert_eq!(kept.call("PING"), "PONG");
}

#[test]
fn use_of_an_open_connection_counts_and_outlasts_a_clean_stop() {
    let mut guarded = Guarded::start();
    guarded.add_user("ann", "secret");
    let key = guarded.add_key("job");
    let last_uses = |guarded: &Guarded| {
        ["user", "key"].map(|kind| guarded.list(kind)[0]["last_used_ms"].as_u64())
    };
    assert_eq!(last_uses(&guarded), [None, None]);
    let (mut resp, mut text) = (guarded.resp_as("ann secret"), guarded.text_as(&key));
    let mut seen = last_uses(&guarded);
    for restarts in [false, true] {
        assert_eq!(last_uses(&guarded), seen, "an idle connection is no use");
        std::thread::sleep(Duration::from_millis(2));
        assert_eq!([resp.call("GET k"), text.say("GET k")], ["(nil)"; 2]);
        if restarts {
            assert!(guarded.daemon.end_with(Signal::SIGTERM).success());
            guarded.daemon.launch();
        }
        let earlier = std::mem::replace(&mut seen, last_uses(&guarded));
        assert!(earlier.iter().zip(&seen).all(|(old, new)| old.is_some() && new > old));
    }
}

#[test]
fn no_secret_reaches_the_log_or_the_file() {
    let mut guarded = Guarded::start_with(&["--log-level", "trace"]);
    guarded.add_user("ann", "right-password");
    let key = guarded.add_key("job");
    guarded.resp_as("ann right-password");
    guarded.text_as(&key);
    guarded.resp().fails("AUTH offered-name wrong-password", "WRONGPASS");
    guarded.resp().fails(&format!("HELLO 3 AUTH default {key}0"), "WRONGPASS");
    guarded.daemon.end_with(Signal::SIGTERM);

    let (log, file) = (guarded.daemon.log(), fs::read_to_string(guarded.file()).unwrap());
    assert_eq!(log.matches("authentication failed source=127.0.0.1").count(), 2, "{log}");
    for secret in ["right-password", "wrong-password", "offered-name", &key[17..]] {
        assert!(!log.contains(secret) && !file.contains(secret), "{secret}");
    }
    assert!(file.contains("$argon2id$") && !log.contains("$argon2id$"));
}

#[test]
fn the_memory_of_a_password_check_goes_back() {
    let guarded = Guarded::start();
    let resident_kib = || {
        let status = fs::read_to_string(format!("/proc/{}/status", guarded.daemon.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
    };
    let before = resident_kib();
    for name in ["a", "b", "c", "d"] {
        guarded.add_user(name, "secret");
        guarded.resp_as(&format!("{name} secret"));
    }
    assert!(resident_kib() < before + 10 * 1024);
}
