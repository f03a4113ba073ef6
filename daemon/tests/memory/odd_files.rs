//! Pressure files that cannot be read, or make no sense.

use std::fs;
use std::path::Path;
use std::time::Duration;

use nix::sys::stat::Mode;

use crate::entries::{fill, present};
use crate::host::{level, replace, state, warnings};
use crate::support::{Daemon, binary, wait_until, write_meminfo};

/// Time for many more readings, each of which could warn again.
const MANY_POLLS: Duration = Duration::from_millis(100);

/// Starts a daemon after `spoil` has been at its folder.
#[track_caller]
fn assert_one_warning(naming: &str, spoil: impl FnOnce(&Path)) {
    let mut daemon = Daemon::prepare(binary(), &["--pressure-poll", "1ms"]);
    spoil(daemon.folder.path());
    daemon.launch();
    fill(&daemon.client(), 0..1000, 100);
    std::thread::sleep(MANY_POLLS);

    assert_eq!(present(&daemon.client(), 0..1000), 1000);
    assert_eq!(state(&daemon), "calm");
    let warnings = warnings(&daemon);
    assert!(matches!(&warnings[..], [only] if only.contains(naming)), "{warnings:?}");
}

#[test]
fn a_meminfo_that_makes_no_sense_gives_one_warning() {
    let texts: [&[u8]; 7] = [
        b"",
        b"\xff\xfe\0\0",
        b"MemTotal: 8000000 kB\n",
        b"MemTotal: 0 kB\nMemAvailable: 0 kB\n",
        b"MemTotal: 1000 kB\nMemAvailable: 2000 kB\n",
        b"MemTotal: 8000000 kB\nMemAvailable: -5 kB\n",
        b"MemTotal: 18446744073709551615 kB\nMemAvailable: 1 kB\n",
    ];
    for text in texts {
        assert_one_warning("meminfo", |folder| fs::write(folder.join("meminfo"), text).unwrap());
    }
}

#[test]
fn a_meminfo_that_is_no_ordinary_file_gives_one_warning() {
    let stand_ins: [fn(&Path); 4] = [
        |_| {},
        |path| fs::create_dir(path).unwrap(),
        |path| nix::unistd::mkfifo(path, Mode::S_IRWXU).unwrap(),
        |path| std::os::unix::fs::symlink(path, path).unwrap(),
    ];
    for put in stand_ins {
        assert_one_warning("meminfo", |folder| {
            fs::remove_file(folder.join("meminfo")).unwrap();
            put(&folder.join("meminfo"));
        });
    }
}

#[test]
fn an_odd_or_missing_cgroup_gives_one_warning() {
    let cases: [&[(&str, &str)]; 5] = [
        &[("memory.max", "plenty"), ("memory.current", "1")],
        &[("memory.max", "0"), ("memory.current", "1")],
        &[("memory.max", "1000000000")],
        &[("memory.max", "1000000000"), ("memory.current", "")],
        &[("memory.limit_in_bytes", "1e9"), ("memory.usage_in_bytes", "1")],
    ];
    for files in cases {
        assert_one_warning("cgroup", |folder| {
            files.iter().for_each(|(name, text)| replace(&folder.join("cgroup").join(name), text));
        });
    }
    assert_one_warning("--cgroup", |folder| fs::remove_dir(folder.join("cgroup")).unwrap());
}

#[test]
fn a_file_that_breaks_and_mends_is_used_again_and_warned_of_once() {
    let daemon = Daemon::start(&["--pressure-poll", "1ms"]);
    for _ in 0..3 {
        replace(&daemon.meminfo(), "nonsense");
        wait_until("the source is left out", || daemon.report()["pressure"]["source"] == "none");
        write_meminfo(&daemon.meminfo(), 8 << 30, 4 << 30);
        wait_until("the source is used again", || level(&daemon) == 0.5);
    }
    assert_eq!(warnings(&daemon).len(), 1);
}
