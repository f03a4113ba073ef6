//! Keyspace notifications and CLIENT TRACKING, in what Redis has no counterpart of: regions, roles, the other
//! fronts, the disk and the bounds. `tests/redis` compares the rest with Redis.

mod keyspace;
#[path = "../support/mod.rs"]
mod support;
mod tracking;

use support::{Daemon, Reply, Resp, binary};
use tempfile::TempDir;

fn start(flags: &[&str]) -> Daemon {
    Daemon::start_with_resp(&[&["--keys", "any"], flags].concat())
}

/// Runs a test in each mode of durability.
#[cfg(feature = "disk")]
fn with_each_disk(flags: &[&str], test: impl Fn(&Daemon)) {
    for mode in ["async", "sync"] {
        let folder = tempfile::tempdir().unwrap();
        let data = folder.path().join("data").display().to_string();
        test(&start(&[&["--data-dir", &data, "--durability", mode], flags].concat()));
    }
}

/// Sends commands, which commas separate, and checks that none is refused.
#[track_caller]
fn run(resp: &mut Resp, commands: &str) {
    for command in commands.split(", ") {
        let reply = resp.say(command);
        assert!(!reply.starts_with('-'), "{command}: {reply}");
    }
}

/// All that has been pushed to a connection so far.
fn pushed(resp: &mut Resp) -> Vec<Reply> {
    resp.send(&["PING", "end"]);
    let is_end = |reply: &Reply| matches!(&*reply.to_string(), "end" | "[pong end]");
    std::iter::repeat_with(|| resp.receive()).take_while(|reply| !is_end(reply)).collect()
}

/// A daemon whose RESP clients log in, with a key for each set of arguments to `key create`.
struct Guarded {
    daemon: Daemon,
    keys: Vec<String>,
    _folder: TempDir,
}

impl Guarded {
    fn start(accounts: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("credentials").display().to_string();
        let create = |arguments: &&str| {
            let mut command = binary();
            command
                .args(["key", "create"])
                .args(arguments.split(' '))
                .args(["--credentials", &file]);
            let output = command.output().unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
        };
        let keys = accounts.iter().map(create).collect();
        let daemon = Daemon::start(&["--resp", "0", "--keys", "any", "--credentials", &file]);
        Self { daemon, keys, _folder: folder }
    }

    fn log_in(&self, account: usize) -> Resp {
        let mut resp = self.daemon.resp();
        run(&mut resp, &format!("AUTH {}", self.keys[account]));
        resp
    }
}
