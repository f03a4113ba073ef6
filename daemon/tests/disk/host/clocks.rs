//! Stored deadlines under a stepped wall clock, another time namespace and a pretended reboot.

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::Signal::SIGTERM;

use crate::common::{Data, SYNC, expect};
use crate::support::{Daemon, wait_until};
use crate::wrappers::Wrapper;

const HOUR: i64 = 3600;

fn libfaketime() -> PathBuf {
    let by_architecture = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let folders = by_architecture.chain(["/usr/lib", "/usr/lib64"].map(PathBuf::from));
    let mut candidates = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    candidates.find(|path| path.exists()).expect("install the package libfaketime")
}

fn start_through(wrapper: &Wrapper, data: &Data) -> Daemon {
    let places = ["--data-dir", &data.beside("data"), "--resp", &data.beside("resp")];
    wrapper.daemon(&[&places[..], &SYNC, &["--keys", "any"]].concat())
}

/// A daemon that sees this boot id and a wall clock this far ahead, in a mount namespace of its own.
fn start(data: &Data, boot: u128, hours_ahead: i64) -> Daemon {
    fs::write(data.beside("boot"), format!("{boot:032x}\n")).unwrap();
    let script = r#"mount --bind "$0" /proc/sys/kernel/random/boot_id && exec "$@""#;
    let wrapper = Wrapper::small_shm().then(&["sh", "-c", script, &data.beside("boot")]).then(&[
        "env",
        &format!("LD_PRELOAD={}", libfaketime().display()),
        &format!("FAKETIME={:+}", hours_ahead * HOUR),
        "FAKETIME_DONT_FAKE_MONOTONIC=1",
    ]);
    start_through(&wrapper, data)
}

#[track_caller]
fn assert_hours_left(daemon: &Daemon, key: &str, hours: i64) {
    let left: i64 = daemon.resp().say(&format!("TTL {key}")).parse().unwrap();
    assert!((hours * HOUR - 600..=hours * HOUR).contains(&left), "{left} seconds are left");
}

#[test]
fn within_a_boot_a_step_of_the_wall_clock_moves_no_deadline() {
    let data = Data::new();
    expect(&mut start(&data, 1, 0).resp(), &[("SET key 1 EX 3600", "OK")]);
    for hours_ahead in [240, -240] {
        assert_hours_left(&start(&data, 1, hours_ahead), "key", 1);
    }
}

#[test]
fn a_restart_in_another_time_namespace_moves_no_deadline() {
    let data = Data::new();
    let ahead = Wrapper::new(&["unshare", "--time", "--monotonic=86400"]);
    let here = Wrapper::new(&["env"]);
    expect(&mut start_through(&here, &data).resp(), &[("SET key 1 EX 3600", "OK")]);
    for wrapper in [&ahead, &here] {
        let mut daemon = start_through(wrapper, &data);
        assert_hours_left(&daemon, "key", 1);
        daemon.end_with(SIGTERM);
    }
}

#[test]
fn over_a_reboot_the_wall_clock_counts_but_brings_nothing_back() {
    let data = Data::new();
    let writes = [("SET one 1 EX 3600", "OK"), ("SET three 3 EX 10800", "OK")];
    expect(&mut start(&data, 1, 0).resp(), &writes);
    for (boot, hours_ahead) in [(2, 2), (3, -240)] {
        let daemon = start(&data, boot, hours_ahead);
        assert_hours_left(&daemon, "three", 1);
        expect(&mut daemon.resp(), &[("GET one", "nil"), ("GET brief", "nil")]);
        expect(&mut daemon.resp(), &[("SET brief 1 PX 100", "OK")]);
        wait_until("it expires", || daemon.resp().say("GET brief") == "nil");
    }
}
