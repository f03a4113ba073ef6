//! What the kernel says about a daemon, so that no test takes the daemon's word for it.

#![allow(dead_code, reason = "each test binary uses a different part")]

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;

use crate::support::Daemon;

pub fn arena(daemon: &Daemon) -> Metadata {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap();
    let arena = descriptors.filter_map(Result::ok).map(|entry| entry.path()).find(|path| {
        fs::read_link(path).is_ok_and(|file| file.to_string_lossy().contains("localcached-arena"))
    });
    fs::metadata(arena.expect("the daemon has its arena open")).unwrap()
}

pub fn arena_bytes(daemon: &Daemon) -> u64 {
    arena(daemon).blocks() * 512
}

/// The arena and the heap: what the kernel cannot take back by itself.
pub fn held_bytes(daemon: &Daemon) -> u64 {
    arena_bytes(daemon) + status_bytes(daemon, "RssAnon:")
}

pub fn status_bytes(daemon: &Daemon, name: &str) -> u64 {
    kibibyte_field(&format!("/proc/{}/status", daemon.pid()), name)
}

/// A field of a file such as meminfo, in bytes.
pub fn kibibyte_field(path: &str, name: &str) -> u64 {
    let text = fs::read_to_string(path).unwrap();
    let value = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    value.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
}

/// User and system time, in hundredths of a second.
pub fn cpu_ticks(daemon: &Daemon) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", daemon.pid())).unwrap();
    let after_name = stat.rsplit_once(')').unwrap().1.split_whitespace();
    after_name.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}
