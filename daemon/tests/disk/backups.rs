//! `backup` and `restore`.

use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use nix::sys::signal::Signal::SIGTERM;

use crate::common::{Data, complaint, expect, files, fill, restart, run, succeeds};
use crate::sample;
use crate::support::{Daemon, binary};

#[test]
fn a_backup_restores_everything_from_a_file_or_a_pipe() {
    let data = Data::new();
    let (daemon, file) = (data.start(&["--max-frame", "64KiB"]), data.beside("backup"));
    sample::write(&daemon);
    succeeds(run(&daemon, &["backup", &file]));
    assert_eq!(fs::metadata(&file).unwrap().mode() & 0o777, 0o600);
    let from_file = Data::new();
    succeeds(from_file.restore(&file));
    sample::check(&from_file.start(&[]));

    fs::write(&file, succeeds(run(&daemon, &["backup", "-"]))).unwrap();
    let (from_pipe, mut command) = (Data::new(), binary());
    command.args(["restore", "-", "--data-dir", &from_pipe.beside("data")]);
    succeeds(command.stdin(fs::File::open(&file).unwrap()).output().unwrap());
    sample::check(&from_pipe.start(&[]));
}

#[test]
fn a_backup_under_writes_is_of_one_moment() {
    let (data, restored) = (Data::new(), Data::new());
    let (daemon, file) = (data.start(&["--max-frame", "64KiB"]), data.beside("backup"));
    let mut resp = daemon.resp();
    fill(&mut resp, 5000, 1000, &[]);
    let keys: Vec<_> = (0..100).map(|number| format!("same{number}")).collect();
    let mut set_all = |round: usize| {
        let pairs: Vec<_> = keys.iter().map(|key| format!("{key} {round}")).collect();
        assert_eq!(resp.say(&format!("MSET {}", pairs.join(" "))), "OK");
    };
    set_all(0);
    std::thread::scope(|scope| {
        let backup = scope.spawn(|| succeeds(run(&daemon, &["backup", &file])));
        (1..).take_while(|_| !backup.is_finished()).for_each(&mut set_all);
    });
    succeeds(restored.restore(&file));
    let daemon = restored.start(&[]);
    let values = daemon.resp().call(&[&["MGET".to_owned()], &keys[..]].concat()).items();
    assert!(values.iter().all(|value| *value == values[0]));
    expect(&mut daemon.resp(), &[("DBSIZE", "5100")]);
}

#[test]
fn a_backup_across_a_restart_fails_and_does_not_splice() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    fill(&mut daemon.resp(), 3000, 1000, &[]);
    let mut command = binary();
    command.args(["backup", "-", "--socket"]).arg(daemon.socket());
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // It now waits for room in the pipe.
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    restart(&mut daemon, SIGTERM);
    complaint(child.wait_with_output().unwrap());
}

#[test]
fn a_failed_backup_replaces_nothing_and_leaves_nothing() {
    let (data, daemon) = (Data::new(), Daemon::start(&[]));
    fs::write(data.beside("taken"), "precious").unwrap();
    let before = files(data.0.path());
    assert!(complaint(run(&daemon, &["backup", &data.beside("taken")])).contains("it exists"));
    assert!(complaint(run(&daemon, &["backup", &data.beside("new")])).contains("no --data-dir"));
    assert_eq!(files(data.0.path()), before);
}

#[test]
fn a_cut_damaged_or_newer_backup_is_refused_and_leaves_nothing() {
    let (data, target) = (Data::new(), Data::new());
    let (daemon, file) = (data.start(&[]), data.beside("backup"));
    fill(&mut daemon.resp(), 1000, 1000, &[]);
    let whole = succeeds(run(&daemon, &["backup", "-"]));
    let changed = |at: usize, bits| [&whole[..at], &[whole[at] ^ bits], &whole[at + 1..]].concat();
    for (bytes, words) in [
        (Vec::new(), "cut short"),
        (whole[..whole.len() - 12].to_vec(), "cut short"),
        (whole[..whole.len() / 2].to_vec(), "cut short"),
        (changed(whole.len() - 100, 1), "damaged"),
        (changed(0, 1), "not a backup"),
        (changed(11, 2), "format 3"),
        (whole.repeat(2), "follows the backup's end"),
    ] {
        fs::write(&file, bytes).unwrap();
        let said = complaint(target.restore(&file));
        assert!(said.contains(words) && !target.path().exists(), "{said}");
    }
    fs::write(&file, whole).unwrap();
    assert!(complaint(data.restore(&file)).contains("another localcached"));
    succeeds(target.restore(&file));
    assert!(complaint(target.restore(&file)).contains("holds data"));
}
