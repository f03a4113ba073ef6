//! A thread remembers the client that it read through last, and must never take another for it.

use localcached_client::{Client, Format};

use crate::common::{read, write};
use crate::support::Daemon;

/// Of a length whose reads are inlined.
const KEY: &str = "service:table:some-key";

/// Reads twice in each way, since the second read is the one that goes by what is remembered.
#[track_caller]
fn assert_reads(cache: &Client, expected: &str) {
    let mut buffer = Vec::with_capacity(64);
    for _ in 0..2 {
        assert_eq!(read(cache, KEY).as_deref(), Some(expected));
        cache.get_into(KEY, &mut buffer).unwrap();
        assert_eq!(buffer, expected.as_bytes());
    }
}

#[test]
fn clients_of_two_daemons_and_two_regions_each_read_their_own() {
    let daemons = [Daemon::start(&[]), Daemon::start(&[])];
    let connect = |at: usize| {
        let cache = daemons[at % 2].client();
        if at < 2 { cache } else { cache.region("named").unwrap() }
    };
    let mut caches = Vec::from_iter((0..4).map(connect));
    caches[2] = caches[0].region("named").unwrap();
    caches.iter().enumerate().for_each(|(at, cache)| write(cache, KEY, at.to_string()));
    for at in [0, 2, 0, 1, 3, 1, 0] {
        assert_reads(&caches[at], &at.to_string());
    }
    // A new client is likely to get the address of the one that was just dropped.
    drop(caches);
    for at in [1, 0, 1, 2, 3] {
        assert_reads(&connect(at), &at.to_string());
    }
}

#[test]
fn keys_of_every_length_are_told_apart_by_each_byte() {
    let daemon = Daemon::start(&["--keys", "any"]);
    let cache = daemon.client();
    let key = |len, marked| Vec::from_iter((0..len).map(|at| b'a' + u8::from(at == marked)));
    let all = || (1..70).flat_map(|len| (0..=len).map(move |marked| key(len, marked)));
    let entries = Vec::from_iter(all().step_by(2).map(|key| (key.clone(), key)));
    cache.set_many(&entries, Format::Raw, Default::default()).unwrap();
    for (at, key) in all().enumerate() {
        assert_eq!(cache.get(&key).unwrap().as_deref(), (at % 2 == 0).then_some(&key[..]));
    }
    assert_eq!(daemon.number("/reads/socket_hits"), 0);
}
