//! A redis-server of the test's own, and a daemon to hold against it.

use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use crate::replies::show;
use crate::support::{Daemon, Resp, wait_until};

/// Both listen on Unix sockets only, and are killed when dropped.
pub struct Servers {
    redis: Child,
    daemon: Daemon,
}

impl Servers {
    pub fn start() -> Self {
        let daemon = Daemon::start_with_resp(&[]);
        let redis = Command::new("redis-server")
            .args(["--port", "0", "--save", "", "--appendonly", "no"])
            // The daemon's default limit, so that both refuse the same lengths.
            .args(["--proto-max-bulk-len", "8mb"])
            // So that a short timeout ends on time.
            .args(["--hz", "500"])
            .arg("--unixsocket")
            .arg(daemon.folder.path().join("redis"))
            .current_dir(daemon.folder.path())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .spawn()
            .expect("redis-server is missing: run `make test-redis`");
        let servers = Self { redis, daemon };
        let [address, _] = servers.addresses();
        wait_until("redis-server listens", || UnixStream::connect(&address).is_ok());
        let info = show(&Resp::connect(&address).call(&["INFO", "server"]));
        assert!(info.contains("redis_version:7.0."), "the reference must be Redis 7.0: {info}");
        servers
    }

    /// Redis's socket, then the daemon's.
    pub fn addresses(&self) -> [String; 2] {
        [self.daemon.folder.path().join("redis").display().to_string(), self.daemon.address("resp")]
    }

    /// A connection to Redis, then one to the daemon.
    pub fn connect(&self) -> [Resp; 2] {
        self.addresses().map(|address| Resp::connect(&address))
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        let _ = self.redis.kill();
        let _ = self.redis.wait();
    }
}
