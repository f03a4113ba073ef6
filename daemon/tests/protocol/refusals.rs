//! Requests that are refused, each with its status.

use crate::bytes::*;
use crate::support::{Daemon, frame, set_frame, str_frame};

#[test]
fn a_refused_request_changes_nothing_and_leaves_the_connection_usable() {
    let daemon = Daemon::start(&["--max-memory", "1MiB"]);
    let mut raw = daemon.raw();
    assert_eq!(raw.call(&set("a:b:c", b"old")), DONE);

    let mut cases = vec![
        (set("a:b:c", b""), BAD_PAYLOAD),
        (set_frame(2, 0, "a:b:c", b"", 0), BAD_PAYLOAD),
        (set(b"a:b:\xff", b"1"), BAD_PAYLOAD),
        (get(b"a:b:\xff"), BAD_PAYLOAD),
        (del(b"a:b:\xff"), BAD_PAYLOAD),
        (frame(0x04, &[0]), BAD_PAYLOAD),
        (frame(0x01, &hex("01 00 0500 613a623a63 ffffffff 31 0000000000000000")), BAD_PAYLOAD),
        (set("a:b:c", &vec![b'1'; 2 << 20]), TOO_LARGE),
    ];
    cases.extend([0x00, 0x06, 0x22, 0x7f, 0x80, 0xff].map(|code| (frame(code, &[]), BAD_PAYLOAD)));
    cases.extend(
        [0, 3, 255].map(|format| (set_frame(format, 0, "a:b:c", b"1", 0), UNSUPPORTED_FORMAT)),
    );
    for topic in
        [&b""[..], b"a:b", b"t:a", b"t:a:", b"t::b", b"t:*:b", b"t:a:b:c", b"*", b"t:a:\xff"]
    {
        cases.extend([0x20, 0x21].map(|code| (str_frame(code, topic), BAD_PAYLOAD)));
    }
    let (subscribe, unsubscribe) = (str_frame(0x20, "t:a:b"), str_frame(0x21, "t:a:b"));
    for whole in [set("a:b:c", b"new"), get("a:b:c"), del("a:b:c"), subscribe, unsubscribe] {
        let (code, payload) = (whole[4], &whole[5..]);
        cases.extend((0..payload.len()).map(|len| (frame(code, &payload[..len]), BAD_PAYLOAD)));
        cases.push((frame(code, &[payload, &[0]].concat()), BAD_PAYLOAD));
    }

    for (request, status) in cases {
        assert_eq!(refusal(raw.call(&request)), status, "{:x?}", &request[..request.len().min(40)]);
        assert_eq!(raw.call(&get("a:b:c")), found(1, b"old"));
    }
    let counts = [Stat::Keys, Stat::Published, Stat::Topics, Stat::Evictions];
    assert_eq!(counts.map(|count| stat(&mut raw, count)), [1, 1, 0, 0]);
}

fn check_key_rule(rule: &str, good: &[&str], bad: &[&str]) {
    let daemon = Daemon::start(&["--keys", rule]);
    let mut raw = daemon.raw();
    for key in good {
        let replies = [set(key, b"1"), get(key), del(key)].map(|request| raw.call(&request));
        assert_eq!(replies, [DONE, found(1, b"1"), DONE], "{key:.40}");
    }
    for key in bad {
        let statuses =
            [set(key, b"1"), get(key), del(key)].map(|request| refusal(raw.call(&request)));
        assert_eq!(statuses, [INVALID_KEY; 3], "{key}");
    }
    assert_eq!(stat(&mut raw, Stat::InvalidKeys), 3 * bad.len() as u64);
    assert_eq!(stat(&mut raw, Stat::Keys), 0);
}

#[test]
fn strict_keys_have_three_parts_of_which_the_last_may_hold_colons() {
    let longest = format!("a:b:{}", "k".repeat(65_531));
    let good = ["a:b:c", "a:b:c:d", "a:b::", "é:ß:\0", &longest];
    check_key_rule("strict", &good, &["", "a", "a:b", "a:b:", ":b:c", "a::c", "::"]);
}

#[test]
fn env_keys_have_four_parts() {
    check_key_rule("env", &["e:a:b:c", "e:a:b:c:d"], &["a:b:c", "e:a:b:", ":a:b:c", "e:a::c"]);
}

#[test]
fn with_any_keys_none_is_refused() {
    check_key_rule("any", &["", "a", "::", "a:b:c"], &[]);
}
