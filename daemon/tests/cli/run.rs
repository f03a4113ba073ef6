//! Runs the binary and collects what it says.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::support::{binary, wait_until};

pub fn command(socket: &Path, arguments: &[&str]) -> Command {
    let mut command = binary();
    command.env("LOCALCACHED_SOCKET", socket).args(arguments);
    command
}

pub fn run(socket: &Path, arguments: &[&str]) -> Ended {
    Running::start(&mut command(socket, arguments)).wait()
}

#[derive(Debug)]
pub struct Ended {
    pub code: i32,
    pub out: Vec<u8>,
    pub err: String,
}

impl Ended {
    /// The output of a run that must have succeeded.
    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!(self.code, 0, "{}", self.err);
        String::from_utf8(self.out).unwrap()
    }

    #[track_caller]
    pub fn assert_failed_naming(&self, cause: &str) {
        let is_right = self.code == 2 && self.out.is_empty() && self.err.contains(cause);
        assert!(is_right, "expected a failure that names {cause:?}: {self:?}");
    }
}

/// Killed when dropped.
pub struct Running {
    child: Child,
    folder: TempDir,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [out, err] = ["out", "err"].map(|name| File::create(folder.path().join(name)).unwrap());
        Self { child: command.stdout(out).stderr(err).spawn().unwrap(), folder }
    }

    pub fn out(&self) -> Vec<u8> {
        fs::read(self.folder.path().join("out")).unwrap()
    }

    pub fn err(&self) -> String {
        fs::read_to_string(self.folder.path().join("err")).unwrap()
    }

    pub fn wait(mut self) -> Ended {
        wait_until("the command ends", || self.child.try_wait().unwrap().is_some());
        Ended { code: self.child.wait().unwrap().code().unwrap(), out: self.out(), err: self.err() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
