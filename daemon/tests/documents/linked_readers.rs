//! Documents written over RESP, as the Rust client sees them.

use localcached_client::{Event, Format};

use crate::refused;
use crate::support::{Daemon, PATIENCE};

#[test]
fn a_document_is_read_from_shared_memory_as_json() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, cache) = (daemon.resp(), daemon.client());
    assert_eq!(resp.say(r#"JSET whole {"total":1.10}"#), "OK");
    assert_eq!(resp.say("SET edited {}"), "OK");
    assert_eq!(resp.say("JSET edited 1.10 $.total"), "OK");
    for key in ["whole", "edited"] {
        let value = cache.get(key).unwrap().unwrap();
        assert!(value.is_borrowed());
        assert_eq!((&*value, value.format()), (&br#"{"total":1.10}"#[..], Format::Json));
    }
}

#[test]
fn a_document_of_the_rust_client_can_be_edited() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, cache) = (daemon.resp(), daemon.client());
    cache.set("a:b:1", "[1,2]", Format::Json).unwrap();
    assert_eq!(resp.say("JSET a:b:1 3 $[-1]"), "OK");
    assert_eq!(cache.get_json::<Vec<u8>>("a:b:1").unwrap(), Some(vec![1, 3]));
}

#[test]
fn a_subscriber_hears_of_each_write_that_is_not_refused() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, cache) = (daemon.resp(), daemon.client());
    let mut events = cache.subscribe("t:shop:order").unwrap();
    assert_eq!(resp.say("JSET shop:order:1 {}"), "OK");
    refused(&mut resp, "JSET shop:order:2 {", "invalid JSON");
    assert_eq!(resp.say("JSET shop:order:3 1 $.total"), "OK");
    for key in ["shop:order:1", "shop:order:3"] {
        match events.recv_timeout(PATIENCE).unwrap() {
            Some(Event::TableChanged(change)) => assert_eq!(change.key, key.as_bytes()),
            other => panic!("{other:?}"),
        }
    }
}
