//! Clients under `mlockall`, which fills every mapping that it can.

use std::fs;

use nix::sys::signal::Signal::SIGKILL;
use nix::unistd::Pid;

use crate::puppet::{obey, store};
use crate::support::{Actor, Daemon, act, wait_until};
use crate::wrappers::{ALICE, Commons, Wrapper};

const MIB: u64 = 1 << 20;

fn lock_memory(flags: i32) {
    // SAFETY: it changes no memory's contents.
    let result = unsafe { libc::mlockall(flags) };
    let error = std::io::Error::last_os_error();
    assert_eq!(result, 0, "this test needs the capability CAP_IPC_LOCK: {error}");
}

/// Resident memory and page tables. Filling a read-only blank mapping shows only in the latter.
fn footprint(pid: Pid) -> [u64; 2] {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    ["VmRSS:", "VmPTE:"].map(|name| {
        let rest = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        rest.split_whitespace().next().unwrap().parse::<u64>().unwrap() * 1024
    })
}

fn assert_stays_sparse(mut daemon: Daemon, mut client: Actor) {
    let pid = client.pid();
    assert_eq!(client.listen(), "locked");
    let before = footprint(pid);
    let assert_small = |when: &str| {
        let now = footprint(pid);
        let is_small = now[0] < before[0] + 8 * MIB && now[1] < before[1] + MIB;
        assert!(is_small, "{when}, resident bytes and page tables went from {before:?} to {now:?}");
    };
    store(&daemon, "1");
    client.say("connect");
    assert_eq!(client.ask("get"), "borrowed 1");
    assert_small("after attaching");
    assert!(daemon.number("/memory/resident_bytes") < MIB);

    daemon.end_with(SIGKILL);
    wait_until("the arena is let go", || {
        !fs::read_to_string(format!("/proc/{pid}/maps")).unwrap().contains("memfd:localcached")
    });
    assert_eq!(client.ask("get"), "Unavailable");
    assert_small("after the daemon's death");

    daemon.launch();
    store(&daemon, "2");
    assert_eq!(client.ask("get"), "borrowed 2");
    assert_small("after attaching again");
}

fn lock_and_obey(flags: i32) -> bool {
    act(|socket| {
        lock_memory(flags);
        Actor::tell("locked");
        Actor::hear();
        obey(socket);
    })
}

#[test]
fn a_client_that_locks_all_its_memory_leaves_the_arena_sparse() {
    if lock_and_obey(libc::MCL_CURRENT | libc::MCL_FUTURE) {
        return;
    }
    let daemon = Daemon::start(&["--max-memory", "1GiB"]);
    let client = Wrapper::new(&["env"]).actor(&daemon);
    assert_stays_sparse(daemon, client);
}

#[test]
fn a_client_that_may_lock_less_than_the_arenas_size_still_maps_it() {
    if lock_and_obey(libc::MCL_FUTURE) {
        return;
    }
    let commons = Commons::new();
    let daemon = Daemon::start(&["--max-memory", "1GiB", "--socket-mode", "666"]);
    let user = Wrapper::user(ALICE, &[]).then(&["prlimit", "--memlock=4194304"]);
    let client = commons.actor(&user, &daemon);
    assert_stays_sparse(daemon, client);
}

#[test]
fn the_daemon_returns_the_holes_that_a_client_fills_by_locking_after_it_attached() {
    if act(|socket| {
        let _cache = localcached_client::Client::connect(socket).unwrap();
        lock_memory(libc::MCL_CURRENT | libc::MCL_FUTURE);
        Actor::tell("locked");
        Actor::hear();
    }) {
        return;
    }
    let daemon = Daemon::start(&["--max-memory", "16MiB"]);
    let mut client = Wrapper::new(&["env"]).actor(&daemon);
    assert_eq!(client.listen(), "locked");
    wait_until("the arena is sparse", || daemon.number("/memory/resident_bytes") < MIB);
}
