//! Servers of the test's own, each on a Unix socket in a private folder.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use localcached_client::Client;
use localcached_layered::{Arena, ConnectOptions, Redis};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;

use crate::common::PATIENCE;

/// Stopped when dropped.
pub struct Server {
    folder: TempDir,
    command: Command,
    /// What its log says once it listens.
    ready: &'static str,
    stop: Signal,
    child: Option<Child>,
}

impl Server {
    /// It sees an idle host of 8 GiB and no cgroup.
    pub fn daemon(flags: &[&str]) -> Self {
        let binary = std::env::var_os("DAEMON_BINARY").expect("run this with `make test-layered`");
        let folder = tempfile::tempdir().unwrap();
        fs::write(
            folder.path().join("meminfo"),
            "MemTotal: 8388608 kB\nMemAvailable: 8388608 kB\n",
        )
        .unwrap();
        fs::create_dir(folder.path().join("cgroup")).unwrap();
        let mut command = Command::new(binary);
        command.env_clear().args(["--meminfo", "meminfo", "--cgroup", "cgroup"]).args(flags);
        command.arg("--socket").arg(folder.path().join("socket"));
        Self::start(folder, command, "listening", Signal::SIGKILL)
    }

    /// It keeps only what a SAVE has written.
    pub fn redis() -> Self {
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--unixsocket", "socket", "--save", ""]);
        Self::start(tempfile::tempdir().unwrap(), command, "eady to accept", Signal::SIGKILL)
    }

    pub fn postgres() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let made = postgres_program("initdb", folder.path())
            .args([
                "-D",
                "data",
                "-U",
                "test",
                "-A",
                "trust",
                "-E",
                "UTF8",
                "--no-sync",
                "--no-locale",
            ])
            .output()
            .expect("PostgreSQL is missing: run `make test-layered`");
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        let mut command = postgres_program("postgres", folder.path());
        command.args(["-D", "data", "-F", "-h", "", "-p", "5432", "-k"]).arg(folder.path());
        // SIGKILL would leave its children and its shared memory behind.
        Self::start(folder, command, "ready to accept", Signal::SIGQUIT)
    }

    fn start(folder: TempDir, command: Command, ready: &'static str, stop: Signal) -> Self {
        let mut server = Self { folder, command, ready, stop, child: None };
        server.launch();
        server
    }

    /// Starts it again, and waits until it listens.
    pub fn launch(&mut self) {
        let log = File::create(self.folder.path().join("log")).unwrap();
        let command = self.command.current_dir(&self.folder).stdin(Stdio::null());
        let child = command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        assert!(self.child.replace(child.expect("run this with `make test-layered`")).is_none());
        let start = Instant::now();
        while !self.log().contains(self.ready) {
            let is_running = self.child.as_mut().unwrap().try_wait().unwrap().is_none();
            assert!(is_running && start.elapsed() < PATIENCE, "it did not start: {}", self.log());
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.as_ref().unwrap().id() as i32), signal).unwrap();
    }

    pub fn stop(&mut self) {
        if self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none()) {
            self.signal(self.stop);
        }
        self.child.take().into_iter().for_each(|mut child| _ = child.wait());
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    /// The daemon as a level, with a client of its own.
    pub fn arena(&self) -> Arena {
        Arena::new(ConnectOptions::new().socket(self.socket()).timeout(PATIENCE))
    }

    /// The daemon, as any other program sees it.
    pub fn client(&self) -> Client {
        Client::connect_with(&ConnectOptions::new().socket(self.socket()).timeout(PATIENCE))
            .unwrap()
    }

    /// One of the daemon's counts of leases.
    pub fn leases(&self, count: &str) -> u64 {
        let report: serde_json::Value =
            serde_json::from_str(&self.client().stats_json().unwrap()).unwrap();
        report["leases"][count].as_u64().unwrap()
    }

    pub fn redis_url(&self) -> String {
        format!("redis+unix://{}", self.socket().display())
    }

    /// Redis as a level, with a connection of its own.
    pub fn level(&self) -> Redis {
        Redis::new(&self.redis_url()).unwrap().timeout(PATIENCE)
    }

    /// A command to Redis from some other program.
    pub fn say<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection =
            redis::Client::open(self.redis_url()).unwrap().get_connection().unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }

    pub fn postgres_address(&self) -> String {
        format!("host={} port=5432 user=test dbname=postgres", self.folder.path().display())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Debian keeps these programs off the path. They refuse to run as root, who lends them the folder.
fn postgres_program(name: &str, folder: &Path) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest =
        versions.map(|it| it.path().join("bin")).filter(|bin| bin.join("initdb").exists()).max();
    let mut command = Command::new(newest.unwrap_or_default().join(name));
    if Uid::effective().is_root() {
        let nobody = User::from_name("nobody").unwrap().expect("there is a user `nobody`");
        let (uid, gid) = (nobody.uid.as_raw(), nobody.gid.as_raw());
        std::os::unix::fs::chown(folder, Some(uid), Some(gid)).unwrap();
        command.uid(uid).gid(gid);
    }
    command.current_dir(folder);
    command
}
