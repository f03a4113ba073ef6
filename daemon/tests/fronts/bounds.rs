//! Bad and oversized input gets one error, and loses nothing.

use crate::support::{Daemon, Reply, Resp};

#[test]
fn what_is_not_offered_is_named_and_the_connection_goes_on() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for (command, named) in [
        ("XADD k * f v", "streams"),
        ("GEOADD k 0 0 m", "geo"),
        ("PFADD k v", "HyperLogLog"),
        ("SORT k", "does not offer SORT"),
        ("DUMP k", "does not offer DUMP"),
        ("FUNCTION LIST", "functions"),
        ("FCALL name 0", "functions"),
        ("CONFIG SET save 1", "can't set immutable config"),
        ("SET k v IFEQ old", "syntax error"),
    ] {
        let reply = resp.say(command);
        assert!(reply.starts_with("-ERR") && reply.contains(named), "{reply}");
    }
    assert_eq!(resp.say("DBSIZE"), "0");
}

#[test]
fn a_broken_request_is_answered_after_those_before_it_and_ends_the_connection() {
    let daemon = Daemon::start_with_resp(&["--max-frame", "1KiB"]);
    for broken in [
        &b"*2\r\n$3\r\nGET\r\n$2000\r\n"[..],
        b"*1048577\r\n",
        b"*1\r\n+",
        b"GET \"k\n",
        &[b'a'; 2000],
    ] {
        let mut resp = daemon.resp();
        resp.send_bytes(&[b"INCR before\n", broken, b"\nINCR after\n"].concat());
        assert!(matches!(resp.receive(), Reply::Integer(_)));
        assert!(resp.receive().to_string().starts_with("-ERR Protocol error"));
        assert_eq!(resp.try_receive(), None);
    }
    assert_eq!(daemon.resp().say("MGET before after"), "[5 nil]");
}

#[test]
fn an_http_request_runs_nothing_on_any_port() {
    let daemon =
        Daemon::start(&["--no-auth", "--resp", "0", "--text", "0", "--simple-binary", "0"]);
    let body = "\r\nSET k 1\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\n1\r\n\x02\0\0\0\x01k\0\0\0\x011";
    let long = format!("PUT /{} HTTP/1.1", "a".repeat(100_000));
    for front in ["resp", "text", "simple-binary"] {
        for line in
            ["POST / HTTP/1.1", "GET /k HTTP/1.1", "PUT /'k HTTP/1.0", "PRI * HTTP/2.0", &long]
        {
            let mut peer = Resp::connect(&daemon.address(front));
            peer.send_bytes(format!("{line}\r\nHost: localhost\r\n{body}").as_bytes());
            assert_eq!(std::iter::from_fn(|| peer.line()).count(), 1, "{front}");
        }
    }
    assert_eq!([daemon.number("/keys"), daemon.number("/reads/misses")], [0, 0]);
}

#[test]
fn an_oversized_write_changes_nothing() {
    let daemon = Daemon::start_with_resp(&["--max-frame", "1MiB", "--max-memory", "512KiB"]);
    let mut resp = daemon.resp();
    resp.say("SET k old");
    resp.say("HSET h f old");
    let (long_key, large) = ("k".repeat(65_536), "v".repeat(600_000));
    for command in [
        "SETRANGE k 1048576 x".to_owned(),
        "SETRANGE k 9223372036854775807 x".into(),
        format!("APPEND k {large}"),
        format!("MSET k new other {large}"),
        format!("MSET k new {long_key} v"),
        format!("RENAME k {long_key}"),
        format!("HSET h f new g {large}"),
        format!("HSET h f new {long_key} v"),
    ] {
        assert!(resp.say(&command).starts_with('-'), "{command:.20}");
        assert_eq!(
            [resp.say("GET k"), resp.say("HGETALL h"), resp.say("DBSIZE")],
            ["old", "[f old]", "2"]
        );
    }
}

#[test]
fn a_reply_that_would_outgrow_the_buffers_is_one_error() {
    let daemon = Daemon::start_with_resp(&["--max-frame", "1MiB", "--max-buffered", "2MiB"]);
    let mut resp = daemon.resp();
    resp.say("SETRANGE k 999999 x");
    resp.say(&format!("HSET h f {}", "v".repeat(1000)));
    for command in
        [format!("MGET{}", " k".repeat(10_000)), "HRANDFIELD h -1000000 WITHVALUES".into()]
    {
        assert!(resp.say(&command).contains("--max-buffered"));
    }
    for command in ["MULTI", "GET k", "GET k", "GETDEL k"] {
        resp.say(command);
    }
    assert!(matches!(
        resp.call(&["EXEC"]).items()[..],
        [Reply::Bulk(_), Reply::Bulk(_), Reply::Error(_)]
    ));
    assert_eq!(resp.say("STRLEN k"), "1000000");
}

#[test]
fn a_transaction_that_grows_too_large_is_discarded_whole() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, value) = (daemon.resp(), vec![b'v'; 4 << 20]);
    resp.say("MULTI");
    let replies: Vec<_> =
        (0..20).map(|_| resp.call(&[&b"SET"[..], b"k", &value]).to_string()).collect();
    assert_eq!(replies.iter().filter(|reply| *reply != "QUEUED").count(), 1);
    assert!(resp.say("EXEC").starts_with("-EXECABORT"));
    assert_eq!(resp.say("DBSIZE"), "0");
}

#[test]
fn costly_patterns_are_refused_and_starry_ones_are_not_costly() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    resp.say(&format!("SET {} v", "a".repeat(60_000)));
    assert_eq!(resp.say(&format!("KEYS {}*b", "*a".repeat(1000))), "[]");
    for command in ["KEYS", "PSUBSCRIBE", "SCAN 0 MATCH"] {
        assert!(resp.say(&format!("{command} *{}*", "?".repeat(100))).contains("too costly"));
    }
}

#[test]
fn an_error_that_quotes_the_request_stays_one_line() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let reply = resp.call(&["x\r\n+OK", "\n\x1b[2J"]).to_string();
    assert!(reply.starts_with("-ERR unknown command") && !reply.contains(char::is_control));
    assert_eq!(resp.say("PING"), "PONG");
}

#[test]
fn a_transactions_reply_is_bounded_and_its_writes_all_run() {
    let daemon = Daemon::start_with_resp(&["--max-frame", "64KiB", "--max-buffered", "1MiB"]);
    let mut resp = daemon.resp();
    resp.say("MULTI");
    crate::pipeline(&mut resp, 6000, |_| "STATUS".into());
    resp.say("SET k v");
    let replies = resp.call(&["EXEC"]).items();
    assert!(matches!(replies[..], [Reply::Array(_), .., Reply::Error(_), _]));
    assert_eq!(resp.say("GET k"), "v");
}

#[test]
fn a_large_message_waits_for_room_and_then_reaches_everybody() {
    let daemon = Daemon::start_with_resp(&["--max-buffered", "3MiB"]);
    let mut subscribers: Vec<_> = (0..12).map(|_| daemon.resp()).collect();
    subscribers.iter_mut().for_each(|resp| _ = resp.say("SUBSCRIBE news"));
    let message = vec![b'm'; 1 << 20];
    assert_eq!(daemon.resp().call(&[&b"PUBLISH"[..], b"news", &message]).to_string(), "12");
    assert!(daemon.number("/connections/buffered_bytes") < 7 << 20);
    std::thread::scope(|scope| {
        for resp in &mut subscribers {
            scope.spawn(|| assert!(resp.receive().items()[2] == Reply::Bulk(message.clone())));
        }
    });
}
