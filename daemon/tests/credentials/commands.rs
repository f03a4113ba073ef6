//! `localcached user` and `localcached key`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::guarded::Guarded;
use crate::support::Daemon;

#[test]
fn a_file_is_provisioned_before_the_daemon_starts_and_not_while_it_runs() {
    let mut guarded = Guarded::prepare(&[]);
    guarded.edit("user list", "").assert_failed_naming("No such file");
    guarded.edit("user add ann", "secret\n").text();
    let key = guarded.edit("key create job", "").text();
    assert_eq!(fs::metadata(guarded.file()).unwrap().mode() & 0o777, 0o600);

    guarded.daemon.launch();
    guarded.resp_as("ann secret");
    guarded.resp_as(key.strip_suffix('\n').unwrap());
    guarded.edit("user remove ann", "").assert_failed_naming("--socket");
    guarded.resp_as("ann secret");
}

#[test]
fn a_socket_and_a_file_together_are_refused() {
    let guarded = Guarded::prepare(&[]);
    let other = guarded.daemon.folder.path().join("other");
    let arguments = format!("key create job --socket {}", other.display());
    guarded.edit(&arguments, "").assert_failed_naming("not both");
}

#[test]
fn the_socket_may_be_named_anywhere_on_the_line() {
    let (guarded, stopped) = (Guarded::start(), Guarded::prepare(&[]));
    let flag = format!("--socket {}", guarded.daemon.socket().display());
    for line in ["@ user list", "user @ list", "key list @"] {
        stopped.manage(&line.replace('@', &flag));
    }
}

#[test]
fn the_password_is_the_first_line_without_its_ending() {
    let guarded = Guarded::start();
    for (name, input) in [("a", "pw"), ("b", "pw\n"), ("c", "pw\r\n"), ("d", "pw\nmore\n")] {
        guarded.add_user(name, input);
        guarded.resp_as(&format!("{name} pw"));
    }
    let longest = "p".repeat(1024);
    guarded.add_user("e", &format!("{longest}\r\n"));
    guarded.resp_as(&format!("e {longest}"));
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let guarded = Guarded::start();
    guarded.add_user("ann", "secret");
    for (arguments, input, cause) in [
        ("user add ann", "secret", "already"),
        ("user add bob", "", "no password"),
        ("user add bob", "\n", "no password"),
        ("user add bob", &"p".repeat(1025), "1024"),
        ("user add bob", "lck_secret", "lck_"),
        ("user add bob secret", "", "unexpected argument"),
        ("user add ApiKey", "secret", "APIKEY"),
        ("user add bob --role king", "secret", "--role"),
        ("user add bob --regions a,,b", "secret", "--regions"),
        ("user set ann", "", "--role"),
        ("key create job --expires 30", "", "--expires"),
        ("key create job --expires 9000y", "", "9999"),
    ] {
        guarded.run(arguments, input).assert_failed_naming(cause);
    }
    assert_eq!(guarded.list("user").as_array().unwrap().len(), 1);
    assert_eq!(guarded.list("key"), json!([]));
}

#[test]
fn no_such_user_or_key_is_exit_status_1() {
    let guarded = Guarded::start();
    let users = ["set --role admin", "password", "disable", "enable", "remove"];
    let keys = ["revoke", "reactivate", "remove"];
    let users = users.map(|action| format!("user {action} nobody"));
    for arguments in users.into_iter().chain(keys.map(|action| format!("key {action} nothing"))) {
        let ended = guarded.run(&arguments, "secret");
        assert!(ended.code == 1 && ended.err.contains("no such"), "{arguments}: {ended:?}");
    }
}

#[test]
fn a_key_is_named_by_its_name_its_id_or_itself() {
    let guarded = Guarded::start();
    let key = guarded.add_key("job");
    let id = guarded.list("key")[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(key.strip_prefix(&format!("lck_{id}_")).unwrap().len(), 64);
    for which in ["job", &id, &key] {
        for (action, state) in [("revoke", "revoked"), ("reactivate", "active")] {
            guarded.manage(&format!("key {action} {which}"));
            assert_eq!(guarded.list("key")[0]["state"], state);
        }
    }
    assert!(!guarded.daemon.log().contains(&key));
}

#[test]
fn lists_show_what_was_set_and_keep_names_as_text() {
    let guarded = Guarded::start();
    guarded.add_user("a\u{202e}b --role writer --regions x,0", "secret");
    guarded.add_key("job --expires 30d");
    let (user, key) = (&guarded.list("user")[0], &guarded.list("key")[0]);
    assert_eq!((&user["role"], &user["regions"]), (&json!("writer"), &json!(["default", "x"])));
    assert_eq!((&key["role"], &key["regions"]), (&json!("reader"), &json!(null)));
    let [created, expires] = ["created_ms", "expires_ms"].map(|time| key[time].as_u64().unwrap());
    assert_eq!(expires - created, 30 * 24 * 3_600_000);

    let table = guarded.manage("user list");
    assert!(table.contains("a\\u{202e}b") && table.contains("default,x"), "{table}");
    assert!(guarded.manage("key list").contains(key["id"].as_str().unwrap()));
    guarded.manage("user set a\u{202e}b --all-regions");
    assert_eq!(guarded.list("user")[0]["regions"], json!(null));
}

#[test]
fn every_answered_change_outlasts_a_kill() {
    let mut guarded = Guarded::start();
    guarded.add_user("ann", "old");
    guarded.run("user password ann", "new").text();
    let [kept, revoked] = ["kept", "revoked"].map(|name| guarded.add_key(name));
    guarded.manage("key revoke revoked");
    guarded.daemon.end_with(Signal::SIGKILL);

    guarded.daemon.launch();
    guarded.resp_as("ann new");
    guarded.resp_as(&kept);
    guarded.resp().fails("AUTH ann old", "WRONGPASS");
    guarded.resp().fails(&format!("AUTH {revoked}"), "WRONGPASS");
}

#[test]
fn a_daemon_without_credentials_says_what_it_lacks() {
    let daemon = Daemon::start(&[]);
    let mut command = crate::support::binary();
    command.env("LOCALCACHED_SOCKET", daemon.socket());
    crate::guarded::run(&mut command, "key create job", "").assert_failed_naming("--credentials");
}
