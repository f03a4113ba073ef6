//! Runs a client program to its end.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};

use crate::support::{Daemon, wait_until};

/// Clients come over TCP by default.
pub fn daemon_on_loopback() -> Daemon {
    Daemon::start(&["--resp", "127.0.0.1:0", "--no-auth"])
}

/// A command that takes no settings from the environment of whoever runs the tests.
pub fn program(path: impl AsRef<Path>) -> Command {
    let mut command = Command::new(path.as_ref());
    command.env_clear().envs(
        std::env::vars_os().filter(|(name, _)| {
            ["PATH", "HOME", "LD_LIBRARY_PATH"].iter().any(|kept| name == kept)
        }),
    );
    command
}

/// Gives the program its input, and returns its output. It must succeed without a warning.
#[track_caller]
pub fn run(command: &mut Command, input: &[u8]) -> String {
    // Files, because a full pipe would block the program.
    let folder = tempfile::tempdir().unwrap();
    let [stdin, stdout, stderr] = ["in", "out", "err"].map(|name| folder.path().join(name));
    fs::write(&stdin, input).unwrap();
    command.stdin(File::open(stdin).unwrap());
    command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
    let spawned = command.spawn();
    let mut child = Running(
        spawned.unwrap_or_else(|error| panic!("{command:?}: {error}; run `make test-redis`")),
    );
    wait_until(&format!("{command:?} ends"), || child.0.try_wait().unwrap().is_some());
    let [output, errors] =
        [stdout, stderr].map(|path| String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned());
    let status = child.0.wait().unwrap();
    assert!(status.success() && errors.is_empty(), "{command:?}: {status}\n{output}\n{errors}");
    output
}

/// A program that is killed when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
