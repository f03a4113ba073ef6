//! Daemons and clients in containers.

use localcached_client::Format;
use nix::sys::signal::Signal::SIGKILL;

use crate::puppet::{obey, store};
use crate::support::{act, wait_until};
use crate::wrappers::Wrapper;

#[test]
fn everything_works_when_each_process_has_a_pid_namespace_of_its_own() {
    if act(obey) {
        return;
    }
    // Every one of them is process 1.
    let container = Wrapper::new(&["unshare", "--pid", "--ipc", "--mount-proc", "--kill-child"]);
    let mut daemon = container.daemon(&[]);
    let [mut first, mut second] = [(); 2].map(|()| container.actor(&daemon));
    assert_eq!([first.ask("set 1"), second.ask("get")], ["ok", "borrowed 1"]);
    assert_eq!([first.ask("hold"), second.ask("hold")], ["ok", "ok"]);
    assert_eq!(daemon.number("/readers/pins"), 2);
    assert!(daemon.report()["readers"]["list"][0]["pid"].is_null());

    drop(first);
    wait_until("only the dead client's pin is freed", || daemon.number("/readers/pins") == 1);
    for _ in 0..600 {
        assert_eq!(second.ask("set 2"), "ok");
    }
    assert_eq!([second.ask("held"), second.ask("get")], ["borrowed 1", "borrowed 2"]);

    // This ends the wrapper, and the kernel then kills the daemon.
    daemon.end_with(SIGKILL);
    wait_until("the client is told", || second.ask("get") == "Unavailable");
    daemon.launch();
    store(&daemon, "3");
    assert_eq!([second.ask("held"), second.ask("get")], ["borrowed 1", "borrowed 3"]);
}

#[test]
fn a_gibibyte_is_cached_where_dev_shm_has_64_mebibytes() {
    let daemon = Wrapper::small_shm().daemon(&["--max-memory", "1GiB"]);
    let mounts = std::fs::read_to_string(format!("/proc/{}/mounts", daemon.pid())).unwrap();
    let shm = mounts.lines().rfind(|line| line.contains(" /dev/shm ")).unwrap();
    assert!(shm.contains("size=65536k"), "{shm}");

    let cache = daemon.client();
    let entry = |number: u32| (format!("a:b:{number}"), number.to_le_bytes().repeat(1 << 18));
    for (key, value) in (0..1100).map(entry) {
        cache.set(key, value, Format::Raw).unwrap();
    }
    let mut kept = 0;
    for (key, value) in (0..1100).map(entry) {
        if let Some(found) = cache.get(&key).unwrap() {
            assert!(found.is_borrowed() && *found == value, "{key}");
            kept += 1;
        }
    }
    assert!((1000..1024).contains(&kept), "{kept} values of a mebibyte were kept");
}
