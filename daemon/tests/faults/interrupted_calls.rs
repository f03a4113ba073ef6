//! Calls that time out, are cancelled or lose their connection.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use localcached_client::{AsyncClient, Client, ErrorKind, SetOptions};
use nix::sys::signal::Signal::SIGCONT;

use crate::procfs::freeze;
use crate::support::{Daemon, Raw, frame, wait_until};
use crate::values::{KEY, runtime, set};

const SHORT: Duration = Duration::from_millis(200);
const INCREMENT: u8 = 0x44;

/// On a loaded machine even a running daemon can miss a short timeout.
fn despite_timeouts<T>(mut call: impl FnMut() -> localcached_client::Result<T>) -> T {
    let mut answer = None;
    wait_until("the call is answered in time", || {
        answer = call().inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Timeout)).ok();
        answer.is_some()
    });
    answer.unwrap()
}

fn impatient_client(daemon: &Daemon) -> Client {
    despite_timeouts(|| Client::connect_with(&daemon.options().shared_memory(false).timeout(SHORT)))
}

fn daemon_with_two_keys() -> Daemon {
    let daemon = Daemon::start(&[]);
    set(&daemon.socket_client(), "a:b:first", "first");
    set(&daemon.socket_client(), "a:b:second", "second");
    daemon
}

#[test]
fn a_call_that_timed_out_leaves_no_reply_for_the_next() {
    let daemon = daemon_with_two_keys();
    let cache = impatient_client(&daemon);
    freeze(daemon.pid());
    assert_eq!(cache.get("a:b:first").unwrap_err().kind(), ErrorKind::Timeout);
    daemon.signal(SIGCONT);
    wait_until("the late reply is sent", || daemon.number("/reads/socket_hits") == 1);
    assert_eq!(&*despite_timeouts(|| cache.get("a:b:second")).unwrap(), b"second");
}

#[test]
fn cancelled_calls_leave_no_reply_and_keep_no_turn() {
    let daemon = daemon_with_two_keys();
    runtime().block_on(async {
        let options = daemon.options().shared_memory(false);
        let cache = AsyncClient::connect_with(&options).await.unwrap();
        freeze(daemon.pid());
        // More than the calls that a client has on the socket at once.
        for _ in 0..40 {
            let call = tokio::time::timeout(Duration::from_millis(1), cache.get("a:b:first"));
            assert!(call.await.is_err());
        }
        daemon.signal(SIGCONT);
        wait_until("the late reply is sent", || daemon.number("/reads/socket_hits") == 1);
        assert_eq!(&*cache.get("a:b:second").await.unwrap().unwrap(), b"second");
    });
}

#[test]
fn a_write_that_timed_out_says_it_may_apply_and_applies_once() {
    let daemon = Daemon::start(&[]);
    let (cache, observer) = (impatient_client(&daemon), daemon.client());
    freeze(daemon.pid());
    let error = cache.increment(KEY, 1, SetOptions::new()).unwrap_err();
    assert_eq!((error.kind(), error.may_have_applied()), (ErrorKind::Timeout, true));
    // This one needs a new connection, and so is never sent.
    let error = cache.increment(KEY, 10, SetOptions::new()).unwrap_err();
    assert_eq!((error.kind(), error.may_have_applied()), (ErrorKind::Timeout, false));

    daemon.signal(SIGCONT);
    wait_until("the write is applied", || observer.get(KEY).unwrap().is_some());
    wait_until("both connections are gone", || daemon.number("/connections/open") == 2);
    assert_eq!(&*observer.get(KEY).unwrap().unwrap(), b"1");
}

/// Passes requests and replies on, but hangs up instead of passing on the reply to an increment.
fn relay(mut client: UnixStream, mut daemon: Raw) {
    let mut length = [0; 4];
    while client.read_exact(&mut length).is_ok() {
        let mut request = vec![0; u32::from_le_bytes(length) as usize];
        client.read_exact(&mut request).unwrap();
        let (status, payload) = daemon.call(&frame(request[0], &request[1..]));
        if request[0] == INCREMENT {
            return;
        }
        client.write_all(&frame(status, &payload)).unwrap();
    }
}

#[test]
fn a_write_whose_reply_was_lost_says_it_may_have_applied_and_is_not_repeated() {
    let daemon = Daemon::start(&[]);
    let (socket, path) = (daemon.socket(), daemon.folder.path().join("relay"));
    let listener = UnixListener::bind(&path).unwrap();
    thread::spawn(move || {
        // The second connection would carry a repeat, if there were one.
        for client in listener.incoming().take(2) {
            relay(client.unwrap(), Raw::new(UnixStream::connect(&socket).unwrap()));
        }
    });
    let cache = Client::connect_with(&daemon.options().socket(path).shared_memory(false)).unwrap();
    let error = cache.increment(KEY, 1, SetOptions::new()).unwrap_err();
    assert_eq!((error.kind(), error.may_have_applied()), (ErrorKind::Unavailable, true));
    assert_eq!(&*cache.get(KEY).unwrap().unwrap(), b"1");
}
