//! What a client makes of the header's flags, and of items from a later daemon.

use std::mem::discriminant;

use localcached_shm_layout::header::{flag, word};
use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::sync::load;
use localcached_store::{Config, Region, Time};

use crate::support::{Cache, Client, MIB, config, name};

const PRESENT: usize = 0;
const ABSENT: usize = 1;

fn with_one_entry(config: Config) -> (Cache, Client) {
    let mut cache = Cache::with(config);
    cache.put(PRESENT, b"value").unwrap();
    let client = cache.attach();
    (cache, client)
}

/// What a present and an absent key read as. A hit tells whether it is stale.
fn staleness(client: &Client) -> [Lookup<bool>; 2] {
    [PRESENT, ABSENT].map(|number| {
        let facts = client.arena().facts(&client.key(Region::DEFAULT, &name(number)), None);
        let stale = facts.map(|facts| facts.is_stale());
        assert_eq!(discriminant(&client.value(number).map(|_| false)), discriminant(&stale));
        stale
    })
}

#[test]
fn a_miss_is_not_final_in_a_tiered_arena() {
    let (mut cache, client) = with_one_entry(Config { tiered: true, ..config(MIB) });
    assert_eq!(staleness(&client), [Lookup::Hit(false), Lookup::NotInMemory]);
    cache.put_in(Region::DEFAULT, ABSENT, b"expired", Some(Time::from_micros(1))).unwrap();
    assert_eq!(client.value(ABSENT), Lookup::NotInMemory);
}

#[test]
fn nothing_is_served_past_the_freshness_deadline() {
    let (cache, client) = with_one_entry(config(MIB));
    cache.set_word(word::FLAGS, flag::FRESHNESS_BOUND);
    cache.set_word(word::FRESH_UNTIL, cache.now.micros());
    assert_eq!(staleness(&client), [Lookup::Hit(false), Lookup::Miss]);
    cache.set_word(word::FRESH_UNTIL, 0);
    assert_eq!(staleness(&client), [Lookup::AskDaemon, Lookup::AskDaemon]);
}

#[test]
fn values_served_past_the_freshness_deadline_are_marked_stale() {
    let (cache, client) = with_one_entry(config(MIB));
    cache.set_word(word::FLAGS, flag::TIERED | flag::FRESHNESS_BOUND | flag::SERVE_STALE);
    assert_eq!(staleness(&client), [Lookup::Hit(true), Lookup::NotInMemory]);
    cache.set_word(word::FRESH_UNTIL, cache.now.micros());
    assert_eq!(staleness(&client), [Lookup::Hit(false), Lookup::NotInMemory]);
    cache.set_word(word::FRESH_UNTIL, 0);
    cache.set_word(word::FLAGS, flag::SERVE_STALE);
    assert_eq!(staleness(&client), [Lookup::Hit(false), Lookup::Miss]);
}

#[test]
fn an_unknown_flag_sends_every_read_to_the_daemon() {
    let (cache, client) = with_one_entry(config(MIB));
    for bit in flag::SERVE_STALE.ilog2() + 1..64 {
        cache.set_word(word::FLAGS, 1 << bit);
        assert_eq!(staleness(&client), [Lookup::AskDaemon, Lookup::AskDaemon], "bit {bit}");
    }
}

#[test]
fn an_unknown_item_kind_or_format_sends_its_read_to_the_daemon() {
    let (cache, client) = with_one_entry(config(MIB));
    let words = client.arena.words();
    let key_start = u64::from_le_bytes(*name(PRESENT).first_chunk().unwrap());
    let key_at = words.iter().position(|word| load(word) == key_start).unwrap();
    let (marks, shape) = (key_at - 2, key_at - 1);
    let kinds = (56..64).map(|bit| (marks, 1 << bit));
    for (index, bits) in kinds.chain((3..16).map(|format| (shape, format << 60))) {
        let original = load(&words[index]);
        cache.set_word(index, original | bits);
        assert_eq!(staleness(&client), [Lookup::AskDaemon, Lookup::Miss], "{bits:#x}");
        cache.set_word(index, original);
    }
}

#[test]
fn hits_and_misses_alike_report_a_dead_daemon() {
    const FUTEX_OWNER_DIED: u64 = 1 << 30;
    let (cache, client) = with_one_entry(config(MIB));
    cache.set_word(word::LIVENESS, FUTEX_OWNER_DIED);
    assert_eq!(staleness(&client), [Lookup::Closed, Lookup::Closed]);
}

#[test]
fn another_magic_number_or_layout_version_is_not_read() {
    for index in [word::MAGIC, word::LAYOUT_VERSION] {
        let (cache, client) = with_one_entry(config(MIB));
        cache.set_word(index, 2);
        assert!(client.arena().hasher().is_none());
    }
}
