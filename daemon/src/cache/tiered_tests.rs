//! Operations that wait on a tier, and what they cost without one.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use localcached_store::Format;

use super::allocations::allocations_in;
use super::testing::{ADMIN, DelayingTier, OLD_VERSION, cache, in_memory, tiered};
use super::{
    Action, Answer, Cache, Condition, Notice, Op, Operation, Outcome, Pending, Refusal, Reply,
    SubscriberId,
};

const KEY: &str = "a:b:c";
const LOAD: &str = "load a:b:c";
const COMMIT: &str = "commit a:b:c";

fn put_if(value: &str, condition: Condition) -> Action<'_> {
    Action::Put { value: value.as_bytes().into(), format: Format::Json, ttl: None, condition }
}

fn put(value: &str) -> Action<'_> {
    put_if(value, Condition::Always)
}

fn add(delta: i64) -> Action<'static> {
    Action::Increment { delta, ttl: None }
}

fn describe(reply: Reply<'_>) -> String {
    match reply {
        Ok(Outcome::Found(entry, _)) => entry.value.escape_ascii().to_string(),
        Ok(Outcome::Stored(_)) => "Stored".into(),
        Ok(outcome) => format!("{outcome:?}"),
        Err(refusal) => refusal.to_string(),
    }
}

#[track_caller]
fn waiting(answer: Answer<'_>) -> Pending {
    match answer {
        Answer::Pending(pending) => pending,
        Answer::Ready(reply) => panic!("answered at once: {}", describe(reply)),
    }
}

#[track_caller]
fn start(cache: &Cache, key: &str, action: Action<'_>) -> Pending {
    waiting(cache.turn(&ADMIN).execute(Op::new(key.as_bytes(), action)))
}

/// The reply, or `waiting`.
fn now(pending: &mut Pending) -> String {
    match pending.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(reply) => describe(reply),
        Poll::Pending => "waiting".into(),
    }
}

fn subscribe(cache: &Cache) -> SubscriberId {
    let mut id = None;
    cache.turn(&ADMIN).subscribe(&mut id, "t:*").unwrap();
    id.unwrap()
}

fn told(cache: &Cache, id: SubscriberId) -> String {
    let notices = std::iter::from_fn(|| cache.turn(&ADMIN).next_notice(id, Waker::noop()));
    let names = notices.map(|notice| match notice {
        Notice::Event(event) => format!("{:?}", event.kind),
        Notice::Lagged => "Lagged".into(),
    });
    names.collect::<Vec<_>>().join(" ")
}

/// A cache whose key has this value in memory and in the tier.
async fn warmed(value: &str) -> (Cache, DelayingTier) {
    let (cache, tier) = tiered(&[(KEY, value)]);
    let mut get = start(&cache, KEY, Action::Get);
    tier.release(LOAD).await;
    assert_eq!(now(&mut get), value);
    (cache, tier)
}

#[tokio::test]
async fn a_change_is_neither_readable_nor_told_nor_answered_until_it_is_committed() {
    for (action, after, reply, event) in [
        (put("2"), Some("2"), "Stored", "TableChanged"),
        (add(2), Some("3"), "Integer(3)", "TableChanged"),
        (Action::Remove, None, "Done", "Invalidate"),
        (Action::Expire { ttl: Some(Duration::ZERO) }, None, "Done", ""),
    ] {
        let (cache, tier) = warmed("1").await;
        let (id, mut change) = (subscribe(&cache), start(&cache, KEY, action));
        assert_eq!(tier.calls().await, [COMMIT]);
        assert_eq!([now(&mut change), told(&cache, id)], ["waiting", ""]);
        assert_eq!(in_memory(&cache, KEY).unwrap(), "1");
        tier.release(COMMIT).await;
        assert_eq!([now(&mut change), told(&cache, id)], [reply, event]);
        assert_eq!(in_memory(&cache, KEY).as_deref(), after);
    }
}

#[tokio::test]
async fn a_failed_commit_changes_nothing() {
    for action in [put("2"), add(1), Action::Remove] {
        let (cache, tier) = warmed("1").await;
        let (id, mut change) = (subscribe(&cache), start(&cache, KEY, action));
        let mut get = start(&cache, KEY, Action::Get);
        tier.fail(COMMIT).await;
        // A commit can fail after taking effect, so the tier is asked what it holds.
        tier.release(LOAD).await;
        assert_eq!(
            [now(&mut change), now(&mut get), told(&cache, id)],
            ["the tier failed", "1", ""]
        );
    }
}

#[tokio::test]
async fn a_failed_load_is_an_error_and_not_a_miss() {
    for action in [Action::Get, add(1), put_if("2", Condition::Absent), Action::Remove] {
        let (cache, tier) = tiered(&[(KEY, "1")]);
        let mut op = start(&cache, KEY, action);
        tier.fail(LOAD).await;
        assert_eq!(now(&mut op), "the tier failed");
        assert!(tier.calls().await.is_empty());
    }
}

#[tokio::test]
async fn operations_on_a_key_take_effect_in_order_with_one_call_at_a_time() {
    let (cache, tier) = warmed("1").await;
    let actions = [put("10"), Action::Get, add(5), Action::Remove, Action::Get, put("last")];
    let mut ops = actions.map(|action| start(&cache, KEY, action));
    for call in [COMMIT, COMMIT, COMMIT, LOAD, COMMIT] {
        assert_eq!(tier.calls().await, [call]);
        tier.release(call).await;
    }
    assert_eq!(
        ops.each_mut().map(now),
        ["Stored", "10", "Integer(15)", "Done", "Missing", "Stored"]
    );
    assert_eq!(in_memory(&cache, KEY).unwrap(), "last");
}

#[tokio::test]
async fn a_slow_key_holds_up_no_other() {
    let (cache, tier) = warmed("1").await;
    let [mut slow, mut quick] = ["a:b:slow", "a:b:quick"].map(|key| start(&cache, key, put("2")));
    tier.release("commit a:b:quick").await;
    assert_eq!([now(&mut slow), now(&mut quick)], ["waiting", "Stored"]);
    let get = Op::new(KEY.as_bytes(), Action::Get);
    assert!(matches!(cache.turn(&ADMIN).execute(get), Answer::Ready(Ok(Outcome::Found(..)))));
}

#[tokio::test]
async fn a_write_goes_ahead_though_nobody_waits_for_its_reply() {
    let (cache, tier) = tiered(&[]);
    drop(start(&cache, KEY, put("1")));
    tier.release(COMMIT).await;
    assert_eq!(in_memory(&cache, KEY).unwrap(), "1");
}

#[tokio::test]
async fn conditional_writes_and_increments_load_first() {
    for (action, commits, reply, after) in [
        (put_if("2", Condition::Absent), false, "Conflict", "40"),
        (put_if("2", Condition::Version(OLD_VERSION)), true, "Stored", "2"),
        (add(2), true, "Integer(42)", "42"),
    ] {
        let (cache, tier) = tiered(&[(KEY, "40")]);
        let mut op = start(&cache, KEY, action);
        assert_eq!(tier.calls().await, [LOAD]);
        tier.release(LOAD).await;
        if commits {
            tier.release(COMMIT).await;
        }
        assert_eq!([now(&mut op), in_memory(&cache, KEY).unwrap()], [reply, after]);
    }
}

#[tokio::test]
async fn what_was_loaded_or_committed_across_an_invalidation_is_not_kept() {
    for (action, call, reply) in [(Action::Get, LOAD, "old"), (put("new"), COMMIT, "Stored")] {
        let (cache, tier) = tiered(&[(KEY, "old")]);
        let mut op = start(&cache, KEY, action);
        assert_eq!(tier.calls().await, [call]);
        cache.invalidate(KEY.as_bytes());
        tier.release(call).await;
        assert_eq!((&*now(&mut op), in_memory(&cache, KEY)), (reply, None));
    }
}

#[tokio::test]
async fn a_write_whose_load_was_invalidated_loads_again() {
    let (cache, tier) = tiered(&[(KEY, "1")]);
    let mut op = start(&cache, KEY, add(1));
    assert_eq!(tier.calls().await, [LOAD]);
    tier.put_directly(KEY, "100");
    cache.invalidate(KEY.as_bytes());
    for call in [LOAD, LOAD, COMMIT] {
        tier.release(call).await;
    }
    assert_eq!(now(&mut op), "Integer(101)");
}

#[tokio::test]
async fn a_write_gives_up_on_a_key_that_keeps_changing() {
    let (cache, tier) = tiered(&[(KEY, "1")]);
    let mut op = start(&cache, KEY, add(1));
    for _ in 0..4 {
        assert_eq!(tier.calls().await, [LOAD]);
        cache.invalidate(KEY.as_bytes());
        tier.release(LOAD).await;
    }
    assert!(now(&mut op).contains("keeps changing"));
}

#[tokio::test]
async fn nothing_loaded_before_a_flush_outlives_it() {
    let (cache, tier) = tiered(&[(KEY, "old")]);
    let (id, _get) = (subscribe(&cache), start(&cache, KEY, Action::Get));
    assert_eq!(tier.calls().await, [LOAD]);
    let mut flush = waiting(cache.turn(&ADMIN).flush());
    assert_eq!(tier.calls().await, [LOAD]);
    let _later = start(&cache, "a:b:later", put("new"));
    tier.release(LOAD).await;
    assert_eq!(tier.calls().await, ["clear"]);
    assert_eq!([now(&mut flush), told(&cache, id)], ["waiting", ""]);

    tier.release("clear").await;
    tier.release("commit a:b:later").await;
    assert_eq!([now(&mut flush), told(&cache, id)], ["Done", "Lagged TableChanged"]);
    assert_eq!([KEY, "a:b:later"].map(|key| in_memory(&cache, key)), [None, Some("new".into())]);
}

#[tokio::test]
async fn what_survives_a_failed_flush_is_served_and_cached_again() {
    let (cache, tier) = warmed("1").await;
    let mut flush = waiting(cache.turn(&ADMIN).flush());
    tier.fail("clear").await;
    assert_eq!((&*now(&mut flush), in_memory(&cache, KEY)), ("the tier failed", None));
    let mut get = start(&cache, KEY, Action::Get);
    tier.release(LOAD).await;
    assert_eq!((&*now(&mut get), in_memory(&cache, KEY)), ("1", Some("1".into())));
}

#[tokio::test]
async fn waiting_operations_are_bounded_and_make_room_as_they_finish() {
    let ((cache, tier), value) = (tiered(&[]), "1".repeat(4 << 20));
    let is_refused = || {
        let op = Op::new(KEY.as_bytes(), put(&value));
        matches!(cache.turn(&ADMIN).execute(op), Answer::Ready(Err(Refusal::Limit(_))))
    };
    assert_eq!((0..100).position(|_| is_refused()), Some(64));
    assert_eq!(tier.calls().await, [COMMIT]);
    assert!(is_refused(), "the one that is being committed still holds its value");
    tier.release(COMMIT).await;
    assert!(!is_refused());
}

#[test]
fn with_no_tier_gets_and_overwrites_allocate_nothing() {
    let cache = cache(None);
    let work = || {
        for _ in 0..10_000 {
            let mut turn = cache.turn(&ADMIN);
            for (action, operation) in
                [(put("value"), Operation::Set), (Action::Get, Operation::Get)]
            {
                let op = Op::new(KEY.as_bytes(), action);
                assert!(matches!(
                    turn.execute(op),
                    Answer::Ready(Ok(Outcome::Stored(_) | Outcome::Found(..)))
                ));
                turn.finish(operation);
            }
        }
    };
    assert!(allocations_in(work) > 0, "the first round sets up slabs and histograms");
    assert_eq!(allocations_in(work), 0);
}
