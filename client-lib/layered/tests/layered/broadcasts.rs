//! Changes told to other instances, each of which has a local level of its own.

use localcached_layered::{Answer, Mode, Moka, Redis};
use nix::sys::signal::Signal;

use crate::common::{Names, Source, cached, done, fresh, some, until};
use crate::servers::Server;
use crate::{builder, recovered};

const CHANNEL: &str = "localcached:invalidate:shop:name";

async fn instance(redis: &Server, mode: Mode) -> Names<Moka, Redis> {
    let builder = builder(Moka::new(1 << 20)).remote(redis.level());
    builder.mode(mode).broadcast(true).build().await.unwrap()
}

#[tokio::test]
async fn sets_and_deletes_drop_the_copies_on_another_host() {
    let (daemon, redis) = (Server::daemon(&[]), Server::redis());
    let here = instance(&redis, Mode::Both).await;
    let there =
        builder(daemon.arena()).remote(redis.level()).broadcast(true).build().await.unwrap();
    Source::of(&[(1, "old"), (2, "old")]).mget(&there, &[1, 2]).await.unwrap();
    here.del(&1).await.unwrap();
    here.set(&2, &"new".into()).await.unwrap();
    until("both are heard", async || there.stats().invalidations == 2).await;
    assert_eq!((cached(&there, 1).await, cached(&there, 2).await), (Answer::Miss, fresh("new")));
}

#[tokio::test]
async fn redis_can_carry_them_without_holding_values() {
    let redis = Server::redis();
    let (here, there) = (instance(&redis, Mode::Local).await, instance(&redis, Mode::Local).await);
    let source = Source::of(&[(1, "old")]);
    let slow = source.stall(&there, 1).await;
    here.set(&1, &"new".into()).await.unwrap();
    until("it is heard", async || there.stats().invalidations == 1).await;
    source.hold(false);
    assert_eq!((done(slow).await, cached(&there, 1).await), (some("old"), Answer::Miss));

    // By the time that it hears this, it has passed over its own message.
    there.del(&2).await.unwrap();
    until("it is heard", async || here.stats().invalidations > 0).await;
    assert_eq!((cached(&here, 1).await, redis.say::<u64>(&["DBSIZE"])), (fresh("new"), 0));

    drop((here, there));
    let listeners = || redis.say::<(String, u64)>(&["PUBSUB", "NUMSUB", CHANNEL]).1;
    until("the listeners end", async || listeners() == 0).await;
}

#[tokio::test]
async fn a_malformed_message_is_counted_and_later_ones_are_heard() {
    let redis = Server::redis();
    let cache = instance(&redis, Mode::Local).await;
    cache.mset(&[1, 2].map(|id| (id, "kept".into()))).await.unwrap();
    let nested = format!(r#"{{"keys":{}"#, "[".repeat(100_000));
    let malformed = [
        "",
        "\0\u{ff}",
        "{}",
        r#"["",[],true]"#,
        r#"{"keys":[1]}"#,
        r#"{"keys":["shop:name:1","other:area:1"]}"#,
        &nested,
    ];
    for message in malformed.iter().chain([&r#"{"keys":["shop:name:2"],"new field":0}"#]) {
        assert_eq!(redis.say::<u64>(&["PUBLISH", CHANNEL, message]), 1);
    }
    until("the last is heard", async || cache.stats().invalidations == 1).await;
    assert_eq!(cache.stats().malformed_messages, malformed.len() as u64);
    assert_eq!((cached(&cache, 1).await, cached(&cache, 2).await), (fresh("kept"), Answer::Miss));

    redis.say::<()>(&["PUBLISH", CHANNEL, r#"{"all":true}"#]);
    until("it is heard", async || cache.stats().invalidations == 2).await;
    recovered(&cache).await;
    assert_eq!(cached(&cache, 1).await, Answer::Miss);
}

#[tokio::test]
async fn after_a_gap_in_the_messages_every_local_copy_goes() {
    let mut redis = Server::redis();
    let (cache, source) = (instance(&redis, Mode::Local).await, Source::of(&[(1, "ada")]));
    for gaps in 1..=3 {
        source.get(&cache, 1).await.unwrap();
        match gaps {
            1 => redis.say::<()>(&["CLIENT", "KILL", "TYPE", "pubsub"]),
            2 => {
                redis.stop();
                redis.launch();
            }
            // More at once than its queue holds.
            _ => {
                let flood = r#"for _ = 1, 20000 do redis.call('PUBLISH', ARGV[1], '{"keys":["shop:name:2"]}') end"#;
                redis.say::<()>(&["EVAL", flood, "0", CHANNEL]);
            }
        }
        until("it listens again", async || cache.stats().resubscriptions == gaps).await;
        recovered(&cache).await;
        assert_eq!(cached(&cache, 1).await, Answer::Miss);
    }
}

#[tokio::test]
async fn a_change_is_made_locally_before_it_is_told() {
    let redis = Server::redis();
    let cache = instance(&redis, Mode::Local).await;
    redis.signal(Signal::SIGSTOP);
    let setter = cache.clone();
    let setting = tokio::spawn(async move { setter.set(&1, &"new".into()).await });
    until("it is stored", async || cached(&cache, 1).await == fresh("new")).await;
    assert!(!setting.is_finished());
    redis.signal(Signal::SIGCONT);
    done(setting).await;
}
