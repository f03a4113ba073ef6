//! Lists and sorted sets that others change while they are loaded from a disk.

use super::Remote;
use crate::cache::Durability::{Async, Sync};
use crate::cache::testing::{in_memory, tiered};

#[tokio::test(start_paused = true)]
async fn a_load_that_is_overtaken_gives_nothing_old() {
    const LIST: [&str; 2] = ["RPUSH k a b", "LRANGE k 0 -1"];
    const SORTED: [&str; 2] = ["ZADD k 1 a 2 b", "ZRANGE k 0 -1"];
    let wrong_type = "-WRONGTYPE Operation against a key holding the wrong kind of value";
    // A count waits for the commit in either mode. The other keys push `k` out of the arena.
    let evict = "MSET x 0 y 0 z 0;MGET x y z;MSET x 0 y 0 z 0;MGET x y z;MSET x 0 y 0 z 0;DBSIZE";
    for ([fill, read], change, elements) in [
        (LIST, "RPUSH new c;RENAME new k", "*1 c"),
        (LIST, "RPUSH new c;RENAME new k;DBSIZE;LPUSH k d;DBSIZE;RPUSH k e", "*3 d c e"),
        (LIST, "DEL k;RPUSH k c d;DBSIZE;LPOP k;EXPIRE k 100", "*1 d"),
        (LIST, "DEL k;ZADD k 1 a", wrong_type),
        (SORTED, "DEL k;ZADD k 2 c;DBSIZE;ZADD k 1 d;DBSIZE;EXPIRE k 100", "*2 d c"),
        (SORTED, "DEL k", "*0"),
    ] {
        for durability in [Sync, Async] {
            let (cache, tier) = tiered(durability, &[]);
            let [mut reader, mut writer] = [(); 2].map(|()| Remote::resp(&cache));
            writer.ask(&format!("{fill};{evict}")).await;
            tier.release_all().await;
            assert_eq!(in_memory(&cache, "k"), None);
            reader.ask(read).await;
            let overtaken = tier.set_aside("load k").await;
            writer.ask(&format!("SET k v;{change};{evict}")).await;
            tier.release_all().await;
            overtaken.release().await;
            tier.release_all().await;
            assert_eq!(reader.heard().await, elements, "{change} in {durability:?}");
            let at_once = reader.ask(read).await;
            tier.release_all().await;
            assert_eq!(at_once + &reader.heard().await, elements, "{change} in {durability:?}");
        }
    }
}
