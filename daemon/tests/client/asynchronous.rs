//! The async client, on a runtime with one thread.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use localcached_client::{
    AsyncClient, Batch, Cursor, DelOptions, ErrorKind, Event, Format, Reply, Revalidated,
    SetOptions,
};
use nix::sys::signal::Signal;
use tokio::time::timeout;

use crate::common::*;
use crate::support::{Daemon, PATIENCE};

async fn connect(daemon: &Daemon) -> AsyncClient {
    AsyncClient::connect_with(&daemon.options()).await.unwrap()
}

async fn use_every_method(cache: AsyncClient) {
    let (set, del) = (SetOptions::new(), DelOptions::new());
    cache.ping().await.unwrap();
    let mut events = cache.subscribe("t:x:y").await.unwrap();
    events.subscribe("t:a:b").await.unwrap();
    let first = cache.set_if_absent(KEY, "1", Format::Raw, set).await.unwrap().unwrap();
    assert!(matches!(events.recv().await.unwrap(), Event::TableChanged(_)));
    events.unsubscribe("t:a:b").await.unwrap();

    assert!(matches!(cache.get_if_changed(KEY, first).await.unwrap(), Revalidated::Unchanged));
    assert!(cache.compare_and_swap(KEY, first, "2", Format::Raw, set).await.unwrap().is_some());
    assert_eq!(cache.increment(KEY, 1, set).await.unwrap(), 3);
    assert!(cache.set_ttl(KEY, Some(HOUR)).await.unwrap());
    let mut buffer = Vec::new();
    assert!(cache.get_into(KEY, &mut buffer).await.unwrap().unwrap().deadline().is_some());
    assert_eq!(buffer, b"3");
    assert_eq!(cache.scan("a:", Cursor::START).await.unwrap().keys, [KEY.as_bytes()]);

    cache.set_json(KEY, &[1, 2], set).await.unwrap();
    assert_eq!(cache.get_json(KEY).await.unwrap(), Some([1, 2]));
    cache.set_msgpack(KEY, &[3, 4], set).await.unwrap();
    assert_eq!(cache.get_msgpack(KEY).await.unwrap(), Some([3, 4]));
    let large = vec![5; 3 << 20];
    cache.set(KEY, &large, Format::Raw).await.unwrap();
    assert!(*cache.get(KEY).await.unwrap().unwrap() == *large);

    cache
        .set_many(&[("a:c:1", "x"), ("a:c:2", "y"), ("a:c:3", "z")], Format::Raw, set)
        .await
        .unwrap();
    assert_eq!(cache.get_many(&["none", "a:c:2"]).await.unwrap()[1].as_deref(), Some(&b"y"[..]));
    let replies = cache.run(Batch::new().increment("a:b:n", 9, set)).await.unwrap();
    assert!(matches!(replies[..], [Ok(Reply::Integer(9))]));
    assert!(cache.del(KEY).await.unwrap() && !cache.del_with(KEY, del).await.unwrap());
    assert_eq!(cache.del_many(&["a:c:1", KEY], del).await.unwrap(), 1);
    assert_eq!(cache.del_prefix("a:c:", del).await.unwrap(), 2);
    assert_eq!(cache.stats().await.unwrap().keys, 1);
    cache.flush().await.unwrap();
    assert!(cache.stats_json().await.unwrap().contains(r#""keys":0"#));
    assert_eq!(events.recv().await.unwrap(), Event::Lagged);
}

#[tokio::test]
async fn every_method_works_in_a_task_that_must_be_send() {
    for shared_memory in [true, false] {
        let daemon = Daemon::start(&[]);
        let options = daemon.options().shared_memory(shared_memory);
        let task = async move {
            use_every_method(AsyncClient::connect_with(&options).await.unwrap()).await
        };
        timeout(PATIENCE, tokio::spawn(task)).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn with_the_daemon_stopped_hits_are_ready_at_once_and_writes_block_no_other_task() {
    let daemon = Daemon::start(&[]);
    let cache = connect(&daemon).await;
    cache.set(KEY, "1", Format::Raw).await.unwrap();
    stop(daemon.pid());

    // More than the pool holds, and too large for a socket's buffer.
    let writes = keys("a:large", 20).into_iter().map(|key| {
        let cache = cache.clone();
        tokio::spawn(async move { cache.set(key, vec![1; 1 << 20], Format::Raw).await })
    });
    let writes: Vec<_> = writes.collect();
    tokio::time::sleep(Duration::from_millis(20)).await;
    assert!(!writes.iter().any(|write| write.is_finished()));
    let first_poll = pin!(cache.get(KEY)).poll(&mut Context::from_waker(Waker::noop()));
    assert!(matches!(first_poll, Poll::Ready(Ok(Some(value))) if value.is_borrowed()));
    assert_eq!(*cache.peek(KEY).unwrap().unwrap(), *b"1");

    daemon.signal(Signal::SIGCONT);
    for write in writes {
        write.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_silent_daemon_times_out() {
    let daemon = Daemon::start(&[]);
    stop(daemon.pid());
    let options = daemon.options().timeout(Duration::from_millis(20));
    assert_eq!(kind(AsyncClient::connect_with(&options).await), ErrorKind::Timeout);
}

#[tokio::test]
async fn a_cancelled_call_leaves_no_reply_behind_and_loses_no_event() {
    let daemon = Daemon::start(&[]);
    let cache = connect(&daemon).await;
    let mut events = cache.subscribe("t:a:b").await.unwrap();
    cache.ping().await.unwrap();
    stop(daemon.pid());
    let moment = Duration::from_millis(10);
    assert!(timeout(moment, cache.increment(KEY, 1, SetOptions::new())).await.is_err());
    assert!(timeout(moment, events.recv()).await.is_err());
    daemon.signal(Signal::SIGCONT);
    assert_eq!(cache.increment("x:y:z", 50, SetOptions::new()).await.unwrap(), 50);
    let event = timeout(PATIENCE, events.recv()).await.unwrap().unwrap();
    assert!(matches!(event, Event::TableChanged(change) if change.key == KEY.as_bytes()));
}

#[tokio::test]
async fn many_tasks_share_a_few_connections_and_each_gets_its_own_answer() {
    let daemon = Daemon::start(&[]);
    let (cache, mut tasks) = (connect(&daemon).await, tokio::task::JoinSet::new());
    for number in 0..500 {
        let cache = cache.clone();
        tasks.spawn(async move {
            for round in 1..=5 {
                let sum = cache.increment(format!("a:b:{number}"), number, SetOptions::new()).await;
                assert_eq!(sum.unwrap(), round * number);
            }
        });
    }
    tasks.join_all().await;
    // The pool, the arena's link and the connection that asks.
    assert!(daemon.number("/connections/open") <= 16 + 2);
}
