//! What the daemon finds at its path, and what makes it give up.

use std::fs::{self, OpenOptions, Permissions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Stdio;

use localcached_client::ErrorKind;
use localcached_shm_layout::header::word;
use nix::sys::resource::Resource;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGTERM};

use crate::support::{Daemon, PATIENCE, binary, wait_until};
use crate::values::{KEY, borrow, set};
use crate::{procfs, system};

/// What a daemon says as it refuses to start at `path`.
#[track_caller]
fn refusal_at(path: &Path) -> String {
    let mut child = binary().arg("--socket").arg(path).stderr(Stdio::piped()).spawn().unwrap();
    let start = std::time::Instant::now();
    while child.try_wait().unwrap().is_none() && start.elapsed() < PATIENCE {
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    child.kill().unwrap();
    let output = child.wait_with_output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(2), "{message}");
    message
}

#[test]
fn a_dead_daemons_socket_is_taken_over() {
    let mut daemon = Daemon::start(&[]);
    daemon.end_with(SIGKILL);
    assert!(daemon.socket().exists());
    daemon.launch();
    daemon.client().ping().unwrap();
    assert!(daemon.end_with(SIGTERM).success());
    assert!(!daemon.socket().exists());
}

#[test]
fn a_live_daemons_socket_is_refused_even_while_it_is_stopped() {
    let daemon = Daemon::start(&[]);
    set(&daemon.client(), KEY, "kept");
    assert!(refusal_at(&daemon.socket()).contains("already running"));
    procfs::freeze(daemon.pid());
    assert!(refusal_at(&daemon.socket()).contains("already running"));
    daemon.signal(SIGCONT);
    assert_eq!(&*borrow(&daemon.client(), KEY), b"kept");
}

#[test]
fn another_programs_socket_is_refused_and_left() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let _listener = UnixListener::bind(&path).unwrap();
    assert!(refusal_at(&path).contains("already listening"));
    UnixStream::connect(&path).unwrap();
}

#[test]
fn an_ordinary_file_or_a_link_is_refused_and_left() {
    let folder = tempfile::tempdir().unwrap();
    let (file, link) = (folder.path().join("file"), folder.path().join("link"));
    fs::write(&file, "precious").unwrap();
    std::os::unix::fs::symlink(&file, &link).unwrap();
    for path in [file, link] {
        assert!(refusal_at(&path).contains("not a socket"));
        assert_eq!(fs::read(path).unwrap(), b"precious");
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[test]
fn the_daemon_stops_when_its_socket_is_removed() {
    let mut daemon = Daemon::start(&[]);
    let cache = daemon.client();
    set(&cache, KEY, "1");
    fs::remove_file(daemon.socket()).unwrap();
    assert_eq!(daemon.wait().code(), Some(2));
    assert!(daemon.log().contains("removed or replaced"));
    assert_eq!(cache.get(KEY).unwrap_err().kind(), ErrorKind::Unavailable);
}

#[test]
fn the_daemon_stops_when_a_file_takes_the_place_of_its_sockets_folder() {
    let outer = tempfile::tempdir().unwrap();
    let folder = outer.path().join("run");
    fs::create_dir(&folder).unwrap();
    let mut daemon = Daemon::start(&["--socket", folder.join("socket").to_str().unwrap()]);
    procfs::freeze(daemon.pid());
    fs::remove_dir_all(&folder).unwrap();
    fs::write(&folder, "").unwrap();
    daemon.signal(SIGCONT);
    assert_eq!(daemon.wait().code(), Some(2));
}

#[test]
fn a_daemon_whose_socket_was_replaced_stops_and_leaves_the_new_one() {
    let mut daemon = Daemon::start(&[]);
    let other = daemon.folder.path().join("other");
    let _listener = UnixListener::bind(&other).unwrap();
    fs::rename(other, daemon.socket()).unwrap();
    assert_eq!(daemon.wait().code(), Some(2));
    UnixStream::connect(daemon.socket()).unwrap();
}

#[test]
fn a_panic_in_the_store_ends_the_process_and_closes_the_arena() {
    let mut daemon = Daemon::start(&["--max-keys", "1"]);
    system::limit(daemon.pid(), Resource::RLIMIT_CORE, 0);
    let cache = daemon.client();
    set(&cache, KEY, "1");

    // The daemon's own user may do this. Wiping the table leaves an item that has no slot.
    let mut descriptors = procfs::descriptors(daemon.pid()).into_iter();
    let (path, _) = descriptors.find(|(_, target)| target.contains("localcached-arena")).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
    let arena = OpenOptions::new().read(true).write(true).open(path).unwrap();
    for side in 0..2 {
        let mut base = [0; 8];
        arena.read_exact_at(&mut base, 8 * (word::INDEX_BASES + side) as u64).unwrap();
        arena.write_all_at(&[0; 4096], 8 * u64::from_le_bytes(base)).unwrap();
    }

    let error = cache.increment("evicts:the:other", 1, Default::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert_eq!(daemon.wait().signal(), Some(libc::SIGABRT));
    wait_until("the panic is logged", || daemon.log().contains("every live item has a slot"));
    assert_eq!(cache.get(KEY).unwrap_err().kind(), ErrorKind::Unavailable);
}
