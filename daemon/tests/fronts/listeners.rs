//! Where the fronts listen.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::support::{Daemon, binary};

#[test]
fn a_fronts_socket_is_private_and_goes_with_the_daemon() {
    let mut daemon = Daemon::start_with_resp(&[]);
    let address = daemon.address("resp");
    assert_eq!(Path::new(&address).metadata().unwrap().mode() & 0o777, 0o600);
    daemon.end_with(Signal::SIGKILL);
    daemon.launch();
    assert_eq!(daemon.resp().say("PING"), "PONG");
    assert!(daemon.end_with(Signal::SIGTERM).success() && !Path::new(&address).exists());
}

#[test]
fn a_port_that_is_taken_stops_the_start_with_the_flags_name() {
    let (first, folder) =
        (Daemon::start(&["--resp", "0", "--no-auth"]), tempfile::tempdir().unwrap());
    assert!(first.address("resp").starts_with("127.0.0.1:"));
    let socket = folder.path().join("socket");
    let output = binary()
        .args(["--no-auth", "--text", &first.address("resp"), "--socket"])
        .arg(&socket)
        .output()
        .unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.code() == Some(2) && message.contains("cannot listen on --text"),
        "{message}"
    );
    assert!(!socket.exists());
}

#[test]
fn all_fronts_share_the_limit_on_connections() {
    let daemon = Daemon::start_with_resp(&["--max-connections", "1"]);
    let mut native = daemon.raw();
    assert_eq!(native.call(&crate::support::frame(0x04, b"")).0, 0);
    assert!(daemon.resp().receive().to_string().contains("--max-connections"));
}
