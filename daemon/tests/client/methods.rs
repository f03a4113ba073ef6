//! Each method of the blocking client, through the arena and through the socket.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use localcached_client::{Client, Cursor, DelOptions, ErrorKind, Format, Revalidated, SetOptions};
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use crate::common::*;
use crate::support::{Daemon, wait_until};

#[test]
fn a_value_comes_back_with_its_format_and_version() {
    both_ways(&[], |cache| {
        let mut buffer = b"left over".to_vec();
        for format in [Format::Raw, Format::Json, Format::MessagePack] {
            let version = cache.set_with(b"a:b:\xff", b"\0v", format, SetOptions::new()).unwrap();
            let value = cache.get(b"a:b:\xff").unwrap().unwrap();
            assert_eq!((&*value, value.format(), value.version()), (&b"\0v"[..], format, version));
            assert_eq!((value.deadline(), value.is_stale()), (None, false));
            let metadata = cache.get_into(b"a:b:\xff", &mut buffer).unwrap().unwrap();
            assert_eq!(
                (&*buffer, metadata.format(), metadata.version()),
                (&*value, format, version)
            );
        }
        assert!(cache.get_into(KEY, &mut buffer).unwrap().is_none() && buffer.is_empty());
        write(cache, KEY, "");
        assert_eq!(read(cache, KEY).unwrap(), "");
    });
}

#[test]
fn a_key_that_could_not_be_stored_reads_as_a_miss() {
    both_ways(&[], |cache| {
        write(cache, KEY, "1");
        for key in [String::new(), "loose".into(), "k".repeat(70_000)] {
            assert_eq!(read(cache, &key), None);
            let values = cache.get_many(&[&*key, KEY]).unwrap();
            assert_eq!([values[0].as_deref(), values[1].as_deref()], [None, Some(&b"1"[..])]);
        }
    });
}

#[test]
fn a_key_too_long_to_ask_the_daemon_about_is_an_error_and_not_a_miss() {
    let daemon = Daemon::start(&["--max-frame", "1024"]);
    assert_eq!(kind(daemon.socket_client().get("k".repeat(2000))), ErrorKind::TooLarge);
}

#[test]
fn refusals_have_their_kind_and_are_known_not_to_have_applied() {
    both_ways(&["--max-memory", "1MiB", "--max-frame", "4MiB"], |cache| {
        write(cache, KEY, "old");
        for (result, expected) in [
            (cache.set("loose", "1", Format::Raw), ErrorKind::InvalidKey),
            (cache.del("loose").map(drop), ErrorKind::InvalidKey),
            (cache.set(KEY, "", Format::Json), ErrorKind::InvalidInput),
            (cache.set(KEY, vec![0; 2 << 20], Format::Raw), ErrorKind::TooLarge),
            (cache.set(KEY, vec![0; 5 << 20], Format::Raw), ErrorKind::TooLarge),
            (cache.set(KEY.repeat(14_000), "1", Format::Raw), ErrorKind::TooLarge),
            (cache.increment(KEY, 1, SetOptions::new()).map(drop), ErrorKind::NotANumber),
            (cache.subscribe("nonsense").map(drop), ErrorKind::InvalidInput),
        ] {
            let error = result.unwrap_err();
            assert_eq!((error.kind(), error.may_have_applied()), (expected, false), "{error}");
        }
        assert_eq!(read(cache, KEY).unwrap(), "old");
    });
}

#[test]
fn peek_looks_only_in_the_arena() {
    let daemon = Daemon::start(&[]);
    let cache = daemon.client();
    assert!(cache.peek(KEY).unwrap().is_none());
    write(&cache, KEY, "1");
    assert!(cache.peek(KEY).unwrap().unwrap().is_borrowed());
    assert_eq!(kind(daemon.socket_client().peek(KEY)), ErrorKind::NoArena);
    assert_eq!(daemon.number("/reads/socket_hits") + daemon.number("/reads/socket_misses"), 0);
}

#[test]
fn get_many_answers_each_key_in_order() {
    both_ways(&[], |cache| {
        let keys = keys("a:b", 5000);
        let entries: Vec<_> = keys.iter().step_by(3).map(|key| (key, key)).collect();
        cache.set_many(&entries, Format::Raw, SetOptions::new()).unwrap();
        let values = cache.get_many(&keys).unwrap();
        assert_eq!(values.len(), keys.len());
        for (at, value) in values.iter().enumerate() {
            assert_eq!(value.as_deref(), (at % 3 == 0).then(|| keys[at].as_bytes()));
        }
        assert!(cache.get_many::<&str>(&[]).unwrap().is_empty());
    });
}

#[test]
fn conditional_reads_and_writes_go_by_the_version() {
    both_ways(&[], |cache| {
        let options = SetOptions::new();
        let first = cache.set_if_absent(KEY, "1", Format::Raw, options).unwrap().unwrap();
        assert_eq!(cache.set_if_absent(KEY, "2", Format::Raw, options).unwrap(), None);
        assert!(matches!(cache.get_if_changed(KEY, first).unwrap(), Revalidated::Unchanged));

        let swap = |expected, value| {
            cache.compare_and_swap(KEY, expected, value, Format::Raw, options).unwrap()
        };
        let second = swap(first, "3").unwrap();
        assert_eq!(swap(first, "4"), None);
        let changed = cache.get_if_changed(KEY, first).unwrap();
        assert!(matches!(changed, Revalidated::Changed(value) if *value == *b"3"));

        assert_eq!([cache.del(KEY).unwrap(), cache.del(KEY).unwrap()], [true, false]);
        assert!(matches!(cache.get_if_changed(KEY, second).unwrap(), Revalidated::Missing));
        assert_eq!(swap(second, "5"), None);
    });
}

#[test]
fn threads_that_share_a_client_lose_no_update() {
    both_ways(&[], |cache| {
        write(cache, KEY, "");
        let append = || {
            let old = cache.get(KEY).unwrap().unwrap();
            let new = [&old, &b"x"[..]].concat();
            cache.compare_and_swap(KEY, old.version(), new, Format::Raw, SetOptions::new()).unwrap()
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for _ in 0..50 {
                        while append().is_none() {}
                        cache.increment("a:b:count", 2, SetOptions::new()).unwrap();
                    }
                });
            }
        });
        assert_eq!(read(cache, KEY).unwrap().len(), 200);
        assert_eq!(read(cache, "a:b:count").unwrap(), "400");
    });
}

#[test]
fn a_deadline_is_set_kept_by_an_increment_cleared_and_honoured() {
    both_ways(&[], |cache| {
        let deadline = || cache.get(KEY).unwrap().unwrap().deadline();
        assert!(!cache.set_ttl(KEY, Some(HOUR)).unwrap());
        assert_eq!(cache.increment(KEY, 5, SetOptions::new().ttl(HOUR)).unwrap(), 5);
        assert_eq!(cache.increment(KEY, -7, SetOptions::new()).unwrap(), -2);
        assert!((deadline().unwrap() - Instant::now()).abs_diff(HOUR) < HOUR / 10);

        let version = cache.get(KEY).unwrap().unwrap().version();
        assert!(cache.set_ttl(KEY, Some(Duration::MAX)).unwrap());
        assert!(deadline().unwrap() > Instant::now() + 1000 * HOUR);
        assert!(cache.set_ttl(KEY, None).unwrap());
        assert_eq!((deadline(), cache.get(KEY).unwrap().unwrap().version()), (None, version));
        assert!(cache.set_ttl(KEY, Some(Duration::ZERO)).unwrap());
        wait_until("it expires", || read(cache, KEY).is_none());
    });
}

#[test]
fn deletes_count_the_keys_that_were_there() {
    both_ways(&[], |cache| {
        let (first, second, options) = (keys("a:b", 6000), keys("a:c", 10), DelOptions::new());
        fill(cache, &[&first[..], &second].concat(), b"1");
        assert!(cache.del_with(&first[0], options.quiet()).unwrap());
        assert_eq!(cache.del_many(&first[..2000], options).unwrap(), 1999);
        assert_eq!(cache.del_many::<&str>(&[], options).unwrap(), 0);
        assert_eq!(cache.del_prefix("a:b:", options).unwrap(), 4000);
        let stats = cache.stats().unwrap();
        assert_eq!((stats.keys, stats.events_published), (10, 6010 + 5999));
        cache.flush().unwrap();
        assert_eq!((read(cache, &second[0]), cache.stats().unwrap().keys), (None, 0));
        assert!(cache.stats_json().unwrap().contains(r#""keys":0"#));
    });
}

#[test]
fn set_many_fits_the_frame_limit_and_tells_when_it_stopped_part_way() {
    both_ways(&["--max-frame", "256"], |cache| {
        let mut entries: Vec<_> = keys("a:b", 100).into_iter().map(|key| (key, "value")).collect();
        cache.set_many(&entries, Format::Raw, SetOptions::new()).unwrap();
        assert_eq!(cache.stats().unwrap().keys, 100);
        for (bad, may_have_applied) in [(99, true), (1, false)] {
            entries[bad].0 = "loose".into();
            let error = cache.set_many(&entries, Format::Raw, SetOptions::new()).unwrap_err();
            assert_eq!(
                (error.kind(), error.may_have_applied()),
                (ErrorKind::InvalidKey, may_have_applied)
            );
        }
    });
}

#[test]
fn values_of_every_size_up_to_the_frame_limit_come_back_whole() {
    // What a PUT of this key takes besides its value.
    const LONGEST: usize = (8 << 20) - 23;
    let bytes: Vec<u8> = (0..=LONGEST).map(|at| (at % 251) as u8).collect();
    both_ways(&[], |cache| {
        let around_powers =
            (7..23).flat_map(|power| [(1 << power) - 1, 1 << power, (1 << power) + 1]);
        let mut buffer = Vec::new();
        for len in (1..100).chain(around_powers).chain([LONGEST]) {
            let value = &bytes[bytes.len() - len..];
            write(cache, KEY, value);
            assert!(*cache.get(KEY).unwrap().unwrap() == *value, "{len}");
            assert!(
                cache.get_into(KEY, &mut buffer).unwrap().is_some() && buffer == value,
                "{len}"
            );
        }
        assert_eq!(kind(cache.set(KEY, &bytes, Format::Raw)), ErrorKind::TooLarge);
    });
}

#[test]
fn a_scan_gives_each_lasting_key_once_while_the_table_grows_and_shrinks() {
    let daemon = Daemon::start(&[]);
    let (cache, lasting, passing) =
        (daemon.client(), keys("a:lasting", 5000), keys("a:passing", 60_000));
    fill(&cache, &lasting, b"1");
    let (mut seen, mut next, mut pages) = (BTreeMap::new(), Some(Cursor::START), 0);
    while let Some(cursor) = next {
        let page = cache.scan("a:lasting:", cursor).unwrap();
        page.keys.into_iter().for_each(|key| *seen.entry(key).or_insert(0) += 1);
        (next, pages) = (page.next, pages + 1);
        let slots = daemon.number("/index/slots");
        if pages == 1 {
            fill(&cache, &passing, b"1");
            assert!(daemon.number("/index/slots") > slots);
        } else if pages == 5 {
            cache.del_many(&passing, DelOptions::new()).unwrap();
            wait_until("the table shrinks", || daemon.number("/index/slots") < slots);
        }
    }
    assert!(pages > 5);
    assert!(seen == lasting.into_iter().map(|key| (key.into_bytes(), 1)).collect());
}

#[test]
fn typed_values_come_back_only_in_their_own_format() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Invoice {
        total: u32,
    }
    both_ways(&[], |cache| {
        let invoice = Invoice { total: 42 };
        assert_eq!(cache.get_json::<Invoice>(KEY).unwrap(), None);
        cache.set_json(KEY, &invoice, SetOptions::new()).unwrap();
        assert_eq!(read(cache, KEY).unwrap(), r#"{"total":42}"#);
        assert_eq!(cache.get_json(KEY).unwrap().as_ref(), Some(&invoice));
        assert_eq!(kind(cache.get_json::<String>(KEY)), ErrorKind::Serialization);
        assert_eq!(kind(cache.get_msgpack::<u8>(KEY)), ErrorKind::UnsupportedFormat);

        cache.set_msgpack(KEY, &invoice, SetOptions::new()).unwrap();
        assert_eq!(*cache.get(KEY).unwrap().unwrap(), *b"\x81\xa5total\x2a");
        assert_eq!(cache.get_msgpack(KEY).unwrap(), Some(invoice));
        assert_eq!(kind(cache.get_json::<Invoice>(KEY)), ErrorKind::UnsupportedFormat);
        write(cache, KEY, "7");
        assert_eq!(cache.get_json(KEY).unwrap(), Some(7));
    });
}

#[test]
fn a_call_that_timed_out_leaves_no_reply_for_the_next() {
    let daemon = Daemon::start(&[]);
    let options = daemon.options().shared_memory(false).timeout(Duration::from_millis(100));
    let cache = patiently(|| Client::connect_with(&options));
    stop(daemon.pid());
    let start = Instant::now();
    let error = cache.increment(KEY, 1, SetOptions::new()).unwrap_err();
    assert!(start.elapsed() >= Duration::from_millis(100));
    assert_eq!((error.kind(), error.may_have_applied()), (ErrorKind::Timeout, true));
    let error = cache.increment(KEY, 1, SetOptions::new()).unwrap_err();
    assert_eq!((error.kind(), error.may_have_applied()), (ErrorKind::Timeout, false));

    daemon.signal(Signal::SIGCONT);
    assert!(patiently(|| cache.get("a:b:other")).is_none());
    wait_until("the first applies, once", || patiently(|| cache.get(KEY)).as_deref() == Some(b"1"));
}

#[test]
fn an_absent_daemon_is_an_error_of_its_own_kind_that_names_the_socket() {
    let folder = tempfile::tempdir().unwrap();
    let error = Client::connect(folder.path().join("nobody")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("nobody"), "{error}");
}

#[test]
fn versions_keep_rising_across_deletes_flushes_and_restarts() {
    let mut daemon = Daemon::start(&[]);
    let mut versions = Vec::new();
    for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGTERM] {
        let cache = daemon.client();
        let mut store =
            || versions.push(cache.set_with(KEY, "1", Format::Raw, SetOptions::new()).unwrap());
        store();
        cache.del(KEY).unwrap();
        store();
        cache.flush().unwrap();
        store();
        daemon.end_with(signal);
        daemon.launch();
    }
    assert!(versions.is_sorted_by(|earlier, later| earlier < later), "{versions:?}");
}
