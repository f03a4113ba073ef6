//! A made-up host, whose pressure files the test keeps in step with what the daemon really holds.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use localcached_client::Client;

use crate::support::{Daemon, binary, wait_until, write_meminfo};
use crate::{entries, kernel};

/// Longer than the daemon waits for a change to show, so that any second thought has come by then.
pub const A_WHILE: Duration = Duration::from_secs(3);
pub const VALUE_BYTES: usize = 968;
/// The chunk that holds such a value, with its key and header.
pub const CHUNK_BYTES: u64 = 1024;

/// Where the host's limit is written.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Meminfo,
    V1,
    V1Parent,
    /// On a parent that cannot be seen, as in a container.
    V1Hidden,
    V2,
    V2High,
    V2Parent,
}

pub struct Host {
    pub daemon: Daemon,
    limit: Limit,
    pub total: u64,
    /// What other processes hold.
    pub others: u64,
    pub page_cache: u64,
}

impl Host {
    pub fn start(limit: Limit, total: u64, flags: &[&str]) -> Self {
        let mut command = binary();
        command.args(["--pressure-poll", "10ms"]);
        // The daemon's cgroup is a link to a child, so that it has a parent in the test's folder.
        let daemon = Daemon::prepare(command, flags);
        let link = daemon.folder.path().join("cgroup");
        let mut host = Self { daemon, limit, total, others: 0, page_cache: 0 };
        fs::create_dir_all(host.own_cgroup()).unwrap();
        fs::remove_dir(&link).unwrap();
        std::os::unix::fs::symlink(host.own_cgroup(), link).unwrap();
        host.publish(0);
        host.daemon.launch();
        host
    }

    pub fn own_cgroup(&self) -> PathBuf {
        self.daemon.folder.path().canonicalize().unwrap().join("parent/child")
    }

    /// Brings the files up to date, and returns the pressure that they show.
    pub fn update(&self) -> f64 {
        let held = kernel::held_bytes(&self.daemon);
        self.publish(held);
        (self.others + held) as f64 / self.total as f64
    }

    /// Has other processes take or free as much as brings the pressure to `level`.
    pub fn press_to(&mut self, level: f64) {
        let held = kernel::held_bytes(&self.daemon);
        self.others = (level * self.total as f64) as u64 - held;
        self.publish(held);
    }

    #[track_caller]
    pub fn run_until(&self, what: &str, mut condition: impl FnMut(f64) -> bool) {
        wait_until(what, || condition(self.update()));
    }

    pub fn run_a_while(&self) {
        let start = Instant::now();
        self.run_until("a while has passed", |_| start.elapsed() >= A_WHILE);
    }

    /// Writes entries, and returns the highest pressure seen meanwhile.
    pub fn fill(&self, client: &Client, numbers: Range<u64>) -> f64 {
        let pressures = numbers.clone().step_by(256).map(|first| {
            entries::fill(client, first..numbers.end.min(first + 256), VALUE_BYTES);
            self.update()
        });
        pressures.fold(0.0, f64::max)
    }

    fn publish(&self, held: u64) {
        let (total, used, cache) = (self.total, self.others + held, self.page_cache);
        let own = self.own_cgroup();
        let parent = own.parent().unwrap();
        // The kernel counts the arena as page cache too, though it cannot reclaim it.
        let (file, active, inactive) = (cache + held, cache / 4, cache - cache / 4);
        let v1 = |folder: &Path, limit: u64, least_limit: u64, used: u64| {
            let stat = format!(
                "hierarchical_memory_limit {least_limit}\ntotal_cache {file}\ntotal_shmem {held}\n\
                 total_inactive_file {inactive}\ntotal_active_file {active}"
            );
            replace(&folder.join("memory.stat"), stat);
            replace(&folder.join("memory.usage_in_bytes"), used + cache);
            replace(&folder.join("memory.limit_in_bytes"), limit);
        };
        let v2 = |folder: &Path, name: &str, limit: &str, used: u64| {
            let stat = format!(
                "file {file}\nshmem {held}\ninactive_file {inactive}\nactive_file {active}"
            );
            replace(&folder.join("memory.stat"), stat);
            replace(&folder.join("memory.current"), used + cache);
            replace(&folder.join(name), limit);
        };
        let no_limit = 0x7fff_ffff_ffff_f000;
        match self.limit {
            Limit::Meminfo => {
                write_meminfo(&self.daemon.meminfo(), total, total.saturating_sub(used));
            }
            Limit::V1 => v1(&own, total, total, used),
            Limit::V1Hidden => v1(&own, no_limit, total, used),
            Limit::V1Parent => {
                v1(&own, no_limit, total, held);
                v1(parent, total, total, used);
            }
            Limit::V2 => v2(&own, "memory.max", &total.to_string(), used),
            Limit::V2High => v2(&own, "memory.high", &total.to_string(), used),
            Limit::V2Parent => {
                v2(&own, "memory.max", "max", held);
                v2(parent, "memory.max", &total.to_string(), used);
            }
        }
    }
}

/// Replaces a file in one step.
pub fn replace(path: &Path, line: impl std::fmt::Display) {
    let draft = path.with_extension("draft");
    fs::write(&draft, format!("{line}\n")).unwrap();
    fs::rename(draft, path).unwrap();
}

pub fn state(daemon: &Daemon) -> String {
    daemon.report()["pressure"]["state"].as_str().unwrap().to_owned()
}

pub fn level(daemon: &Daemon) -> f64 {
    daemon.report()["pressure"]["level"].as_f64().unwrap()
}

pub fn warnings(daemon: &Daemon) -> Vec<String> {
    daemon.log().lines().filter(|line| line.contains("WARN")).map(str::to_owned).collect()
}

/// Waits until the daemon is hot, and down to the limit that it has set itself.
pub fn wait_until_shrunk(daemon: &Daemon) {
    wait_until("the cache has shrunk", || {
        let report = daemon.report();
        let bytes = |name| report["memory"][name].as_u64().unwrap();
        report["pressure"]["state"] == "hot" && bytes("used_bytes") <= bytes("limit_bytes")
    });
}
