//! Subscriptions of the blocking client.

use std::time::Duration;

use localcached_client::{DelOptions, ErrorKind, Event, Format, SetOptions, Subscription};

use crate::common::*;
use crate::support::{Daemon, PATIENCE, wait_until};

fn next(events: &mut Subscription) -> String {
    match events.recv_timeout(PATIENCE).unwrap().unwrap() {
        Event::TableChanged(change) => {
            format!("set {} {}", change.topic, change.key.escape_ascii())
        }
        Event::Invalidate(change) => format!("del {} {}", change.topic, change.key.escape_ascii()),
        other => format!("{other:?}"),
    }
}

#[test]
fn every_kind_of_write_is_told_unless_it_is_quiet_or_changes_no_value() {
    let daemon = Daemon::start(&[]);
    let cache = daemon.client();
    let mut events = cache.subscribe("t:a:*").unwrap();
    let loud = (SetOptions::new(), DelOptions::new());
    for (set, del) in [(loud.0.quiet(), loud.1.quiet()), loud] {
        let version = cache.set_if_absent("a:b:1", "1", Format::Raw, set).unwrap().unwrap();
        assert_eq!(cache.set_if_absent("a:b:1", "1", Format::Raw, set).unwrap(), None);
        cache.compare_and_swap("a:b:1", version, "2", Format::Raw, set).unwrap();
        cache.set_ttl("a:b:1", Some(HOUR)).unwrap();
        cache.increment("a:b:2", 1, set).unwrap();
        cache.set_many(&[(b"a:c:\xff", "1")], Format::Raw, set).unwrap();
        cache.del_with("a:b:1", del).unwrap();
        cache.del_many(&["a:b:1", "a:b:2"], del).unwrap();
        cache.del_prefix("a:c:", del).unwrap();
    }
    let expected = [
        "set t:a:b a:b:1",
        "set t:a:b a:b:1",
        "set t:a:b a:b:2",
        r"set t:a:c a:c:\xff",
        "del t:a:b a:b:1",
        "del t:a:b a:b:2",
        r"del t:a:c a:c:\xff",
    ];
    assert_eq!(expected.map(|_| next(&mut events)), expected);
    cache.flush().unwrap();
    assert_eq!(events.recv().unwrap(), Event::Lagged);
    assert_eq!(events.recv_timeout(Duration::ZERO).unwrap(), None);
}

#[test]
fn topics_are_added_and_removed_without_losing_an_event() {
    let daemon = Daemon::start(&[]);
    let cache = daemon.client();
    let mut events = cache.subscribe("t:a:b").unwrap();
    write(&cache, "a:b:1", "1");
    assert_eq!(kind(events.subscribe("nonsense")), ErrorKind::InvalidInput);
    events.subscribe("t:x:y").unwrap();
    events.unsubscribe("t:a:b").unwrap();
    write(&cache, "a:b:2", "1");
    write(&cache, "x:y:3", "1");
    assert_eq!([next(&mut events), next(&mut events)], ["set t:a:b a:b:1", "set t:x:y x:y:3"]);
    assert_eq!(events.recv_timeout(Duration::from_millis(10)).unwrap(), None);
    drop(events);
    wait_until("the topic is freed", || cache.stats().unwrap().topics == 0);
}

#[test]
fn a_backlog_from_before_unsubscribing_is_still_delivered() {
    let daemon = Daemon::start(&[]);
    let (cache, keys) = (daemon.client(), keys("a:b", 30_000));
    let mut events = cache.subscribe("t:a:b").unwrap();
    fill(&cache, &keys, b"1");
    events.unsubscribe("t:a:b").unwrap();
    let delivered = std::iter::from_fn(|| events.recv_timeout(Duration::ZERO).unwrap());
    assert_eq!(
        delivered.filter(|event| matches!(event, Event::TableChanged(_))).count(),
        keys.len()
    );
}
