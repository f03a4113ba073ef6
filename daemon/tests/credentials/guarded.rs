//! A daemon with credentials, and the commands that manage them.

use std::io::{Seek, Write};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Daemon, binary};
use crate::wire::{Wire, connect};

pub struct Guarded {
    pub daemon: Daemon,
    folder: TempDir,
}

#[derive(Debug)]
pub struct Ended {
    pub code: i32,
    pub out: String,
    pub err: String,
}

/// Runs a command with the words of `arguments` added, and with `input` on its standard input.
pub fn run(command: &mut Command, arguments: &str, input: &str) -> Ended {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_bytes()).and_then(|()| file.rewind()).unwrap();
    let output = command.args(arguments.split(' ')).stdin(file).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Ended { code: output.status.code().unwrap(), out, err }
}

impl Ended {
    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!(self.code, 0, "{}", self.err);
        self.out
    }

    #[track_caller]
    pub fn assert_failed_naming(&self, cause: &str) {
        let is_right = self.code == 2 && self.out.is_empty() && self.err.contains(cause);
        assert!(is_right, "expected a failure that names {cause:?}: {self:?}");
    }
}

impl Guarded {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Self {
        let mut guarded = Self::prepare(flags);
        guarded.daemon.launch();
        guarded
    }

    pub fn prepare(flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("credentials");
        let usual = ["--resp", "0", "--text", "0", "--keys", "any", "--credentials"];
        let flags = [&usual, &[file.to_str().unwrap()][..], flags].concat();
        Self { daemon: Daemon::prepare(binary(), &flags), folder }
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("credentials")
    }

    pub fn run(&self, arguments: &str, input: &str) -> Ended {
        run(binary().env("LOCALCACHED_SOCKET", self.daemon.socket()), arguments, input)
    }

    /// Runs a command on the file itself.
    pub fn edit(&self, arguments: &str, input: &str) -> Ended {
        self.run(&format!("{arguments} --credentials {}", self.file().display()), input)
    }

    #[track_caller]
    pub fn manage(&self, arguments: &str) -> String {
        self.run(arguments, "").text()
    }

    #[track_caller]
    pub fn add_user(&self, arguments: &str, password: &str) {
        self.run(&format!("user add {arguments}"), password).text();
    }

    #[track_caller]
    pub fn add_key(&self, arguments: &str) -> String {
        self.manage(&format!("key create {arguments}")).trim_end().to_owned()
    }

    #[track_caller]
    pub fn list(&self, kind: &str) -> Value {
        serde_json::from_str(&self.manage(&format!("{kind} list --json"))).unwrap()
    }

    pub fn resp(&self) -> Wire {
        Wire::new(connect(&self.daemon.address("resp")))
    }

    pub fn text(&self) -> Wire {
        Wire::new(connect(&self.daemon.address("text")))
    }

    #[track_caller]
    pub fn resp_as(&self, proof: &str) -> Wire {
        let mut wire = self.resp();
        assert_eq!(wire.call(&format!("AUTH {proof}")), "OK");
        wire
    }

    #[track_caller]
    pub fn text_as(&self, proof: &str) -> Wire {
        let mut wire = self.text();
        assert_eq!(wire.say(&format!("AUTH {proof}")), "OK");
        wire
    }

    #[track_caller]
    pub fn admin(&self) -> Wire {
        self.resp_as(&self.add_key("root --role admin"))
    }
}
