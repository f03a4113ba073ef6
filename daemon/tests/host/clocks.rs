//! Deadlines under a wall clock that steps, and under monotonic clocks that disagree.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use localcached_client::{Event, Format, SetOptions, Version};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use tempfile::TempDir;

use crate::puppet::obey;
use crate::support::{Actor, Daemon, PATIENCE, act, wait_until};
use crate::wrappers::Wrapper;

const HOUR: Duration = Duration::from_secs(3600);
const BRIEF: Duration = Duration::from_millis(500);
const DAY_SECONDS: i64 = 86_400;

/// A wall clock that only the processes started through it see.
struct FakeClock(TempDir);

impl FakeClock {
    fn new() -> Self {
        let clock = Self(tempfile::tempdir().unwrap());
        clock.set_days_ahead(0);
        clock
    }

    fn set_days_ahead(&self, days: i64) {
        let draft = self.0.path().join("draft");
        fs::write(&draft, format!("{:+}\n", days * DAY_SECONDS)).unwrap();
        fs::rename(draft, self.0.path().join("offset")).unwrap();
    }

    fn wrapper(&self) -> Wrapper {
        // The library leaves files in /dev/shm when its process is killed.
        Wrapper::small_shm().then(&[
            "env",
            &format!("LD_PRELOAD={}", libfaketime().display()),
            &format!("FAKETIME_TIMESTAMP_FILE={}", self.0.path().join("offset").display()),
            "FAKETIME_NO_CACHE=1",
            "FAKETIME_DONT_FAKE_MONOTONIC=1",
        ])
    }
}

fn libfaketime() -> PathBuf {
    let by_architecture = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let folders = by_architecture.chain(["/usr/lib", "/usr/lib64"].map(PathBuf::from));
    let mut candidates = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    candidates.find(|path| Path::exists(path)).expect("install the package libfaketime")
}

fn store_for(daemon: &Daemon, key: &str, ttl: Duration) -> Version {
    daemon.socket_client().set_with(key, "1", Format::Raw, SetOptions::new().ttl(ttl)).unwrap()
}

#[track_caller]
fn assert_an_hour_is_left(client: &mut Actor) {
    let minutes: u64 = client.ask("minutes-left a:b:hour").parse().unwrap();
    assert!((55..=60).contains(&minutes), "{minutes} minutes are left");
}

#[track_caller]
fn assert_expires_on_time(client: &mut Actor, stored: Instant) {
    wait_until("the brief value expires", || client.ask("get a:b:brief") == "miss");
    assert!(stored.elapsed() >= BRIEF, "it expired early");
}

#[test]
fn deadlines_hold_when_the_wall_clock_steps_and_the_daemon_is_stopped() {
    if act(obey) {
        return;
    }
    let clock = FakeClock::new();
    let daemon = clock.wrapper().daemon(&[]);
    let mut client = clock.wrapper().actor(&daemon);
    store_for(&daemon, "a:b:hour", HOUR);
    assert_eq!(client.ask("get a:b:hour"), "borrowed 1");
    for days in [10, -10] {
        let stored = Instant::now();
        store_for(&daemon, "a:b:brief", BRIEF);
        clock.set_days_ahead(days);
        daemon.signal(SIGSTOP);
        assert_expires_on_time(&mut client, stored);
        assert_an_hour_is_left(&mut client);

        daemon.signal(SIGCONT);
        wait_until("the daemon removes only the brief value", || daemon.number("/keys") == 1);
        assert_an_hour_is_left(&mut client);
        assert!(daemon.socket_client().stats().unwrap().uptime < HOUR);
    }
}

#[test]
fn events_carry_the_wall_clocks_time_after_it_steps() {
    let clock = FakeClock::new();
    let daemon = clock.wrapper().daemon(&[]);
    let mut events = daemon.socket_client().subscribe("t:*").unwrap();
    let unix_seconds =
        |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() as i64;
    for days in [0, 10, -10] {
        clock.set_days_ahead(days);
        let before = unix_seconds(SystemTime::now());
        store_for(&daemon, "a:b:hour", HOUR);
        let Some(Event::TableChanged(change)) = events.recv_timeout(PATIENCE).unwrap() else {
            panic!("the change was not reported");
        };
        let real = unix_seconds(change.time) - days * DAY_SECONDS;
        assert!((before..=unix_seconds(SystemTime::now())).contains(&real), "{days} days ahead");
    }
}

#[test]
fn versions_keep_rising_across_restarts_when_the_wall_clock_is_set_back() {
    let clock = FakeClock::new();
    let mut daemon = clock.wrapper().daemon(&[]);
    let mut last = store_for(&daemon, "a:b:hour", HOUR);
    for days in [-10, 10, 0, -10] {
        daemon.end_with(SIGKILL);
        clock.set_days_ahead(days);
        daemon.launch();
        let next = store_for(&daemon, "a:b:hour", HOUR);
        assert!(next > last, "{next} came after {last}, {days} days ahead");
        last = next;
    }
}

#[test]
fn deadlines_hold_across_time_namespaces() {
    if act(obey) {
        return;
    }
    let ahead = Wrapper::new(&["unshare", "--time", "--monotonic=86400", "--kill-child"]);
    let here = Wrapper::new(&["env"]);
    for (daemon_side, client_side) in [(&here, &ahead), (&ahead, &here)] {
        let daemon = daemon_side.daemon(&[]);
        let mut client = client_side.actor(&daemon);
        store_for(&daemon, "a:b:hour", HOUR);
        assert_eq!(client.ask("get a:b:hour"), "copied 1");
        assert_an_hour_is_left(&mut client);
        let stored = Instant::now();
        store_for(&daemon, "a:b:brief", BRIEF);
        assert_expires_on_time(&mut client, stored);
    }
}
