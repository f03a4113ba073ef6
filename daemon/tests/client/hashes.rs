//! Hashes, through the arena and through the socket.

use std::collections::BTreeMap;

use localcached_client::{AsyncClient, Batch, Client, ErrorKind, Format, SetOptions, Value};
use nix::sys::signal::Signal;

use crate::common::*;
use crate::support::Daemon;

/// Gives each field its own name as its value.
fn fill_hash(cache: &Client, fields: &[String]) {
    for fields in fields.chunks(1024) {
        cache.set_fields(KEY, &Vec::from_iter(fields.iter().map(|field| (field, field)))).unwrap();
    }
}

fn text(value: &Value) -> String {
    String::from_utf8(value.to_vec()).unwrap()
}

#[track_caller]
fn field(cache: &Client, field: impl AsRef<[u8]>) -> Option<String> {
    cache.get_field(KEY, field).unwrap().as_ref().map(text)
}

#[track_caller]
fn whole(cache: &Client) -> Option<BTreeMap<String, String>> {
    let pair = |(field, value)| (String::from_utf8(field).unwrap(), text(&value));
    cache.get_hash(KEY).unwrap().map(|fields| fields.into_iter().map(pair).collect())
}

#[test]
fn fields_are_set_read_and_deleted_in_any_region() {
    both_ways(&[], |cache| {
        for cache in [cache, &cache.region("eu").unwrap()] {
            assert_eq!((field(cache, "a"), whole(cache)), (None, None));
            assert!(matches!(cache.get_fields(KEY, &["a", "b"]).unwrap()[..], [None, None]));
            assert_eq!(cache.set_fields(KEY, &[("a", "1"), ("", ""), ("a", "2")]).unwrap(), 2);
            assert_eq!([field(cache, "a"), field(cache, "b")], [Some("2".into()), None]);
            let values = cache.get_fields(KEY, &["", "b", "a", "a"]).unwrap();
            let values = Vec::from_iter(values.iter().map(Option::as_deref));
            assert_eq!(values, [Some(&b""[..]), None, Some(b"2"), Some(b"2")]);
            assert_eq!(cache.del_fields(KEY, &["a", "b"]).unwrap(), 1);
            assert_eq!(whole(cache).unwrap(), [(String::new(), String::new())].into());
            assert_eq!(cache.del_fields(KEY, &[""]).unwrap(), 1);
            assert_eq!(read(cache, KEY), None);
            cache.set_fields(KEY, &[("a", "left for the next region not to see")]).unwrap();
        }
    });
}

#[test]
fn a_field_has_the_version_and_the_deadline_of_its_hash() {
    both_ways(&[], |cache| {
        cache.set_fields(KEY, &[("a", "1")]).unwrap();
        let first = cache.get_field(KEY, "a").unwrap().unwrap();
        assert!(cache.set_ttl(KEY, Some(HOUR)).unwrap());
        cache.set_fields(KEY, &[("b", "2")]).unwrap();
        let second = cache.get_field(KEY, "a").unwrap().unwrap();
        assert!(first.deadline().is_none() && second.deadline().is_some());
        assert!(first.version() < second.version() && second.format() == Format::Raw);
        assert_eq!(cache.get_hash(KEY).unwrap().unwrap()[0].1.version(), second.version());
    });
}

#[test]
fn a_large_hash_is_read_in_every_way() {
    both_ways(&[], |cache| {
        let fields = keys("field", 20_000);
        fill_hash(cache, &fields);
        assert!(fields.iter().step_by(97).all(|name| field(cache, name).as_ref() == Some(name)));
        let values = cache.get_fields(KEY, &fields[..1024]).unwrap();
        assert!(values.iter().flatten().map(text).eq(fields[..1024].iter().cloned()));
        let all = whole(cache).unwrap();
        assert!(all.len() == fields.len() && all.iter().all(|(field, value)| field == value));
        assert_eq!(cache.stats().unwrap().keys, 1);
    });
}

#[test]
fn a_hash_and_a_plain_value_are_refused_for_each_other() {
    both_ways(&[], |cache| {
        let plain = "a:b:plain";
        write(cache, plain, "value");
        cache.set_fields(KEY, &[("a", "1")]).unwrap();
        let kinds = [
            kind(cache.get(KEY)),
            kind(cache.get_into(KEY, &mut Vec::new())),
            kind(cache.get_if_changed(KEY, 1.into())),
            kind(cache.increment(KEY, 1, SetOptions::new())),
            kind(cache.run(Batch::new().get(KEY)).unwrap().remove(0)),
            kind(cache.get_field(plain, "a")),
            kind(cache.get_fields(plain, &["a"])),
            kind(cache.get_hash(plain)),
            kind(cache.set_fields(plain, &[("a", "1")])),
            kind(cache.del_fields(plain, &["a"])),
        ];
        assert_eq!(kinds, [ErrorKind::WrongType; 10]);
        assert!(matches!(cache.get_many(&[KEY, plain]).unwrap()[..], [None, Some(_)]));
        write(cache, KEY, "replaced");
        assert_eq!(read(cache, KEY).unwrap(), "replaced");
    });
}

#[test]
fn a_call_over_a_limit_changes_nothing() {
    both_ways(&[], |cache| {
        let (many, long) = (keys("field", 1025), "x".repeat(65_536));
        cache.set_fields(KEY, &[(&long[1..], "longest")]).unwrap();
        let kinds = [
            kind(cache.set_fields(KEY, &Vec::from_iter(many.iter().map(|field| (field, ""))))),
            kind(cache.set_fields(KEY, &[("a", ""), (&long, "")])),
            kind(cache.del_fields(KEY, &many)),
            kind(cache.get_fields(KEY, &many)),
        ];
        assert_eq!(kinds, [ErrorKind::TooLarge; 4]);
        assert_eq!(whole(cache).unwrap().len(), 1);
        assert!(matches!(
            cache.get_fields(KEY, &[&long, &long[1..]]).unwrap()[..],
            [None, Some(_)]
        ));
        assert!(cache.get_hash(&long).unwrap().is_none());
    });
}

#[test]
fn a_hash_is_read_while_the_daemon_is_stopped() {
    let daemon = Daemon::start(&[]);
    let (cache, fields) = (daemon.client(), keys("field", 5000));
    fill_hash(&cache, &fields);
    stop(daemon.pid());
    // More than a thread can borrow, so the last are copies.
    let held =
        Vec::from_iter(fields[..70].iter().map(|f| cache.get_field(KEY, f).unwrap().unwrap()));
    assert!(held[0].is_borrowed() && !held[69].is_borrowed());
    assert!(held.iter().map(text).eq(fields[..70].iter().cloned()));
    assert_eq!(field(&cache, "none"), None);
    assert!(cache.get_fields(KEY, &fields[..100]).unwrap().iter().all(Option::is_some));
    assert_eq!(whole(&cache).unwrap().len(), 5000);
    assert_eq!([kind(cache.get(KEY)), kind(cache.peek(KEY))], [ErrorKind::WrongType; 2]);
    assert!(cache.get_many(&[KEY]).unwrap()[0].is_none());
}

#[test]
fn a_borrowed_field_outlasts_its_hash_and_its_daemon() {
    let mut daemon = Daemon::start(&["--max-memory", "2MiB"]);
    let cache = daemon.client();
    fill_hash(&cache, &keys("field", 5000));
    let held = cache.get_field(KEY, "field:7").unwrap().unwrap();
    assert!(held.is_borrowed() && cache.del(KEY).unwrap());
    fill(&cache, &keys("a:b", 10_000), &[0; 950]);
    daemon.end_with(Signal::SIGKILL);
    assert_eq!(kind(cache.get_field(KEY, "field:7")), ErrorKind::Unavailable);
    assert_eq!(kind(cache.get_hash(KEY)), ErrorKind::Unavailable);
    daemon.launch();
    assert_eq!(field(&cache, "field:7"), None);
    fill_hash(&cache, &keys("field", 10));
    assert!(cache.get_field(KEY, "field:7").unwrap().unwrap().is_borrowed());
    assert_eq!(text(&held), "field:7");
}

#[test]
fn fields_that_are_written_together_are_read_together() {
    both_ways(&[], |cache| {
        let fields = keys("field", 3000);
        fill_hash(cache, &fields);
        let twins = &fields[..20];
        let set_twins = |round: usize| {
            let edits = Vec::from_iter(twins.iter().map(|twin| (twin, round.to_string())));
            cache.set_fields(KEY, &edits).unwrap();
        };
        set_twins(0);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| (1..1000).for_each(set_twins));
            while !writer.is_finished() {
                let values = cache.get_fields(KEY, twins).unwrap();
                assert!(values.iter().all(|value| value.as_deref() == values[0].as_deref()));
                let all = whole(cache).unwrap();
                assert!(twins.iter().all(|twin| all[twin] == all[&twins[0]]));
            }
        });
    });
}

#[tokio::test]
async fn the_async_client_reads_and_writes_hashes() {
    let daemon = Daemon::start(&[]);
    for shared_memory in [true, false] {
        let options = daemon.options().shared_memory(shared_memory);
        let cache = AsyncClient::connect_with(&options).await.unwrap();
        // On a task, since the futures must be `Send`.
        let task = tokio::spawn(async move {
            assert_eq!(cache.set_fields(KEY, &[("a", "1"), ("b", "2")]).await.unwrap(), 2);
            assert_eq!(&*cache.get_field(KEY, "a").await.unwrap().unwrap(), b"1");
            assert!(matches!(
                cache.get_fields(KEY, &["b", "c"]).await.unwrap()[..],
                [Some(_), None]
            ));
            assert_eq!(cache.get_hash(KEY).await.unwrap().unwrap().len(), 2);
            assert_eq!(cache.del_fields(KEY, &["a", "b"]).await.unwrap(), 2);
        });
        task.await.unwrap();
    }
}
