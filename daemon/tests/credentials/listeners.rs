//! Which listeners start, and whom they let in.

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::guarded::Guarded;
use crate::support::{Daemon, PATIENCE, binary};
use crate::wire::{Wire, connect};

/// What a daemon with these flags says as it refuses to start.
#[track_caller]
pub fn refusal(flags: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let flags = flags.replace("FOLDER", folder.path().to_str().unwrap());
    let mut command = binary();
    command.env("LOCALCACHED_SOCKET", folder.path().join("socket")).args(flags.split(' '));
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(5));
    }
    child.kill().unwrap();
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(2) && !said.contains("INFO listening"), "{flags}: {said}");
    said
}

#[test]
fn a_tcp_listener_needs_credentials_or_no_auth() {
    for front in ["--resp", "--text"] {
        let said = refusal(&format!("{front} 0"));
        assert!(said.contains("--credentials") && said.contains("--no-auth"), "{said}");
    }
    assert!(refusal("--simple-binary 0 --credentials FOLDER/file").contains("--no-auth"));
}

#[test]
fn no_auth_is_refused_beyond_loopback() {
    // The port is taken, so nothing could be bound even if the refusal were missing.
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    for front in ["--resp", "--text", "--simple-binary"] {
        let said = refusal(&format!("{front} 0.0.0.0:{port} --no-auth"));
        assert!(said.contains("--no-auth") && said.contains("loopback"), "{said}");
    }
}

#[test]
fn no_auth_lets_loopback_in() {
    let daemon = Daemon::start(&["--resp", "0", "--text", "127.0.0.1:0", "--no-auth"]);
    assert_eq!(Wire::new(connect(&daemon.address("resp"))).call("SET a:b:c 1"), "OK");
    assert_eq!(Wire::new(connect(&daemon.address("text"))).say("GET a:b:c"), "1");
}

#[test]
fn on_a_unix_socket_the_uid_is_enough_until_auth_replaces_it() {
    let folder = tempfile::tempdir().unwrap();
    let [socket, file] = ["resp", "file"].map(|name| folder.path().join(name));
    let flags = ["--resp", socket.to_str().unwrap(), "--credentials", file.to_str().unwrap()];
    let daemon = Daemon::start(&flags);
    let mut manager = binary();
    manager.env("LOCALCACHED_SOCKET", daemon.socket());
    let key = crate::guarded::run(&mut manager, "key create job", "").text();

    let stream = UnixStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut wire = Wire::new(stream);
    wire.succeeds("FLUSHALL");
    wire.succeeds(&format!("AUTH {}", key.trim_end()));
    wire.fails("FLUSHALL", "NOPERM");
}

#[test]
fn a_file_that_is_held_or_damaged_stops_the_start() {
    let mut guarded = Guarded::start();
    let flags = format!("--resp 0 --credentials {}", guarded.file().display());
    assert!(refusal(&flags).contains("a running localcached holds it"));
    guarded.daemon.end_with(nix::sys::signal::Signal::SIGTERM);
    fs::write(guarded.file(), "{").unwrap();
    assert!(refusal(&flags).contains("damaged"));
    assert_eq!(fs::read(guarded.file()).unwrap(), b"{");
}
