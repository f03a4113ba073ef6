//! A data folder, and daemons on it.

#![allow(dead_code, reason = "each test binary uses a different part")]

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::{Daemon, Resp, binary, wait_until};

pub const SYNC: [&str; 2] = ["--durability", "sync"];
pub const MODES: [[&str; 2]; 2] = [["--durability", "async"], SYNC];

/// A data folder that does not exist yet, with room for other files beside it.
pub struct Data(pub TempDir);

impl Data {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("lc").tempdir().unwrap())
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("data")
    }

    pub fn beside(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn start(&self, flags: &[&str]) -> Daemon {
        let ours = ["--data-dir", &self.beside("data"), "--keys", "any"];
        Daemon::start_with_resp(&[&ours, flags].concat())
    }

    /// What a daemon says as it refuses the folder, which it must leave as it is.
    #[track_caller]
    pub fn refusal(&self, flags: &[&str]) -> String {
        let before = files(&self.path());
        let mut command = binary();
        command.args(["--socket", &self.beside("socket"), "--data-dir", &self.beside("data")]);
        command.args(flags).stderr(fs::File::create(self.beside("log")).unwrap());
        let mut child = command.spawn().unwrap();
        let log = || fs::read_to_string(self.beside("log")).unwrap();
        wait_until("it ends", || {
            child.try_wait().unwrap().is_some() || log().contains("listening")
        });
        let _ = child.kill();
        assert_eq!(child.wait().unwrap().code(), Some(2), "{}", log());
        assert!(files(&self.path()) == before, "the folder was changed: {}", log());
        log()
    }

    pub fn restore(&self, file: &str) -> Output {
        let mut command = binary();
        command.args(["restore", file, "--data-dir", &self.beside("data")]).output().unwrap()
    }

    pub fn bytes(&self) -> usize {
        files(&self.path()).values().map(|(_, bytes)| bytes.len()).sum()
    }

    pub fn copy_of(original: &Path) -> Self {
        let data = Self::new();
        for (path, (_, bytes)) in files(original) {
            let (from, to) = (original.join(&path), data.path().join(&path));
            if from.is_dir() { fs::create_dir_all(to) } else { fs::write(to, bytes) }.unwrap();
        }
        data
    }
}

/// The mode and the bytes of all that is under a folder, and of itself.
pub fn files(root: &Path) -> BTreeMap<PathBuf, (u32, Vec<u8>)> {
    let (mut found, mut left) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = left.pop() {
        let Ok(metadata) = path.metadata() else { continue };
        left.extend(fs::read_dir(&path).into_iter().flatten().map(|entry| entry.unwrap().path()));
        let file = (metadata.mode() & 0o777, fs::read(&path).unwrap_or_default());
        found.insert(path.strip_prefix(root).unwrap().to_owned(), file);
    }
    found
}

pub fn run(daemon: &Daemon, words: &[&str]) -> Output {
    let mut command = binary();
    command.args(words).arg("--socket").arg(daemon.socket()).stdin(Stdio::null()).output().unwrap()
}

#[track_caller]
pub fn succeeds(output: Output) -> Vec<u8> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[track_caller]
pub fn complaint(output: Output) -> String {
    assert_eq!(output.status.code(), Some(2));
    String::from_utf8(output.stderr).unwrap()
}

/// Waits until all that has been acknowledged is on the disk.
pub fn settle(daemon: &Daemon) {
    wait_until("the queue is empty", || daemon.number("/disk/queued_bytes") == 0);
}

#[track_caller]
pub fn restart(daemon: &mut Daemon, signal: Signal) {
    if signal == Signal::SIGKILL {
        settle(daemon);
    }
    assert_eq!(daemon.end_with(signal).success(), signal != Signal::SIGKILL);
    daemon.launch();
}

/// Bytes that do not compress.
pub fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}

/// Sets the keys `0` and up to [`noise`].
pub fn fill(resp: &mut Resp, count: usize, len: usize, options: &[&str]) {
    const DEPTH: usize = 100;
    for first in (0..count).step_by(DEPTH) {
        let numbers = first..count.min(first + DEPTH);
        for number in numbers.clone() {
            let mut words = vec![b"SET".to_vec(), number.to_string().into(), noise(number, len)];
            words.extend(options.iter().map(|option| option.as_bytes().to_vec()));
            resp.send(&words);
        }
        numbers.for_each(|_| assert_eq!(resp.receive().to_string(), "OK"));
    }
}

#[track_caller]
pub fn expect(resp: &mut Resp, exchanges: &[(&str, &str)]) {
    for (command, reply) in exchanges {
        assert_eq!(resp.say(command), *reply, "{command}");
    }
}
