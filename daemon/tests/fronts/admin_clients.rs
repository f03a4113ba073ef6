//! CLIENT LIST, KILL, REPLY and UNBLOCK.

use crate::support::{Daemon, Resp, wait_until};

/// One field of a connection's line, as `admin` sees it.
fn field(admin: &mut Resp, id: &str, name: &str) -> String {
    let line = admin.say(&format!("CLIENT LIST ID {id}"));
    let value = line.split_whitespace().find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_else(|| panic!("no {name} in {line:?}")).into()
}

fn connect(daemon: &Daemon) -> (Resp, String) {
    let mut resp = daemon.resp();
    let id = resp.say("CLIENT ID");
    (resp, id)
}

fn blocked(daemon: &Daemon, admin: &mut Resp) -> (Resp, String) {
    let (mut resp, id) = connect(daemon);
    resp.send(&["BLPOP", "queue", "0"]);
    wait_until("it is blocked", || field(admin, &id, "flags").contains('b'));
    (resp, id)
}

#[test]
fn the_list_shows_what_each_connection_is_doing() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut admin, (mut other, id)) = (daemon.resp(), connect(&daemon));
    for (command, expected) in [
        ("SELECT 3", "db=3 region=3 cmd=select flags=U multi=-1"),
        ("CLIENT NO-EVICT on", "flags=Ue cmd=client|no-evict"),
        ("MULTI", "flags=xUe multi=0 multi-mem=0"),
        ("GET k", "multi=1 cmd=get"),
        ("RESET", "flags=U multi=-1 db=0"),
        ("SUBSCRIBE a", "flags=PU sub=1 psub=0"),
        ("PSUBSCRIBE b*", "sub=1 psub=1"),
    ] {
        other.say(command);
        for (name, value) in expected.split(' ').map(|it| it.split_once('=').unwrap()) {
            assert_eq!(field(&mut admin, &id, name), value, "{name} after {command}");
        }
    }
    assert_eq!(field(&mut admin, &id, "addr"), format!("{}:0", daemon.address("resp")));
    let is_listed = |list: String| list.contains(&format!("id={id} "));
    assert!(is_listed(admin.say("CLIENT LIST TYPE pubsub")));
    assert!(!is_listed(admin.say("CLIENT LIST TYPE normal")));
    other.send_bytes(b"PING unfinished");
    wait_until("its input shows", || field(&mut admin, &id, "qbuf") == "15");
    wait_until("it is idle", || field(&mut admin, &id, "idle") != "0");
}

#[test]
fn each_filter_kills_its_own_connections() {
    let daemon = Daemon::start(&["--resp", "127.0.0.1:0", "--no-auth"]);
    let (mut admin, own_id) = connect(&daemon);
    for filter in
        ["ID {id}", "ADDR {addr}", "{addr}", "LADDR {laddr}", "USER default", "TYPE normal"]
    {
        let (mut victim, id) = connect(&daemon);
        let filter = filter.replace("{id}", &id).replace("{laddr}", &daemon.address("resp"));
        let filter = filter.replace("{addr}", &field(&mut admin, &id, "addr"));
        assert_eq!(admin.say(&format!("CLIENT KILL ID {id} TYPE pubsub")), "0");
        let expected = if filter.contains(' ') { "1" } else { "OK" };
        assert_eq!(admin.say(&format!("CLIENT KILL {filter}")), expected, "{filter}");
        assert_eq!(admin.say("CLIENT LIST").lines().count(), 1);
        assert_eq!(victim.try_receive(), None);
    }
    assert_eq!(admin.say(&format!("CLIENT KILL ID {own_id}")), "0");
    admin.send_bytes(
        b"MULTI\nCLIENT KILL TYPE normal SKIPME no\nCLIENT LIST TYPE master\nEXEC\nSET k v\n",
    );
    let replies = std::iter::from_fn(|| Some(admin.try_receive()?.to_string()));
    assert_eq!(replies.last().unwrap(), "[1 ]");
    assert_eq!(daemon.resp().say("GET k"), "nil");
}

#[test]
fn a_killed_or_unblocked_client_takes_no_element() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut admin = daemon.resp();
    let [(mut killed, a), (mut timed_out, b), (mut failed, c), (mut last, _)] =
        [(); 4].map(|()| blocked(&daemon, &mut admin));
    let orders = format!("UNBLOCK {b}\nCLIENT UNBLOCK {c} ERROR\nCLIENT KILL ID {a}");
    admin.send_bytes(format!("CLIENT {orders}\nRPUSH queue job\n").as_bytes());
    assert_eq!([(); 4].map(|()| admin.receive().to_string()), ["1"; 4]);
    assert_eq!(killed.try_receive(), None);
    assert_eq!(timed_out.receive().to_string(), "nil");
    assert_eq!(failed.receive().to_string(), "-UNBLOCKED client unblocked via CLIENT UNBLOCK");
    assert_eq!(last.receive().to_string(), "[queue job]");
    assert_eq!(admin.say(&format!("CLIENT UNBLOCK {b}")), "0");
}

fn assert_replies_can_be_dropped(daemon: &Daemon) {
    let mut resp = daemon.resp();
    resp.send_bytes(
        b"CLIENT REPLY OFF\nINCR n\nNOSUCH\nKEYS *\nMULTI\nINCR n\nEXEC\nBLPOP none 0.01\nCLIENT REPLY ON\n\
          INCR n\nCLIENT REPLY SKIP\nKEYS *\nCLIENT REPLY SKIP\nINCR n\nGET n\n",
    );
    assert_eq!([(); 3].map(|()| resp.receive().to_string()), ["OK", "3", "4"]);
    assert_eq!(resp.say("MULTI"), "OK");
    assert_eq!(resp.say("CLIENT REPLY OFF"), "-ERR Command not allowed inside a transaction");
}

#[test]
fn replies_can_be_turned_off_or_skipped() {
    assert_replies_can_be_dropped(&Daemon::start_with_resp(&[]));
}

#[cfg(feature = "disk")]
#[test]
fn replies_that_wait_for_a_disk_are_dropped_too() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--data-dir", folder.path().to_str().unwrap(), "--durability", "sync"];
    assert_replies_can_be_dropped(&Daemon::start_with_resp(&flags));
}

#[test]
fn pushes_come_while_replies_are_off() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    resp.send_bytes(b"CLIENT REPLY OFF\nSUBSCRIBE news\nPING\n");
    assert_eq!(resp.receive().to_string(), "[subscribe news 1]");
    daemon.resp().say("PUBLISH news hello");
    assert_eq!(resp.receive().to_string(), "[message news hello]");
    assert_eq!(resp.say("RESET"), "RESET");
}
