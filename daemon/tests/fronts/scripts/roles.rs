//! A script has its caller's role and regions.

use std::io::Write;
use std::process::Stdio;

use super::{assert_fails, eval};
use crate::support::{Daemon, Resp, binary};

/// Each user's password is its name. `limited` is a writer in the region `7`.
pub fn daemon_with_users() -> Daemon {
    let mut daemon = Daemon::prepare(binary(), &["--resp", "127.0.0.1:0"]);
    let file = daemon.folder.path().join("credentials").display().to_string();
    for (user, grant) in [
        ("reading-user", &["reader"][..]),
        ("limited-user", &["writer", "--regions", "7"]),
        ("managing-user", &["admin"]),
    ] {
        let mut add = binary();
        add.args(["user", "add", user, "--credentials", &file, "--role"]).args(grant);
        let mut child = add.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        writeln!(child.stdin.take().unwrap(), "{user}").unwrap();
        assert!(child.wait().unwrap().success());
    }
    daemon.add_flag("credentials", &file);
    daemon.launch();
    daemon
}

pub fn log_in(daemon: &Daemon, user: &str) -> Resp {
    let mut resp = daemon.resp();
    assert_eq!(resp.say(&format!("AUTH {user}-user {user}-user")), "OK");
    resp
}

#[test]
fn a_script_may_do_only_what_its_caller_may() {
    let daemon = daemon_with_users();
    assert_fails(&mut daemon.resp(), "return 1", "NOAUTH");
    let [mut reader, mut limited, mut admin] =
        ["reading", "limited", "managing"].map(|user| log_in(&daemon, user));
    admin.say("SET k secret");

    assert_eq!(
        reader.call(&["EVAL", "return redis.call('get', KEYS[1])", "1", "k"]).to_string(),
        "secret"
    );
    assert_fails(&mut reader, "redis.call('del', 'k')", "NOPERM this needs the writer role");
    assert_fails(&mut reader, "redis.call('publish', 'news', 1)", "NOPERM");
    let asking = "return {redis.acl_check_cmd('get', 'k'), redis.acl_check_cmd('del', 'k')}";
    assert_eq!(eval(&mut reader, asking), "[1 nil]");

    limited.say("SELECT 7");
    assert_eq!(eval(&mut limited, "return redis.call('incr', 'k')"), "1");
    assert_eq!(eval(&mut limited, "redis.call('select', 0) return redis.call('get', 'k')"), "1");
    for command in ["'select', 1", "'rselect', 'default'", "'copy', 'k', 'k', 'db', 0", "'flushdb'"]
    {
        assert_fails(&mut limited, &format!("redis.call({command})"), "NOPERM");
    }
    assert_fails(
        &mut limited,
        "redis.call('auth', 'managing-user', 'managing-user')",
        "not allowed",
    );
    assert!(limited.say("SCRIPT FLUSH").starts_with("-NOPERM"));
    assert_eq!(admin.say("GET k"), "secret");
}
