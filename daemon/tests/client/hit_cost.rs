//! What a hit does not do: call the kernel, allocate, or write where another thread does.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;

use localcached_client::{Client, ConnectOptions};

use crate::allocations::allocations_in;
use crate::common::*;
use crate::go_between::{attach, client_given};
use crate::support::{Actor, Daemon, act};

/// Short and long values are copied in different ways, and the last key's reads are inlined.
const ENTRIES: [(&str, usize); 3] =
    [("a:b:short", 100), ("a:b:long", 10_000), ("a:b:of-a-usual-length", 100)];
const HASH: &str = "a:b:hash";
const ALL_FOUND: i32 = 42;

fn stocked() -> Daemon {
    let daemon = Daemon::start(&[]);
    for cache in in_two_regions(daemon.socket_client()) {
        ENTRIES.iter().for_each(|&(key, len)| write(&cache, key, vec![7; len]));
        cache.set_fields(HASH, &ENTRIES.map(|(key, len)| (key, vec![7; len]))).unwrap();
    }
    daemon
}

fn in_two_regions(cache: Client) -> [Client; 2] {
    [cache.region("named").unwrap(), cache]
}

fn all_hit(caches: &[Client], buffer: &mut Vec<u8>) -> bool {
    caches.iter().all(|cache| hits(cache, buffer))
}

/// Reads in each way, and tells whether all was as stored.
fn hits(cache: &Client, buffer: &mut Vec<u8>) -> bool {
    ENTRIES.iter().cycle().take(200).all(|&(key, len)| {
        let value = cache.get(key).unwrap().unwrap();
        cache.get_into(key, buffer).unwrap();
        let field = cache.get_field(HASH, key).unwrap().unwrap();
        value.len() == len
            && *value == **buffer
            && *value == *field
            && cache.get("a:b:none").unwrap().is_none()
    })
}

/// From here on, any system call by this thread but the one that exits kills the process.
#[allow(unsafe_code)]
fn forbid_system_calls() {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, 1, libc::SYS_exit_group as u32),
        step(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        step(BPF_RET, 0, libc::SECCOMP_RET_KILL_PROCESS),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    nix::sys::prctl::set_dumpable(false).unwrap();
    nix::sys::prctl::set_no_new_privs().unwrap();
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `program` and the filter that it points to outlive the call.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) }, 0);
}

#[test]
#[allow(unsafe_code)]
fn a_hit_makes_no_system_call() {
    if act(|socket| {
        let options = ConnectOptions::new().socket(socket).timeout(crate::support::PATIENCE);
        let options = options.shared_memory(Actor::hear().unwrap() == "arena");
        let (caches, mut buffer) =
            (in_two_regions(Client::connect_with(&options).unwrap()), Vec::new());
        assert!(all_hit(&caches, &mut buffer));
        forbid_system_calls();
        let status = if all_hit(&caches, &mut buffer) { ALL_FOUND } else { 1 };
        // SAFETY: the process ends here, and has nothing to clean up.
        unsafe { libc::_exit(status) }
    }) {
        return;
    }
    let daemon = stocked();
    let [arena, socket] = ["arena", "socket"].map(|way| {
        let mut reader = Actor::spawn(&daemon.socket());
        reader.say(way);
        reader.finish()
    });
    assert_eq!(arena.code(), Some(ALL_FOUND), "{arena}");
    assert_eq!(socket.signal(), Some(libc::SIGSYS), "the filter catches a read that does make one");
}

#[test]
fn a_hit_allocates_nothing() {
    let daemon = stocked();
    let [arena, socket] = [daemon.client(), daemon.socket_client()].map(|cache| {
        let (caches, mut buffer) = (in_two_regions(cache), Vec::new());
        assert!(all_hit(&caches, &mut buffer));
        allocations_in(|| assert!(all_hit(&caches, &mut buffer)))
    });
    assert_eq!(arena, 0);
    assert!(socket > 0, "the count sees a read that does allocate");
}

/// The pairs of cache lines in the reader page that this thread's hits change.
fn lines_written(cache: &Client, page: &File) -> BTreeSet<usize> {
    let snapshot = || {
        let mut bytes = vec![0; page.metadata().unwrap().len() as usize];
        page.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    };
    // The first read opens the thread's lane.
    assert_eq!(read(cache, "a:b:none"), None);
    let before = snapshot();
    let _pinned = cache.get(ENTRIES[0].0).unwrap();
    assert!(hits(cache, &mut Vec::new()));
    let after = snapshot();
    let lines = before.chunks(128).zip(after.chunks(128)).enumerate();
    lines.filter(|(_, (before, after))| before != after).map(|(line, _)| line).collect()
}

#[test]
fn two_threads_write_no_cache_line_in_common() {
    let daemon = stocked();
    let files = attach(&daemon);
    let page = files[1].try_clone().unwrap();
    let cache = client_given(&daemon, files);
    let ours = lines_written(&cache, &page);
    let theirs = std::thread::spawn(move || lines_written(&cache, &page)).join().unwrap();
    assert!(
        !ours.is_empty() && !theirs.is_empty() && ours.is_disjoint(&theirs),
        "{ours:?} {theirs:?}"
    );
}
