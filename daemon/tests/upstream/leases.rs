//! Leases in front of an upstream.

use localcached_client::{Client, Error, Format, LoadOptions};

use crate::servers::Redis;
use crate::support::wait_until;
use crate::{near, read};

/// Whether the loaded value was stored.
fn load(client: &Client, key: &str, meanwhile: impl FnOnce()) -> bool {
    let loader = || {
        meanwhile();
        Ok::<_, Error>("loaded")
    };
    u64::from(client.get_or_load(key, Format::Raw, LoadOptions::new(), loader).unwrap().version())
        != 0
}

#[test]
fn a_load_is_stored_upstream_unless_the_key_was_touched_there_or_here() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &["--upstream-prefixes", "t:"]);
    let client = daemon.client();
    assert!(load(&client, "t:calm", || ()));
    assert_eq!(redis.say("GET t:calm"), "loaded");

    assert!(!load(&client, "t:deleted", || _ = client.del("t:deleted").unwrap()));
    assert!(!load(&client, "untracked", || _ = redis.say("SET untracked theirs")));
    assert!(!load(&client, "t:gone", || {
        redis.say("SET t:gone theirs");
        redis.say("DEL t:gone");
        wait_until("the invalidation voids it", || daemon.number("/leases/held") == 0);
    }));
    assert_eq!(
        ["t:deleted", "untracked", "t:gone"].map(|key| read(&client, key)),
        ["nil", "theirs", "nil"]
    );
}

#[test]
fn many_callers_cause_one_load() {
    let redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    let all_wait = || wait_until("the others wait", || daemon.number("/leases/waits") >= 7);
    std::thread::scope(|scope| {
        (0..8).for_each(|_| _ = scope.spawn(|| assert!(load(&daemon.client(), "k", all_wait))));
    });
    assert_eq!((daemon.number("/leases/granted"), redis.calls("set")), (1, 1));
}
