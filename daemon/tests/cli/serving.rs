//! How the daemon stops, and what it logs.

use localcached_client::Format;
use nix::sys::signal::Signal;

use crate::support::{Daemon, frame};

#[test]
fn sigterm_and_sigint_stop_it_cleanly_with_clients_connected() {
    for (signal, flags) in [(Signal::SIGTERM, &[][..]), (Signal::SIGINT, &["serve"])] {
        let mut daemon = Daemon::start(flags);
        let cache = daemon.client();
        let _events = cache.subscribe("t:*").unwrap();
        assert_eq!(daemon.end_with(signal).code(), Some(0));
        assert!(!daemon.socket().exists());
    }
}

#[test]
fn a_stop_waits_only_so_long_for_a_client_that_takes_no_replies() {
    let mut daemon = Daemon::start(&[]);
    let mut deaf = daemon.raw();
    deaf.send(&frame(0x05, &[1]).repeat(2000));
    crate::support::wait_until("replies pile up", || {
        daemon.number("/connections/buffered_bytes") > 0
    });
    assert_eq!(daemon.end_with(Signal::SIGTERM).code(), Some(0));
}

#[test]
fn even_the_fullest_log_holds_no_key_or_value() {
    let mut daemon = Daemon::start(&["--log-level", "trace", "--max-memory", "1MiB"]);
    let cache = daemon.socket_client();
    let _events = cache.subscribe("t:secret:secret").unwrap();
    cache.set("secret:secret:secret", "secret", Format::Raw).unwrap();
    cache.get("secret:secret:secret").unwrap();
    cache.set("secret", "secret", Format::Raw).unwrap_err();
    cache.set("secret:secret:2", "secret".repeat(400_000), Format::Raw).unwrap_err();
    assert_eq!(daemon.raw().call(&frame(0x01, b"\x01\x00secret")).0, 0x10);
    assert_eq!(daemon.raw().call(b"secret").0, 0x12);
    daemon.end_with(Signal::SIGTERM);
    let log = daemon.log();
    assert!(log.contains("DEBUG") && log.contains("stopping") && !log.contains("secret"), "{log}");
}
