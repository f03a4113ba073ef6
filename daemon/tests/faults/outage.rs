//! Clients whose daemon dies and comes back.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::time::Duration;

use localcached_client::{AsyncClient, Client, ErrorKind, Event, Format, Result};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGTERM};

use crate::procfs;
use crate::support::{Actor, Daemon, PATIENCE, act, wait_until};
use crate::values::{KEY, borrow, churn, number_of, numbered, runtime, set};

#[track_caller]
fn assert_unavailable(result: Result<impl Debug>) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    assert!(error.to_string().starts_with("daemon unavailable"), "{error}");
    assert!(!error.may_have_applied(), "{error}");
}

#[track_caller]
fn assert_changed(event: Option<Event>, key: &str) {
    assert!(
        matches!(&event, Some(Event::TableChanged(change)) if change.key == key.as_bytes()),
        "{event:?}"
    );
}

#[test]
fn every_call_reports_a_dead_daemon_and_works_again_with_the_next() {
    let mut daemon = Daemon::start(&[]);
    let cache = daemon.client();
    for signal in [SIGKILL, SIGTERM] {
        set(&cache, KEY, "old");
        let version = borrow(&cache, KEY).version();
        daemon.end_with(signal);

        let mut buffer = b"left over".to_vec();
        assert_unavailable(cache.get(KEY));
        assert_unavailable(cache.get("never:stored:key"));
        assert_unavailable(cache.get_into(KEY, &mut buffer));
        assert_eq!(buffer, b"");
        assert_unavailable(cache.peek(KEY));
        assert_unavailable(cache.get_many(&[KEY]));
        assert_unavailable(cache.get_if_changed(KEY, version));
        assert_unavailable(cache.del(KEY));
        assert_unavailable(cache.subscribe("t:*"));

        daemon.launch();
        assert!(cache.peek(KEY).unwrap().is_none());
        set(&cache, KEY, "new");
        assert_eq!(&*borrow(&cache, KEY), b"new");
        assert!(borrow(&cache, KEY).version() > version);
    }
}

#[test]
fn a_restart_between_two_calls_goes_unnoticed() {
    let mut daemon = Daemon::start(&[]);
    let cache = daemon.client();
    set(&cache, KEY, "old");
    assert_eq!(&*borrow(&cache, KEY), b"old");
    daemon.end_with(SIGKILL);
    daemon.launch();
    assert_eq!(cache.increment(KEY, 1, Default::default()).unwrap(), 1);
    assert_eq!(&*borrow(&cache, KEY), b"1");
}

#[test]
fn an_async_client_reports_a_dead_daemon_and_works_again_with_the_next() {
    let mut daemon = Daemon::start(&[]);
    runtime().block_on(async {
        let cache = AsyncClient::connect_with(&daemon.options()).await.unwrap();
        cache.set(KEY, "old", Format::Raw).await.unwrap();
        let held = cache.get(KEY).await.unwrap().unwrap();
        daemon.end_with(SIGKILL);
        assert_unavailable(cache.get(KEY).await);
        assert_unavailable(cache.set(KEY, "lost", Format::Raw).await);

        daemon.launch();
        cache.set(KEY, "new", Format::Raw).await.unwrap();
        let new = cache.get(KEY).await.unwrap().unwrap();
        assert!(held.is_borrowed() && new.is_borrowed());
        assert_eq!((&*held, &*new), (&b"old"[..], &b"new"[..]));
    });
}

#[test]
fn an_async_client_that_only_peeks_finds_the_next_daemon() {
    let mut daemon = Daemon::start(&[]);
    let cache = runtime().block_on(AsyncClient::connect_with(&daemon.options())).unwrap();
    set(&daemon.client(), KEY, "old");
    assert_eq!(&*cache.peek(KEY).unwrap().unwrap(), b"old");
    daemon.end_with(SIGKILL);
    assert_unavailable(cache.peek(KEY));

    daemon.launch();
    set(&daemon.client(), KEY, "new");
    wait_until("peek works again", || cache.peek(KEY).is_ok());
    assert_eq!(&*cache.peek(KEY).unwrap().unwrap(), b"new");
}

#[test]
fn a_stopped_daemon_blocks_no_read() {
    let daemon = Daemon::start(&[]);
    let cache = daemon.client();
    set(&cache, KEY, numbered(7, 1 << 20));
    procfs::freeze(daemon.pid());
    assert_eq!(number_of(&borrow(&cache, KEY), 1 << 20), 7);
    assert!(cache.get("never:stored:key").unwrap().is_none());
    daemon.signal(SIGCONT);
    cache.ping().unwrap();
}

#[test]
fn a_guard_outlives_its_daemon_and_is_the_last_to_hold_the_arena() {
    if act(|socket| {
        let cache = Client::connect(socket).unwrap();
        let held = borrow(&cache, KEY);
        Actor::tell("holding");
        Actor::hear();
        assert_unavailable(cache.get(KEY));
        Actor::tell("unavailable");
        Actor::hear();
        churn(&cache, KEY, 8192);
        assert_eq!(number_of(&borrow(&cache, KEY), 8192), 2999);
        Actor::tell(number_of(&held, 8192));
        Actor::hear();
        drop(held);
        Actor::hear();
    }) {
        return;
    }
    for signal in [SIGKILL, SIGTERM] {
        let mut daemon = Daemon::start(&[]);
        set(&daemon.client(), KEY, numbered(7, 8192));
        let mut reader = Actor::spawn(&daemon.socket());
        assert_eq!(reader.listen(), "holding");
        daemon.end_with(signal);
        assert_eq!(reader.ask("read"), "unavailable");
        daemon.launch();
        assert_eq!(reader.ask("check"), "7");

        assert_eq!(procfs::mapped(reader.pid(), "localcached-arena").len(), 2);
        reader.say("drop");
        wait_until("only the new arena is mapped", || {
            procfs::mapped(reader.pid(), "localcached-arena")
                == procfs::mapped(daemon.pid(), "localcached-arena")
        });
    }
}

#[test]
fn idle_clients_hold_no_old_arena_through_twenty_restarts() {
    if act(|socket| {
        let cache = Client::connect(socket).unwrap();
        while Actor::hear().is_some() {
            Actor::tell(number_of(&borrow(&cache, KEY), 1 << 20));
        }
    }) {
        return;
    }
    let mut daemon = Daemon::start(&[]);
    let mut clients = Vec::new();
    for run in 0..20 {
        // Each run gets a client of its own, so twenty arenas could be left behind.
        set(&daemon.client(), KEY, numbered(run, 1 << 20));
        let mut client = Actor::spawn(&daemon.socket());
        assert_eq!(client.ask("read"), run.to_string());
        assert!(procfs::has_shared_memory(client.pid()));
        clients.push(client);
        daemon.end_with(SIGKILL);
        daemon.launch();
    }
    wait_until("the idle clients have let go", || {
        !clients.iter().any(|client| procfs::has_shared_memory(client.pid()))
    });

    set(&daemon.client(), KEY, numbered(20, 1 << 20));
    let mut arenas = BTreeSet::new();
    for client in &mut clients {
        assert_eq!(client.ask("read"), "20");
        arenas.extend(procfs::mapped(client.pid(), "localcached-arena"));
    }
    assert_eq!(arenas, procfs::mapped(daemon.pid(), "localcached-arena"));
}

#[test]
fn a_subscription_resumes_every_topic_and_reports_the_gap() {
    let mut daemon = Daemon::start(&[]);
    let cache = daemon.client();
    let mut events = cache.subscribe("t:a:a").unwrap();
    events.subscribe("t:b:*").unwrap();
    events.subscribe("t:c:c").unwrap();
    events.unsubscribe("t:c:c").unwrap();
    daemon.end_with(SIGKILL);
    assert_eq!(events.recv_timeout(Duration::from_millis(20)).unwrap(), None);

    daemon.launch();
    set(&cache, "a:a:missed", "1");
    assert_eq!(events.recv_timeout(PATIENCE).unwrap(), Some(Event::Lagged));
    for key in ["c:c:1", "a:a:1", "b:b:1"] {
        set(&cache, key, "1");
    }
    assert_changed(events.recv_timeout(PATIENCE).unwrap(), "a:a:1");
    assert_changed(events.recv_timeout(PATIENCE).unwrap(), "b:b:1");
}

#[test]
fn an_async_subscription_resumes_and_reports_the_gap() {
    let mut daemon = Daemon::start(&[]);
    runtime().block_on(async {
        let cache = AsyncClient::connect_with(&daemon.options()).await.unwrap();
        let mut events = cache.subscribe("t:*").await.unwrap();
        let mut next =
            async |wait| tokio::time::timeout(wait, events.recv()).await.ok().map(Result::unwrap);
        daemon.end_with(SIGKILL);
        assert_eq!(next(Duration::from_millis(20)).await, None);
        daemon.launch();
        assert_eq!(next(PATIENCE).await, Some(Event::Lagged));
        cache.set(KEY, "1", Format::Raw).await.unwrap();
        assert_changed(next(PATIENCE).await, KEY);
    });
}
