//! What a program that links the client library sees of a Redis client's write.

use localcached_client::Event;

use crate::support::{Daemon, PATIENCE};

/// `write` must store the value under `shop:item:1`.
#[track_caller]
pub fn assert_reaches_linked_programs(daemon: &Daemon, value: &str, write: impl FnOnce()) {
    let cache = daemon.client();
    let mut events = cache.subscribe("t:shop:item").unwrap();
    write();

    let read = cache.get("shop:item:1").unwrap().expect("the key was written");
    assert_eq!(*read, *value.as_bytes());
    assert!(read.is_borrowed(), "the value is not in shared memory");
    let event = events.recv_timeout(PATIENCE).unwrap();
    assert!(
        matches!(&event, Some(Event::TableChanged(change)) if change.key == b"shop:item:1"),
        "{event:?}"
    );
}
