//! What these tests share.

use std::time::Duration;

use localcached_client::{Client, ErrorKind, Format, Result, SetOptions};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Daemon, wait_until};

pub const KEY: &str = "a:b:c";
pub const HOUR: Duration = Duration::from_secs(3600);

/// Runs a check through the arena and then through the socket, each with a daemon of its own.
pub fn both_ways(flags: &[&str], check: impl Fn(&Client)) {
    for connect in [Daemon::client, Daemon::socket_client] {
        let daemon = Daemon::start(flags);
        check(&connect(&daemon));
    }
}

#[track_caller]
pub fn read(client: &Client, key: impl AsRef<[u8]>) -> Option<String> {
    client.get(key).unwrap().map(|value| String::from_utf8(value.to_vec()).unwrap())
}

#[track_caller]
pub fn write(client: &Client, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
    client.set(key, value, Format::Raw).unwrap();
}

pub fn keys(table: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{table}:{number}")).collect()
}

#[track_caller]
pub fn fill(client: &Client, keys: &[String], value: &[u8]) {
    let entries: Vec<_> = keys.iter().map(|key| (key, value)).collect();
    client.set_many(&entries, Format::Raw, SetOptions::new()).unwrap();
}

#[track_caller]
pub fn kind<T: std::fmt::Debug>(result: Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

/// Sends SIGSTOP and waits until it has taken effect.
pub fn stop(pid: Pid) {
    kill(pid, Signal::SIGSTOP).unwrap();
    wait_until("the process stops", || {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.contains("State:\tT")
    });
}

/// Tries until the daemon is quick enough for a client with a short timeout.
pub fn patiently<T>(mut call: impl FnMut() -> Result<T>) -> T {
    let mut answer = None;
    wait_until("the daemon answers in time", || {
        answer = call().inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Timeout)).ok();
        answer.is_some()
    });
    answer.unwrap()
}
