//! When a change is answered, readable and told, and what a failed commit does.

use std::time::Duration;

use super::Remote;
use crate::cache::Durability::{Async, Sync};
use crate::cache::testing::{in_memory, settle, tiered};

const FAILED: &str = "-ERR the tier failed";

async fn pass_time() {
    settle().await;
    tokio::time::advance(Duration::from_secs(2)).await;
}

#[tokio::test(start_paused = true)]
async fn in_sync_mode_a_change_is_neither_readable_nor_told_nor_answered_before_its_commit() {
    for (command, commit, after, reply, event) in [
        ("SET a 2", "commit a", Some("2"), "+OK", "table_changed a"),
        ("INCRBY a 2", "commit a", Some("3"), ":3", "table_changed a"),
        ("DEL a", "commit a", None, ":1", "invalidate a"),
        ("FLUSHDB", "commit", None, "+OK", "lagged"),
    ] {
        let (cache, tier) = tiered(Sync, &[("a", "1")]);
        let [mut writer, mut subscriber] = [(); 2].map(|()| Remote::resp(&cache));
        subscriber.ask("GET a;SUBSCRIBE r:default").await;
        tier.release("load a").await;
        subscriber.heard().await;
        assert_eq!([writer.ask(command).await, subscriber.heard().await], ["", ""]);
        assert_eq!(in_memory(&cache, "a").unwrap(), "1");
        tier.release(commit).await;
        assert_eq!(writer.heard().await, reply);
        assert_eq!(subscriber.heard().await, format!("*3 message r:default {event}"));
        assert_eq!(in_memory(&cache, "a").as_deref(), after);
    }
}

#[tokio::test(start_paused = true)]
async fn writers_share_a_commit_and_build_on_each_other() {
    let (cache, tier) = tiered(Sync, &[]);
    let [mut first, mut second, mut third] = [(); 3].map(|()| Remote::resp(&cache));
    first.ask("INCR n;HSET h f 1").await;
    second.ask("INCR n;HSET h g 2").await;
    third.ask("INCR n;HDEL h f;HVALS h").await;
    tier.release("commit n h").await;
    assert_eq!([first.heard().await, second.heard().await], [":1 :1", ""]);
    assert_eq!(["n", "h"].map(|key| in_memory(&cache, key).unwrap()), ["1", "1"]);
    tier.release("commit n h").await;
    assert_eq!([second.heard().await, third.heard().await], [":2 :1", ":3 :1 *1 2"]);
    assert_eq!(["n", "h"].map(|key| in_memory(&cache, key).unwrap()), ["3", "2"]);
}

#[tokio::test(start_paused = true)]
async fn a_message_does_not_overtake_the_write_before_it() {
    let (cache, tier) = tiered(Sync, &[]);
    let [mut writer, mut subscriber] = [(); 2].map(|()| Remote::resp(&cache));
    subscriber.ask("SUBSCRIBE news").await;
    writer.ask("SET a 1;PUBLISH news look").await;
    assert_eq!(subscriber.heard().await, "");
    tier.release("commit a").await;
    assert_eq!(
        [writer.heard().await, subscriber.heard().await],
        ["+OK :1", "*3 message news look"]
    );
}

/// Deadlines follow the system's clock, which a paused runtime does not move.
fn outlast(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis + 20));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_expires_during_its_commit_is_announced_and_invalidated() {
    let (cache, tier) = tiered(Sync, &[]);
    let mut remote = Remote::resp(&cache);
    remote.ask("HELLO 3;CONFIG SET notify-keyspace-events K$x;SUBSCRIBE __keyspace@0__:a").await;
    remote.ask("CLIENT TRACKING ON BCAST NOLOOP").await;
    remote.ask("SET a 1 PX 1").await;
    outlast(1);
    tier.release("commit a").await;
    let [set, expired] = ["set", "expired"].map(|it| format!(">3 message __keyspace@0__:a {it}"));
    assert_eq!(remote.heard().await, format!("+OK {set} {expired} >2 invalidate *1 a"));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_expires_while_a_change_to_it_is_committed_is_announced_once_and_last() {
    let (cache, tier) = tiered(Sync, &[]);
    let [mut writer, mut subscriber] = [(); 2].map(|()| Remote::resp(&cache));
    writer.ask("CONFIG SET notify-keyspace-events K$x;SET a 1 PX 2000").await;
    tier.release("commit a").await;
    subscriber.ask("SUBSCRIBE __keyspace@0__:a").await;
    writer.ask("APPEND a 2").await;
    outlast(2000);
    tier.release("commit a").await;
    let events = ["append", "expired"].map(|it| format!("*3 message __keyspace@0__:a {it}"));
    assert_eq!(subscriber.heard().await, events.join(" "));
}

#[tokio::test(start_paused = true)]
async fn in_sync_mode_a_failed_commit_takes_back_all_that_followed_it() {
    let (cache, tier) = tiered(Sync, &[("a", "1")]);
    let [mut first, mut second] = [(); 2].map(|()| Remote::resp(&cache));
    first.ask("INCR a;RCREATE new").await;
    tier.release("load a").await;
    second.ask("GET a;FLUSHDB").await;
    tier.fail("commit a").await;
    let both = format!("{FAILED} {FAILED}");
    assert_eq!([first.heard().await, second.heard().await], [&*both, &*both]);
    assert_eq!(first.ask("GET a;REGIONS;SET b 1").await, format!("1 *1 default {FAILED}"));

    pass_time().await;
    tier.release("recover").await;
    first.ask("INCR a").await;
    tier.release("commit a").await;
    assert_eq!(first.heard().await, ":2");
}

#[tokio::test(start_paused = true)]
async fn a_failed_commit_that_did_take_effect_is_published_once_that_is_known() {
    let (cache, tier) = tiered(Sync, &[("a", "1")]);
    let mut remote = Remote::resp(&cache);
    remote.ask("INCR a;RCREATE new").await;
    tier.release("load a").await;
    tier.fail("commit a").await;
    remote.heard().await;
    tier.land();
    pass_time().await;
    tier.release("recover").await;
    assert_eq!(in_memory(&cache, "a").unwrap(), "2");
    assert_eq!(remote.ask("REGIONS").await, "*2 default new");
}

#[tokio::test(start_paused = true)]
async fn in_async_mode_what_was_acknowledged_outlasts_a_failed_commit() {
    let (cache, tier) = tiered(Async, &[]);
    let mut remote = Remote::resp(&cache);
    assert_eq!(remote.ask("MSET a 1 b 2 c 3").await, "+OK");
    assert!(tier.calls().await.is_empty(), "a batch lingers for more changes");
    pass_time().await;
    tier.fail("commit a b c").await;
    assert_eq!(remote.ask("MGET a b c;SET d 4").await, format!("*3 1 2 3 {FAILED}"));
    pass_time().await;
    tier.release("recover").await;
    tier.release("commit a b c").await;
    assert_eq!(remote.ask("DBSIZE;SET d 4").await, ":3 +OK");
}

#[tokio::test(start_paused = true)]
async fn writers_wait_while_the_journal_is_full_and_readers_do_not() {
    let (cache, tier) = tiered(Async, &[]);
    let [mut writer, mut reader] = [(); 2].map(|()| Remote::resp(&cache));
    let mut written = 0;
    while writer.ask("SETRANGE a 4000000 x").await == ":4000001" {
        written += 4;
        assert!(written <= 40, "the journal holds two batches of about 16 MiB");
    }
    assert_eq!(reader.ask("STRLEN a").await, ":4000001");
    tier.release("commit a").await;
    assert_eq!(writer.heard().await, ":4000001");
}

#[tokio::test(start_paused = true)]
async fn a_stop_refuses_writes_and_commits_the_earlier_ones_before_it_closes() {
    let (cache, tier) = tiered(Async, &[]);
    let mut remote = Remote::resp(&cache);
    remote.ask("SET a 1").await;
    crate::cache::stop_committing(&cache);
    assert_eq!(remote.ask("SET b 2;GET a").await, "-ERR the daemon is stopping 1");
    assert_eq!(tier.calls().await, ["commit a"]);
    tier.release("commit a").await;
    assert_eq!(tier.calls().await, ["close"]);
}
