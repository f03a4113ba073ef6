//! What a restart keeps.

use std::io::{Read, Write};

use localcached_client::{Format, SetOptions};
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Data, MODES, expect, files, fill, restart};
use crate::sample;
use crate::support::{Daemon, binary, connect, wait_until};

#[test]
fn everything_outlasts_clean_stops_and_kills_in_both_modes() {
    for mode in MODES {
        for signals in [[SIGKILL, SIGTERM], [SIGTERM, SIGKILL]] {
            let data = Data::new();
            let mut daemon = data.start(&mode);
            sample::write(&daemon);
            for signal in signals {
                restart(&mut daemon, signal);
                sample::check(&daemon);
            }
        }
    }
}

#[test]
fn writes_from_every_front_persist() {
    let exchange = |address: &str, request: &[u8], expected: &[u8]| {
        let (mut socket, mut reply) = (connect(address), vec![0; expected.len()]);
        socket.write_all(request).unwrap();
        socket.read_exact(&mut reply).unwrap();
        assert_eq!(reply, expected);
    };
    for mode in MODES {
        let data = Data::new();
        let (text, simple) = (data.beside("text"), data.beside("simple"));
        let mut daemon =
            data.start(&[&mode[..], &["--text", &text, "--simple-binary", &simple]].concat());
        daemon.client().set("n", "native", Format::Raw).unwrap();
        daemon.client().set_fields("h", &[("field", "value")]).unwrap();
        expect(&mut daemon.resp(), &[("SET r resp", "OK"), ("JSET j {}", "OK")]);
        exchange(&text, b"SET t text\n", b"OK\n");
        exchange(&simple, b"\x02\0\0\0\x01s\0\0\0\x06simple", b"\0\0\0\0\0");
        restart(&mut daemon, SIGKILL);
        exchange(&text, b"GET r\n", b"resp\n");
        exchange(&simple, b"\x01\0\0\0\x01t", b"\0\0\0\0\x04text");
        let rest = [("MGET n s j", "[native simple {}]"), ("HGETALL h", "[field value]")];
        expect(&mut daemon.resp(), &rest);
    }
}

#[test]
fn a_clean_stop_drains_the_queue_and_the_next_start_warms_the_arena() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    fill(&mut daemon.resp(), 5000, 100, &[]);
    restart(&mut daemon, SIGTERM);
    wait_until("the arena is warm", || daemon.number("/disk/keys_in_memory") == 5000);
    assert!(daemon.client().peek("4999").unwrap().is_some());
    assert_eq!(daemon.number("/disk/loads"), 0);
}

#[test]
fn an_entry_that_expires_while_the_daemon_is_down_uncovers_no_older_value() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    let writes = [("SET key old", "OK"), ("COMPACT", "OK"), ("SET key new PX 100", "OK")];
    expect(&mut daemon.resp(), &writes);
    daemon.end_with(SIGTERM);
    std::thread::sleep(std::time::Duration::from_millis(100));
    for signal in [SIGKILL, SIGTERM] {
        daemon.launch();
        expect(&mut daemon.resp(), &[("GET key", "nil"), ("KEYS *", "[]")]);
        daemon.end_with(signal);
    }
}

#[test]
fn a_version_from_before_a_restart_still_swaps() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    let old = daemon.client().set_with("key", "1", Format::Raw, SetOptions::new()).unwrap();
    restart(&mut daemon, SIGKILL);
    let new = daemon.client().compare_and_swap("key", old, "2", Format::Raw, SetOptions::new());
    assert!(new.unwrap().unwrap() > old);
}

#[test]
fn without_the_flag_no_file_is_written() {
    let (data, mut command) = (Data::new(), binary());
    command.current_dir(data.0.path()).env("HOME", data.0.path()).env("TMPDIR", data.0.path());
    let mut daemon = Daemon::prepare(command, &[]);
    daemon.launch();
    daemon.client().set("a:b:c", "1", Format::Raw).unwrap();
    assert!(daemon.report()["disk"].is_null());
    restart(&mut daemon, SIGTERM);
    assert!(daemon.client().get("a:b:c").unwrap().is_none());
    assert_eq!(files(data.0.path()).len(), 1);
}
