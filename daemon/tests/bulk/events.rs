//! What subscribers hear of an import.

use std::io::Write;
use std::process::Stdio;

use localcached_client::{Event, Format, Subscription};

use crate::common::{Ended, command, import, rows, text};
use crate::support::{Daemon, PATIENCE};

/// The keys, and `lagged`, up to a write that is made now.
fn heard(daemon: &Daemon, subscription: &mut Subscription) -> Vec<String> {
    daemon.client().region("shop").unwrap().set("end", "", Format::Raw).unwrap();
    let next = || match subscription.recv_timeout(PATIENCE).unwrap().unwrap() {
        Event::TableChanged(change) => {
            Some(String::from_utf8(change.key).unwrap()).filter(|key| key != "end")
        }
        other => Some(format!("{other:?}").to_lowercase()),
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn subscribers_get_the_lagged_notice_unless_events_are_asked_for() {
    let daemon = Daemon::start(&[]);
    let mut subscription = daemon.client().subscribe("r:shop").unwrap();
    let mut hear = |flags| {
        assert_eq!(import(&daemon, rows(3), &format!("--key-field id {flags}")).code, 0);
        heard(&daemon, &mut subscription)
    };
    assert_eq!(hear("--region shop"), ["lagged"]);
    assert_eq!(hear("--region shop --events"), ["0", "1", "2"]);
    assert_eq!(hear("--region shop --dry-run"), [""; 0]);
    assert_eq!(hear("--region other"), [""; 0]);
}

#[test]
fn the_notice_does_not_wait_for_the_end_of_a_slow_import() {
    let daemon = Daemon::start(&[]);
    let mut subscription = daemon.client().subscribe("r:shop").unwrap();
    let mut child = command(&daemon, "import - --key-field id --region shop")
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.as_mut().unwrap().write_all(rows(20_000).as_bytes()).unwrap();
    assert_eq!(subscription.recv_timeout(PATIENCE).unwrap(), Some(Event::Lagged));
    assert!(text(&daemon, "shop", "0").is_some());
    assert_eq!(Ended::of(child).code, 0);
}
