//! Shard channels: SSUBSCRIBE, SPUBLISH and their relatives.

use crate::reference::Servers;
use crate::replies::show;
use crate::support::{Daemon, Resp};

/// Each command after the connection that sends it: the subscriber or the other one.
const STEPS: &str = "\
    s SUNSUBSCRIBE; s SSUBSCRIBE; o SPUBLISH a; o SPUBLISH a nobody; s SSUBSCRIBE a b a; s GET k; \
    s SPUBLISH a own; o SPUBLISH a one; o PUBLISH a plain; o PUBSUB SHARDCHANNELS a*; \
    o PUBSUB CHANNELS; o PUBSUB SHARDCHANNELS a b; o PUBSUB SHARDNUMSUB a c; o PUBSUB NUMSUB a; \
    s SUBSCRIBE a; s PSUBSCRIBE *; o SPUBLISH a two; o PUBLISH a three; o SPUBLISH c nobody; \
    s UNSUBSCRIBE; s PUNSUBSCRIBE; s GET k; o MULTI; o SPUBLISH b queued; o EXEC; \
    o EVAL return(redis.call('spublish','b','scripted')) 0; \
    o EVAL return(redis.pcall('ssubscribe','b').err~=nil) 0; \
    s SUNSUBSCRIBE b c; o SPUBLISH b gone; s SUNSUBSCRIBE; s GET k; \
    s SSUBSCRIBE r:default; o SET k v; o SPUBLISH r:default no-topic; o DEL k; \
    s RESET; o SPUBLISH r:default gone; o PUBSUB SHARDCHANNELS";

/// All that a connection has been sent so far.
fn drain(client: &mut Resp) -> Vec<String> {
    client.send(&["PING", "the-end"]);
    let replies = std::iter::repeat_with(|| show(&client.receive()));
    let mut replies: Vec<_> = replies.take_while(|it| !it.contains("the-end")).collect();
    // A publisher's own message may come on either side of its reply.
    replies.sort_by_key(|it| it.contains("\"own\""));
    replies
}

#[test]
fn they_behave_as_on_redis() {
    let servers = Servers::start();
    for hello in ["HELLO 2", "HELLO 3"] {
        let (mut subscribers, mut others) = (servers.connect(), servers.connect());
        subscribers.iter_mut().for_each(|client| drop(client.say(hello)));
        for step in STEPS.split("; ") {
            let words: Vec<_> = step.split(' ').collect();
            let [redis, daemon] = [0, 1].map(|side| {
                let mut heard = Vec::new();
                match words[0] {
                    "s" => subscribers[side].send(&words[1..]),
                    _ => heard.push(show(&others[side].call(&words[1..]))),
                }
                [heard, drain(&mut subscribers[side])].concat()
            });
            assert_eq!(daemon, redis, "{hello}: {step}");
        }
    }
}

#[test]
fn a_subscriber_is_listed_until_it_is_killed() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut subscriber, mut other) = (daemon.resp(), daemon.resp());
    subscriber.say("SSUBSCRIBE a");
    assert!(other.say("CLIENT LIST TYPE pubsub").contains(" flags=PU db=0 sub=0 psub=0 ssub=1 "));
    assert!(other.say("INFO stats").contains("pubsubshard_channels:1"));
    assert_eq!(other.say("CLIENT KILL TYPE pubsub"), "1");
    assert!(subscriber.try_receive().is_none());
    crate::support::wait_until("it has left", || other.say("SPUBLISH a late") == "0");
}

#[test]
fn a_subscriber_that_misses_a_message_is_disconnected() {
    let daemon = Daemon::start_with_resp(&["--pubsub-capacity", "1"]);
    let (mut subscriber, mut other) = (daemon.resp(), daemon.resp());
    subscriber.say("SSUBSCRIBE a");
    for command in ["MULTI", "SPUBLISH a one", "SPUBLISH a two", "EXEC"] {
        other.say(command);
    }
    assert!(subscriber.try_receive().is_none());
}
