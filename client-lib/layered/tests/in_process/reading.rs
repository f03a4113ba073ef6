//! Reads, batches and times.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use localcached_layered::level::Local;
use localcached_layered::{
    Answer, Cache, Codec, ErrorKind, Json, MessagePack, ReadOptions, Result,
};

use crate::common::{AREA, HOUR, Source, cached, done, fresh, scenarios, settle, some, until};
use crate::{builder, moka};

#[tokio::test]
async fn moka_keeps_the_promises() {
    let level = moka();
    let build = async || builder(&level).build().await.unwrap();
    scenarios::all(&[build().await, build().await]).await;
}

#[tokio::test]
async fn one_caller_renews_an_entry_that_is_due_or_stale() {
    for (ahead, stale) in [(2 * HOUR, Duration::ZERO), (Duration::ZERO, 2 * HOUR)] {
        let level = moka();
        let brief = builder(&level).local_ttl(HOUR).build().await.unwrap();
        let build =
            async || builder(&level).refresh_ahead(ahead).stale_for(stale).build().await.unwrap();
        let readers = [build().await, build().await];
        scenarios::one_caller_renews_an_entry(&brief, &readers).await;
        assert_eq!(readers[0].stats().refreshes, if stale.is_zero() { 3 } else { 0 });
    }
}

#[tokio::test]
async fn a_stale_entry_is_given_only_to_those_who_allow_it() {
    let (level, source) = (moka(), Source::of(&[(1, "new")]));
    let cache = builder(&level).stale_for(20 * HOUR).stale_on_error(false).build().await.unwrap();
    builder(&level).build().await.unwrap().set(&1, &"old".into()).await.unwrap();
    assert_eq!(cached(&cache, 1).await, Answer::Miss);
    let options = ReadOptions::new().allow_stale().do_not_load();
    assert_eq!(source.read(&cache, 1, options).await.unwrap(), Answer::Stale(some("old")));
    source.fail(true);
    assert_eq!(source.get(&cache, 1).await.unwrap_err().kind(), ErrorKind::Loader);
    source.fail(false);
    let (first, second) = (source.stall(&cache, 1).await, source.spawn_get(&cache, 1));
    settle().await;
    source.hold(false);
    assert_eq!((done(first).await, done(second).await), (some("new"), some("new")));
}

#[tokio::test]
async fn values_and_nones_expire_each_at_their_own_time() {
    let (level, source, brief) = (moka(), Source::of(&[(1, "ada")]), Duration::from_millis(20));
    let cache = builder(&level).negative_ttl(brief).build().await.unwrap();
    source.mget(&cache, &[1, 2]).await.unwrap();
    until("the none expires", async || cached(&cache, 2).await == Answer::Miss).await;
    assert_eq!(cached(&cache, 1).await, fresh("ada"));
    builder(&level).local_ttl(brief).build().await.unwrap().set(&1, &"al".into()).await.unwrap();
    until("the value expires", async || cached(&cache, 1).await == Answer::Miss).await;
}

#[tokio::test]
async fn a_none_that_is_not_remembered_still_displaces_a_stale_value() {
    let (level, source) = (moka(), Source::default());
    let cache =
        builder(&level).negative_ttl(Duration::ZERO).stale_for(20 * HOUR).build().await.unwrap();
    builder(&level).build().await.unwrap().set(&1, &"old".into()).await.unwrap();
    assert_eq!(source.get(&cache, 1).await.unwrap(), None);
    source.fail(true);
    assert_eq!(source.get(&cache, 1).await.unwrap_err().kind(), ErrorKind::Loader);
}

#[tokio::test]
async fn jitter_spreads_deadlines_and_never_lengthens_them() {
    let level = moka();
    let cache = builder(&level).local_ttl(100 * HOUR).ttl_jitter(0.5).build().await.unwrap();
    let before = Instant::now();
    cache.mset(&Vec::from_iter((0..500).map(|id| (id, String::new())))).await.unwrap();
    let deadline = |id| level.peek(&format!("{AREA}:{id}")).unwrap().deadline().unwrap();
    let allowed = before + 50 * HOUR..=Instant::now() + 100 * HOUR;
    assert!((0..500).all(|id| allowed.contains(&deadline(id))));
    let hours: HashSet<_> = (0..500).map(|id| (deadline(id) - before).as_secs() / 3600).collect();
    assert!(hours.len() > 25);
}

#[tokio::test]
async fn batches_are_bounded_and_warmup_skips_what_is_cached() {
    let (cache, source) =
        (builder(&moka()).build().await.unwrap(), Source::of(&[(1, "a"), (4, "b")]));
    cache.set(&2, &"set".into()).await.unwrap();
    let warm = async |size| cache.warmup(0..7, size, |ids| source.load_many(ids)).await;
    assert_eq!(warm(3).await.unwrap(), 3);
    assert_eq!(source.calls(), [vec![0, 1], vec![3, 4, 5], vec![6]]);
    assert_eq!(warm(0).await.unwrap_err().kind(), ErrorKind::Config);

    assert!(source.mget(&cache, &[]).await.unwrap().is_empty());
    assert_eq!(source.mget(&cache, &Vec::from_iter(100..5100)).await.unwrap().len(), 5000);
    assert_eq!(Vec::from_iter(source.calls()[3..].iter().map(Vec::len)), [4096, 904]);
}

#[tokio::test]
async fn keys_that_convert_alike_are_loaded_once_and_unasked_ones_are_ignored() {
    let lower =
        Cache::<str, usize>::builder_with_keys(AREA, |key, out| out.write_str(&key.to_lowercase()));
    let (cache, mut calls) =
        (lower.local(moka()).codec(MessagePack).build().await.unwrap(), Vec::new());
    let load = |keys| {
        calls.push(keys);
        async { Ok::<_, Infallible>([("Ada", 3), ("unasked", 0)]) }
    };
    let all = cache.mget(&["Ada", "ADA"], load).await.unwrap();
    assert_eq!(
        (all, calls),
        (HashMap::from([("Ada", Some(3)), ("ADA", Some(3))]), vec![vec!["Ada"]])
    );

    let get =
        async |key: &str| cache.get(key, || async { Ok::<_, Infallible>(Some(key.len())) }).await;
    assert_eq!(get("unasked").await.unwrap(), Some(7));
    let long = "k".repeat(1000);
    cache.set(&long, &1).await.unwrap();
    assert_eq!(get(&long).await.unwrap(), Some(1));
    for bad in [String::new(), "k".repeat(4096)] {
        assert_eq!(get(&bad).await.unwrap_err().kind(), ErrorKind::Config);
        assert_eq!(cache.mdel(&[&*bad, "ada"]).await.unwrap_err().kind(), ErrorKind::Config);
    }
    assert_eq!(get("ADA").await.unwrap(), Some(3));
    assert_eq!(cache.stats().loads, 3);
}

struct Raw;

impl Codec<Vec<u8>> for Raw {
    fn encode(&self, value: &Vec<u8>) -> Result<Vec<u8>> {
        Ok(value.clone())
    }

    fn decode(&self, bytes: &[u8]) -> Result<Vec<u8>> {
        Ok(bytes.into())
    }
}

#[tokio::test]
async fn the_stored_bytes_are_the_codecs_unless_they_look_like_a_mark() {
    let level = moka();
    let cache =
        Cache::<u64, _>::builder(AREA).local(level.clone()).codec(Raw).build().await.unwrap();
    let cases: [(Option<&[u8]>, &[u8]); 4] = [
        (Some(b"plain"), b"plain"),
        (Some(b""), b""),
        (None, b"\xC1lc:none"),
        (Some(b"\xC1lc:none"), b"\xC1lc:value:\xC1lc:none"),
    ];
    for (id, (value, stored)) in (0..).zip(cases) {
        for _ in 0..2 {
            let load = || async { Ok::<_, Infallible>(value.map(Vec::from)) };
            assert_eq!(cache.get(&id, load).await.unwrap().as_deref(), value);
        }
        assert_eq!(level.peek(&format!("{AREA}:{id}")).unwrap().bytes(), stored);
    }
    assert_eq!(cache.stats().loads, 4);
}

#[test]
fn json_keeps_finite_floats_exactly_and_loses_nan() {
    let floats = Vec::from_iter((1..1000).map(|it| f64::from(it).sqrt() / 7e9));
    let back: Vec<f64> = Json.decode(&Json.encode(&floats).unwrap()).unwrap();
    assert!(back == floats);
    assert_eq!(Json.encode(&f64::NAN).unwrap(), b"null");
}
