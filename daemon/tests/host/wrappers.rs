//! Ways to run a program as somebody else, or somewhere else. Each fails if the host cannot do it.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::support::{Actor, BINARY, Daemon};

/// Numbers that no account has. A user's own group has the user's number.
pub const ALICE: u32 = 61_001;
pub const BOB: u32 = 61_002;
pub const CAROL: u32 = 61_003;
pub const DAVE: u32 = 61_004;
pub const STAFF: u32 = 62_001;

/// The words that go before a program's name.
pub struct Wrapper(Vec<String>);

impl Wrapper {
    #[track_caller]
    pub fn new(words: &[&str]) -> Self {
        require_root();
        let wrapper = Self(words.iter().map(|&word| word.into()).collect());
        let trial = wrapper.command("true").output().unwrap_or_else(|error| {
            panic!("cannot run {}; install util-linux: {error}", words[0]);
        });
        let complaint = String::from_utf8_lossy(&trial.stderr);
        assert!(trial.status.success(), "this host does not allow {words:?}: {complaint}");
        wrapper
    }

    #[track_caller]
    pub fn user(uid: u32, groups: &[u32]) -> Self {
        let list = groups.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
        let groups =
            if list.is_empty() { "--clear-groups".into() } else { format!("--groups={list}") };
        Self::new(&["setpriv", &format!("--reuid={uid}"), &format!("--regid={uid}"), &groups])
    }

    /// A mount namespace with a `/dev/shm` of its own, of 64 MiB.
    #[track_caller]
    pub fn small_shm() -> Self {
        let script = r#"mount -t tmpfs -o size=64m tmpfs /dev/shm && exec "$@""#;
        Self::new(&["unshare", "--mount", "--propagation=private", "sh", "-c", script, "sh"])
    }

    pub fn then(mut self, words: &[&str]) -> Self {
        self.0.extend(words.iter().map(|&word| word.into()));
        self
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(&self.0[0]);
        command.args(&self.0[1..]).arg(program).stdin(Stdio::null()).current_dir("/");
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("LOCALCACHED_") {
                command.env_remove(name);
            }
        }
        command
    }

    pub fn daemon(&self, flags: &[&str]) -> Daemon {
        let mut daemon = Daemon::prepare(self.command(BINARY), flags);
        daemon.launch();
        daemon
    }

    pub fn actor(&self, daemon: &Daemon) -> Actor {
        Actor::spawn_with(self.command(std::env::current_exe().unwrap()), &daemon.socket())
    }
}

/// A folder that every user can read, which the build folder may not be.
pub struct Commons(TempDir);

impl Commons {
    pub fn new() -> Self {
        require_root();
        let folder = tempfile::Builder::new().prefix("lc").tempdir().unwrap();
        set_mode(folder.path(), 0o755);
        Self(folder)
    }

    /// A copy of a program that every user can run.
    pub fn program(&self, original: impl AsRef<Path>) -> PathBuf {
        let copy = self.0.path().join(original.as_ref().file_name().unwrap());
        if !copy.exists() {
            // Not from this process: another test's child could hold the file open for writing.
            let mut install = Command::new("install");
            assert!(
                install.arg("-m755").arg(original.as_ref()).arg(&copy).status().unwrap().success()
            );
        }
        copy
    }

    pub fn folder(&self, name: &str, owner: u32, mode: u32) -> PathBuf {
        let path = self.0.path().join(name);
        fs::create_dir(&path).unwrap();
        std::os::unix::fs::chown(&path, Some(owner), Some(owner)).unwrap();
        set_mode(&path, mode);
        path
    }

    /// An actor that only the socket's own permissions can keep out.
    pub fn actor(&self, wrapper: &Wrapper, daemon: &Daemon) -> Actor {
        set_mode(daemon.folder.path(), 0o755);
        let program = self.program(std::env::current_exe().unwrap());
        Actor::spawn_with(wrapper.command(program), &daemon.socket())
    }
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn require_root() {
    assert!(nix::unistd::geteuid().is_root(), "the host tests must be run as root");
}
