//! What the kernel says about a process.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::wait_until;

/// Each open descriptor's path under `/proc`, and what it refers to.
pub fn descriptors(pid: Pid) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter_map(|path| Some((path.clone(), fs::read_link(path).ok()?.display().to_string())))
        .collect()
}

/// How many descriptors refer to something whose name has `part` in it.
pub fn count_descriptors(pid: Pid, part: &str) -> usize {
    descriptors(pid).iter().filter(|(_, target)| target.contains(part)).count()
}

/// The inodes of the mapped files whose names have `part` in them.
pub fn mapped(pid: Pid, part: &str) -> BTreeSet<String> {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let lines = maps.lines().filter(|line| line.contains(part));
    lines.map(|line| line.split_whitespace().nth(4).unwrap().to_owned()).collect()
}

/// Whether the process has any of a daemon's shared memory, mapped or open.
pub fn has_shared_memory(pid: Pid) -> bool {
    !mapped(pid, "memfd:localcached").is_empty() || count_descriptors(pid, "memfd:localcached") > 0
}

pub fn resident_bytes(pid: Pid) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    field(&status, "VmRSS:").parse::<u64>().unwrap() * 1024
}

/// The `status` file of each thread.
pub fn threads(pid: Pid) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("status")).ok()).collect()
}

pub fn field<'a>(status: &'a str, name: &str) -> &'a str {
    let rest = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    rest.split_whitespace().next().unwrap()
}

/// Sends SIGSTOP and waits until it has taken effect.
pub fn freeze(pid: Pid) {
    kill(pid, Signal::SIGSTOP).unwrap();
    wait_until("the process has stopped", || {
        threads(pid).iter().all(|status| field(status, "State:") == "T")
    });
}
