//! Values that are borrowed from the arena.

use localcached_client::Value;

use crate::common::*;
use crate::support::{Daemon, wait_until};

#[test]
fn beyond_63_borrowed_values_a_thread_gets_copies() {
    let daemon = Daemon::start(&[]);
    let (cache, keys) = (daemon.client(), keys("a:b", 200));
    keys.iter().for_each(|key| write(&cache, key, key.repeat(100)));
    let mut values: Vec<Value> = keys.iter().map(|key| cache.get(key).unwrap().unwrap()).collect();
    fill(&cache, &keys, b"replaced");
    for (at, value) in values.iter().enumerate() {
        assert_eq!((&**value, value.is_borrowed()), (keys[at].repeat(100).as_bytes(), at < 63));
    }
    values.swap_remove(0);
    assert!(cache.get(&keys[0]).unwrap().unwrap().is_borrowed());
    assert_eq!(daemon.number("/reads/socket_hits"), 0);
}

#[test]
fn a_value_outlives_its_thread_and_its_client_and_is_let_go_elsewhere() {
    let daemon = Daemon::start(&[]);
    let (cache, writer) = (daemon.client(), daemon.socket_client());
    write(&writer, KEY, "first");
    let value = std::thread::spawn(move || cache.get(KEY).unwrap().unwrap()).join().unwrap();
    fill(&writer, &vec![KEY.to_owned(); 20_000], b"later");
    assert_eq!((&*value, value.is_borrowed()), (&b"first"[..], true));
    assert_eq!(daemon.number("/readers/pins"), 1);
    std::thread::spawn(move || drop(value)).join().unwrap();
    wait_until("the reader is gone", || daemon.number("/readers/attached") == 0);
}
