//! The daemon as the only level.

use std::time::Duration;

use localcached_client::AsyncClient;
use localcached_layered::{Answer, Arena, ConnectOptions, ErrorKind, Format, ReadOptions};
use nix::sys::signal::Signal;

use crate::common::{HOUR, Source, cached, done, fresh, scenarios, settle, some, until};
use crate::servers::Server;
use crate::{at_once, builder, recovered};

#[tokio::test]
async fn the_arena_keeps_the_promises_mapped_or_not() {
    for is_mapped in [true, false] {
        let daemon = Server::daemon(&[]);
        let options = ConnectOptions::new().socket(daemon.socket()).shared_memory(is_mapped);
        let build = async || builder(Arena::new(options.clone())).build().await.unwrap();
        scenarios::all(&[build().await, build().await]).await;
    }
}

#[tokio::test]
async fn a_daemon_in_front_of_redis_serves_as_the_local_level() {
    let redis = Server::redis();
    let daemon = Server::daemon(&["--upstream", &redis.redis_url(), "--max-staleness", "60s"]);
    let build = async || builder(daemon.arena()).build().await.unwrap();
    let caches = [build().await, build().await];
    recovered(&caches[0]).await;
    recovered(&caches[1]).await;
    scenarios::values_and_nones_are_cached(&caches).await;
    scenarios::an_overtaken_load_is_not_stored(&caches).await;
    assert_eq!(redis.say::<String>(&["GET", "shop:name:11"]), r#""new""#);
}

#[tokio::test]
async fn one_caller_on_the_host_renews_an_entry_that_is_due_or_stale() {
    for (ahead, stale) in [(2 * HOUR, Duration::ZERO), (Duration::ZERO, 2 * HOUR)] {
        let daemon = Server::daemon(&[]);
        let brief = builder(daemon.arena()).local_ttl(HOUR).build().await.unwrap();
        let reader = || builder(daemon.arena()).refresh_ahead(ahead).stale_for(stale).build();
        let readers = [reader().await.unwrap(), reader().await.unwrap()];
        scenarios::one_caller_renews_an_entry(&brief, &readers).await;
    }
}

#[tokio::test]
async fn other_programs_read_write_and_void_its_entries() {
    let (daemon, source) = (Server::daemon(&[]), Source::of(&[(1, "ada"), (3, "eve")]));
    let region = AsyncClient::connect(daemon.socket()).await.unwrap().region("web").unwrap();
    let cache = builder(Arena::from(region)).stale_for(HOUR).build().await.unwrap();
    let other = daemon.client().region("web").unwrap();
    source.get(&cache, 1).await.unwrap();
    let stored = other.get("shop:name:1").unwrap().unwrap();
    assert_eq!((&*stored, stored.format()), (&br#""ada""#[..], Format::Json));

    other.set("shop:name:2", r#""bob""#, Format::Json).unwrap();
    assert_eq!(at_once(source.get(&cache, 2)).unwrap(), some("bob"));
    other.set("shop:name:1", b"\xC1lc:from-a-later-version", Format::Raw).unwrap();
    assert_eq!(source.get(&cache, 1).await.unwrap(), some("ada"));

    let slow = source.stall(&cache, 3).await;
    other.flush().unwrap();
    source.hold(false);
    assert_eq!((done(slow).await, cached(&cache, 3).await), (some("eve"), Answer::Miss));
}

#[tokio::test]
async fn without_a_daemon_it_loads_once_per_process_and_then_recovers() {
    let mut daemon = Server::daemon(&[]);
    daemon.stop();
    let (cache, source) =
        (builder(daemon.arena()).build().await.unwrap(), Source::of(&[(1, "ada")]));
    // First it is down at the start, and then it dies.
    for _ in 0..2 {
        assert_eq!(source.get(&cache, 1).await.unwrap(), some("ada"));
        assert!(cache.stats().local.is_bypassed);
        assert_eq!(at_once(source.get(&cache, 1)).unwrap(), some("ada"));
        scenarios::a_crowd_causes_one_load(std::slice::from_ref(&cache)).await;
        let error = source.read(&cache, 1, ReadOptions::new().do_not_load()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Backend);

        daemon.launch();
        recovered(&cache).await;
        source.get(&cache, 1).await.unwrap();
        assert_eq!(cached(&cache, 1).await, fresh("ada"));
        daemon.stop();
    }
}

#[tokio::test]
async fn a_daemon_that_dies_during_a_load_fails_neither_holder_nor_waiter() {
    let (mut daemon, source) = (Server::daemon(&[]), Source::of(&[(1, "ada")]));
    let build = || builder(daemon.arena()).build();
    let (one, two) = (build().await.unwrap(), build().await.unwrap());
    let (holder, waiter) = (source.stall(&one, 1).await, source.spawn_get(&two, 1));
    until("it waits", async || daemon.leases("waits") == 1).await;
    daemon.stop();
    source.hold(false);
    assert_eq!((done(holder).await, done(waiter).await), (some("ada"), some("ada")));
}

#[tokio::test]
async fn a_daemon_that_hangs_costs_one_timeout_and_still_gives_hits() {
    let (daemon, source) = (Server::daemon(&[]), Source::of(&[(1, "ada")]));
    let hasty = ConnectOptions::new().socket(daemon.socket()).timeout(Duration::from_millis(500));
    let cache = builder(Arena::new(hasty)).build().await.unwrap();
    recovered(&cache).await;
    daemon.client().set("shop:name:1", r#""kept""#, Format::Json).unwrap();
    daemon.signal(Signal::SIGSTOP);
    let mut unread = 100..;
    until("it is noticed", async || {
        source.get(&cache, unread.next().unwrap()).await.unwrap().is_none()
            && cache.stats().local.is_bypassed
    })
    .await;
    assert_eq!(at_once(source.get(&cache, 3)).unwrap(), None);
    assert_eq!(at_once(source.get(&cache, 1)).unwrap(), some("kept"));

    assert_eq!(at_once(cache.del(&1)).unwrap_err().kind(), ErrorKind::Backend);
    assert_eq!(at_once(source.get(&cache, 1)).unwrap(), some("ada"));
    daemon.signal(Signal::SIGCONT);
    recovered(&cache).await;
    assert!(daemon.client().get("shop:name:1").unwrap().is_none());
}

#[tokio::test]
async fn changes_that_fail_become_deletes_when_the_daemon_is_back() {
    let mut daemon = Server::daemon(&["--data-dir", "data", "--durability", "sync"]);
    let cache = builder(daemon.arena()).build().await.unwrap();
    cache.mset(&[1, 2, 3].map(|id| (id, "old".into()))).await.unwrap();
    daemon.client().set("shop:names:1", "another area", Format::Raw).unwrap();
    daemon.stop();
    assert_eq!(cache.del(&1).await.unwrap_err().kind(), ErrorKind::Backend);
    assert_eq!(cache.set(&2, &"new".into()).await.unwrap_err().kind(), ErrorKind::Backend);
    daemon.launch();
    recovered(&cache).await;
    let all = [cached(&cache, 1).await, cached(&cache, 2).await, cached(&cache, 3).await];
    assert_eq!(all, [Answer::Miss, Answer::Miss, fresh("old")]);

    // More than are remembered one by one.
    daemon.stop();
    cache.mdel(&Vec::from_iter(100..10_101)).await.unwrap_err();
    daemon.launch();
    recovered(&cache).await;
    assert_eq!(cached(&cache, 3).await, Answer::Miss);
    assert!(daemon.client().get("shop:names:1").unwrap().is_some());
}

#[tokio::test]
async fn a_value_that_is_too_large_is_shared_and_does_not_keep_others_out() {
    let (daemon, huge) = (Server::daemon(&["--max-frame", "64KiB"]), "x".repeat(100_000));
    let source = Source::of(&[(1, &huge), (2, "bob")]);
    let cache = builder(daemon.arena()).build().await.unwrap();
    assert_eq!(source.mget(&cache, &[1, 2]).await.unwrap()[&1], some(&huge));
    assert_eq!((cached(&cache, 1).await, cached(&cache, 2).await), (Answer::Miss, fresh("bob")));

    // No level has vouched for the load that they found under way, so they share the next.
    let holder = source.stall(&cache, 1).await;
    let followers = [(); 3].map(|()| source.spawn_get(&cache, 1));
    settle().await;
    source.hold(false);
    for task in followers.into_iter().chain([holder]) {
        assert!(done(task).await == some(&huge));
    }
    assert_eq!(source.loads(), 3);

    assert_eq!(cache.set(&2, &huge).await.unwrap_err().kind(), ErrorKind::Backend);
    assert_eq!(cached(&cache, 2).await, Answer::Miss);
}

#[tokio::test]
async fn an_area_that_breaks_the_daemons_key_rule_is_reported() {
    let (daemon, source) = (Server::daemon(&["--keys", "env"]), Source::of(&[(1, "ada")]));
    let error = source.get(&builder(daemon.arena()).build().await.unwrap(), 1).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    let cache = builder(daemon.arena()).env("test").build().await.unwrap();
    assert_eq!(source.get(&cache, 1).await.unwrap(), some("ada"));
    assert!(daemon.client().get("test:shop:name:1").unwrap().is_some());
}

#[test]
fn it_recovers_on_another_runtime_than_the_one_that_built_it() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let mut daemon = Server::daemon(&[]);
    daemon.stop();
    let cache = runtime().block_on(builder(daemon.arena()).build()).unwrap();
    daemon.launch();
    runtime().block_on(until("it writes", async || cache.set(&1, &"ada".into()).await.is_ok()));
}
