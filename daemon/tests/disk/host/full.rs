//! A disk that fills up.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Data, MODES, SYNC, expect, fill, noise, restart, settle};
use crate::support::{Daemon, Reply, wait_until};

const VALUE_BYTES: usize = 8000;
const FLAGS: [&str; 4] = ["--disk-memory", "8MiB", "--max-keys", "10"];

/// A data folder on a filesystem of its own, of which a file takes most.
struct SmallDisk(Data);

impl SmallDisk {
    fn mount() -> Self {
        let data = Data::new();
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=96m", "tmpfs"]).arg(data.0.path());
        assert!(mount.status().unwrap().success(), "the host tests must be run as root");
        fs::write(data.beside("ballast"), vec![1; 84 << 20]).unwrap();
        Self(data)
    }

    fn take_the_rest(&self) {
        let mut ballast = File::options().append(true).open(self.0.beside("ballast")).unwrap();
        while ballast.write_all(&[1; 4096]).is_ok() {}
    }

    fn make_room(&self, daemon: &Daemon) {
        fs::remove_file(self.0.beside("ballast")).unwrap();
        wait_until("writes resume", || {
            daemon.resp().say("SET resumed 1") == "OK" && daemon.resp().say("COMPACT") == "OK"
        });
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.0.0.path()).status();
    }
}

fn assert_has_only_the_first(daemon: &Daemon, count: usize) {
    let client = daemon.client();
    for number in 0..count {
        assert!(*client.get(number.to_string()).unwrap().unwrap() == noise(number, VALUE_BYTES));
    }
    assert!(client.get(count.to_string()).unwrap().is_none());
}

#[test]
fn a_full_disk_refuses_writes_serves_reads_and_recovers_without_a_restart() {
    for mode in MODES {
        let disk = SmallDisk::mount();
        let mut daemon = disk.0.start(&[&mode[..], &FLAGS].concat());
        let mut resp = daemon.resp();
        let refused = (0..20_000).find_map(|number| {
            match resp.call(&[b"SET", number.to_string().as_bytes(), &noise(number, VALUE_BYTES)]) {
                Reply::Error(error) => Some((number, error)),
                _ => None,
            }
        });
        let (count, error) = refused.expect("a write is refused");
        assert!(error.contains("the disk is full"), "{error}");
        assert_has_only_the_first(&daemon, count);
        disk.make_room(&daemon);
        assert!(daemon.report()["disk"]["failure"].is_null());
        restart(&mut daemon, SIGKILL);
        assert_has_only_the_first(&daemon, count);
        assert_eq!(daemon.number("/keys"), count as u64 + 1);
    }
}

#[test]
fn a_daemon_starts_stops_and_serves_reads_with_no_space_at_all() {
    let disk = SmallDisk::mount();
    let mut daemon = disk.0.start(&[&SYNC[..], &FLAGS].concat());
    fill(&mut daemon.resp(), 400, VALUE_BYTES, &[]);
    settle(&daemon);
    for signal in [SIGKILL, SIGTERM] {
        daemon.end_with(SIGKILL);
        disk.take_the_rest();
        daemon.launch();
        restart(&mut daemon, signal);
        disk.take_the_rest();
        let refusal = daemon.resp().call(&[&b"SET"[..], b"400", &noise(0, 4 << 20)]).to_string();
        assert!(refusal.contains("the disk is full"), "{refusal}");
        assert!(daemon.report()["disk"]["failure"].is_string());
        assert_has_only_the_first(&daemon, 400);
    }
    disk.make_room(&daemon);
    expect(&mut daemon.resp(), &[("DBSIZE", "401")]);
}
