//! Expiry and eviction, as a client sees them.

use std::time::Duration;

use crate::common::*;
use crate::support::{Daemon, wait_until};

#[test]
fn expiry_frees_memory_though_nobody_asks_for_the_keys() {
    let daemon = Daemon::start(&[]);
    let (cache, keys) = (daemon.client(), keys("a:b", 200));
    fill(&cache, &keys, &vec![1; 100_000]);
    assert!(daemon.number("/memory/resident_bytes") > 20_000_000);
    keys.iter()
        .for_each(|key| assert!(cache.set_ttl(key, Some(Duration::from_millis(20))).unwrap()));
    wait_until("all expire", || daemon.number("/removals/expired") == 200);
    wait_until("the memory is given back", || daemon.number("/memory/resident_bytes") < 5_000_000);
    assert_eq!(cache.stats().unwrap().keys, 0);
}

#[test]
fn writes_beyond_max_memory_evict_older_entries() {
    let daemon = Daemon::start(&["--max-memory", "4MiB"]);
    let (cache, keys) = (daemon.client(), keys("a:b", 20_000));
    for some in keys.chunks(500) {
        fill(&cache, some, &[1; 1000]);
        assert!(cache.get(some.last().unwrap()).unwrap().is_some());
        assert!(cache.stats().unwrap().memory_bytes <= 4 << 20);
    }
    let stats = cache.stats().unwrap();
    assert!(stats.keys > 2000, "{stats:?}");
    assert_eq!(stats.keys + daemon.number("/removals/evicted_for_memory"), 20_000);
}

#[test]
fn writes_beyond_max_keys_evict_but_overwrites_do_not() {
    let daemon = Daemon::start(&["--max-keys", "100"]);
    let (cache, keys) = (daemon.client(), keys("a:b", 1000));
    fill(&cache, &keys, b"1");
    let kept: Vec<_> = keys.into_iter().filter(|key| read(&cache, key).is_some()).collect();
    fill(&cache, &kept, b"2");
    assert_eq!((kept.len(), daemon.number("/removals/evicted_for_keys")), (100, 900));
}
