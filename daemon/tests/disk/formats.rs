//! A folder and its backups keep the first format until they hold a type that it lacks.

use std::fs;

use nix::sys::signal::Signal::SIGKILL;

use crate::common::{Data, MODES, SYNC, expect, restart, run, settle, succeeds};
use crate::sample;
use crate::support::{Daemon, wait_until};

/// Those of the folder and of a backup.
fn formats(data: &Data, daemon: &Daemon) -> (u8, u8) {
    let backup = succeeds(run(daemon, &["backup", "-"]));
    (format_of(data), backup[11])
}

fn format_of(data: &Data) -> u8 {
    let text = fs::read_to_string(data.path().join("FORMAT")).unwrap();
    text.strip_prefix("localcached data folder, format ").unwrap().trim_end().parse().unwrap()
}

#[test]
fn the_first_key_of_a_newer_type_raises_the_format_for_good() {
    for (mode, command) in MODES.iter().cycle().zip(["LPUSH k a", "SADD k a", "ZADD k 1 a"]) {
        let data = Data::new();
        let mut daemon = data.start(mode);
        sample::write(&daemon);
        expect(&mut daemon.resp(), &[("LPOP k", "nil"), ("SREM k a", "0"), ("ZADD k XX 1 a", "0")]);
        assert_eq!(formats(&data, &daemon), (1, 1));
        expect(&mut daemon.resp(), &[(command, "1")]);
        assert_eq!(formats(&data, &daemon), (2, 2), "{command}");
        restart(&mut daemon, SIGKILL);
        assert_eq!(formats(&data, &daemon), (2, 2), "{command}");
    }
}

#[test]
fn a_restored_folder_has_the_oldest_format_that_holds_its_keys() {
    let data = Data::new();
    let daemon = data.start(&[]);
    for (command, format) in [("SADD k a", 2), ("DEL k", 1)] {
        expect(&mut daemon.resp(), &[(command, "1")]);
        let restored = Data::new();
        succeeds(run(&daemon, &["backup", &restored.beside("backup")]));
        succeeds(restored.restore(&restored.beside("backup")));
        assert_eq!(format_of(&restored), format);
    }
}

#[test]
fn no_such_key_is_committed_while_the_format_cannot_be_raised() {
    let data = Data::new();
    let mut daemon = data.start(&SYNC);
    let draft = data.path().join("FORMAT.next");
    fs::create_dir(&draft).unwrap();
    assert!(daemon.resp().say("SADD k a").starts_with('-'));
    restart(&mut daemon, SIGKILL);
    assert_eq!((format_of(&data), &*daemon.resp().say("EXISTS k")), (1, "0"));

    assert!(daemon.resp().say("SADD k a").starts_with('-'));
    // As a crash in the middle of writing it leaves it.
    fs::remove_dir(&draft).unwrap();
    fs::write(&draft, "localcached da").unwrap();
    wait_until("writes are accepted", || daemon.resp().say("SADD k a") == "1");
    settle(&daemon);
    assert!(format_of(&data) == 2 && !draft.exists());
}
