//! The log of keys that expire or are evicted.

use std::collections::BTreeSet;
use std::time::Duration;

use localcached_store::{Entry, Format, MAX_REMOVAL_LOG_BYTES, Region, RemovalCause};

use crate::support::{Cache, KIB, MIB, name};

fn take(cache: &mut Cache) -> Vec<(Region, Vec<u8>, RemovalCause)> {
    let log = cache.store.take_removals().unwrap_or_default();
    assert_eq!(log.dropped(), 0);
    log.iter().map(|(region, key, cause)| (region, key.to_vec(), cause)).collect()
}

#[test]
fn an_expired_key_is_logged_once_however_it_goes_and_no_other_is() {
    let mut cache = Cache::new(MIB);
    let [kept, purged] = [1, 2].map(Region::from_bits);
    cache.open("kept", kept).unwrap();
    cache.open("purged", purged).unwrap();
    cache.store.log_removals(true);
    let soon = Some(cache.now.after(Duration::from_secs(1)));
    for (region, number) in [(Region::DEFAULT, 0), (Region::DEFAULT, 1), (kept, 2), (purged, 3)] {
        cache.put_in(region, number, b"value", soon).unwrap();
    }
    cache.fill([4, 4], 8);
    cache.remove(4);
    let floor = cache.next_version();
    cache.store.purge(purged, floor);
    assert!(cache.store.take_removals().is_none());

    cache.pass(Duration::from_secs(1));
    cache.fill([0], 8);
    cache.remove(1);
    cache.rest();
    let expired = [(Region::DEFAULT, 0), (Region::DEFAULT, 1), (kept, 2)];
    assert_eq!(take(&mut cache), expired.map(|it| (it.0, name(it.1), RemovalCause::Expired)));
    assert!(cache.store.take_removals().is_none());
}

#[test]
fn each_evicted_key_is_logged_while_the_log_is_on() {
    let mut cache = Cache::new(MIB);
    cache.fill(0..2000, 900);
    assert!(cache.store.take_removals().is_none());
    let held = Vec::from_iter((0..2000).filter(|&number| cache.peek(number).is_some()));

    cache.store.log_removals(true);
    cache.fill(2000..3000, 900);
    cache.store.set_limit(MIB / 2);
    cache.rest();
    let gone = held.into_iter().chain(2000..3000).filter(|&number| cache.peek(number).is_none());
    let (gone, log) = (BTreeSet::from_iter(gone.map(name)), take(&mut cache));
    assert!(log.len() == gone.len() && log.iter().all(|it| it.2 == RemovalCause::Evicted));
    assert_eq!(BTreeSet::from_iter(log.into_iter().map(|it| it.1)), gone);

    cache.store.log_removals(false);
    cache.fill(3000..4000, 900);
    assert!(cache.store.take_removals().is_none());
}

#[test]
fn a_full_log_counts_what_it_drops() {
    let mut cache = Cache::new(MIB);
    cache.store.log_removals(true);
    for number in 0..200 {
        let (key, version) = (vec![number; 60 * KIB], cache.next_version());
        let entry = Entry { value: &[][..], format: Format::Raw, deadline: None, version };
        cache.store.put(&cache.key(&key), entry, cache.now).unwrap();
    }
    let log = cache.store.take_removals().unwrap();
    assert_eq!(log.iter().count(), MAX_REMOVAL_LOG_BYTES.div_ceil(60 * KIB));
    assert_eq!(log.iter().count() as u64 + log.dropped(), cache.store.counts().evicted());
}
