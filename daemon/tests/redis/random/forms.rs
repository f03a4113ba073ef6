//! The commands under test.
//!
//! A form is its required words, then its options after `|`, of which any may come in any order.
//! Words in capitals stand for themselves, and the others for a choice made in `words.rs`.
//! The number is how often the form is chosen, relative to the rest of its family.

pub type Family = &'static [(u32, &'static str)];

pub const FAMILIES: [Family; 8] =
    [STRINGS, COUNTERS, KEYS, DEADLINES, HASHES, TRANSACTIONS, CHANNELS, CONNECTION];

/// Part of every round, so that the other commands have something to work on.
pub const STOCK: Family =
    &[(3, "SET key value"), (1, "SET key value EX seconds"), (2, "HSET key field value")];

const STRINGS: Family = &[
    (
        6,
        "SET key value | NX | XX | GET | KEEPTTL | EX seconds | PX millis | EXAT at | PXAT at_millis",
    ),
    (2, "GET key"),
    (1, "SETNX key value"),
    (1, "SETEX key seconds value"),
    (1, "PSETEX key millis value"),
    (1, "GETSET key value"),
    (1, "GETDEL key"),
    (3, "GETEX key | PERSIST | EX seconds | PX millis | EXAT at | PXAT at_millis"),
    (1, "MGET key | key"),
    (1, "MSET key value | key value"),
    (1, "MSETNX key value | key value"),
    (1, "APPEND key value"),
    (1, "STRLEN key"),
    (2, "GETRANGE key index index"),
    (1, "SUBSTR key index index"),
    (2, "SETRANGE key offset value"),
    (4, "LCS key key | LEN | IDX | IDX MINMATCHLEN index | IDX WITHMATCHLEN | WITHMATCHLEN"),
];

const COUNTERS: Family = &[
    (2, "SET key integer"),
    (1, "SET key float KEEPTTL"),
    (1, "INCR key"),
    (1, "DECR key"),
    (1, "INCRBY key integer"),
    (1, "DECRBY key integer"),
    (4, "INCRBYFLOAT key float"),
    (1, "HSET key field integer | field float"),
    (2, "HINCRBY key field integer"),
    (3, "HINCRBYFLOAT key field float"),
];

const KEYS: Family = &[
    (2, "DEL key | key"),
    (2, "UNLINK key | key"),
    (2, "EXISTS key | key"),
    (2, "TOUCH key | key"),
    (2, "TYPE key"),
    (4, "RENAME key key"),
    (4, "RENAMENX key key"),
    (6, "COPY key key | REPLACE | DB database"),
    (6, "KEYS pattern"),
    (6, "SCAN cursor | MATCH pattern | COUNT count | TYPE type"),
    (2, "RANDOMKEY"),
    (2, "DBSIZE"),
    (2, "SELECT database"),
    (1, "FLUSHDB | SYNC | ASYNC"),
    (1, "FLUSHALL | SYNC | ASYNC"),
];

const DEADLINES: Family = &[
    (3, "EXPIRE key seconds | NX | XX | GT | LT"),
    (3, "PEXPIRE key millis | NX | XX | GT | LT"),
    (3, "EXPIREAT key at | NX | XX | GT | LT"),
    (3, "PEXPIREAT key at_millis | NX | XX | GT | LT"),
    (1, "PERSIST key"),
    (1, "TTL key"),
    (1, "PTTL key"),
    (1, "EXPIRETIME key"),
    (1, "PEXPIRETIME key"),
];

const HASHES: Family = &[
    (3, "HSET key field value | field value"),
    (1, "HMSET key field value | field value"),
    (1, "HSETNX key field value"),
    (1, "HGET key field"),
    (1, "HMGET key field | field"),
    (3, "HDEL key field | field"),
    (1, "HEXISTS key field"),
    (1, "HSTRLEN key field"),
    (1, "HLEN key"),
    (1, "HKEYS key"),
    (1, "HVALS key"),
    (1, "HGETALL key"),
    (1, "HRANDFIELD key"),
    (3, "HRANDFIELD key picks | WITHVALUES"),
    (3, "HSCAN key cursor | MATCH pattern | COUNT count"),
];

const TRANSACTIONS: Family =
    &[(8, "MULTI"), (1, "EXEC"), (1, "DISCARD"), (6, "WATCH key | key"), (1, "UNWATCH")];

const CHANNELS: Family = &[
    (2, "SUBSCRIBE channel | channel"),
    (2, "PSUBSCRIBE pattern | pattern"),
    (2, "UNSUBSCRIBE | channel"),
    (2, "PUNSUBSCRIBE | pattern"),
    (8, "PUBLISH channel value"),
    (1, "PUBSUB CHANNELS | pattern"),
    (1, "PUBSUB NUMSUB | channel"),
    (1, "PUBSUB NUMPAT"),
];

const CONNECTION: Family = &[
    (2, "PING | value"),
    (1, "ECHO value"),
    (1, "HELLO"),
    (2, "HELLO protocol | SETNAME name"),
    (1, "RESET"),
    (1, "TIME"),
    (1, "CLIENT ID"),
    (2, "CLIENT GETNAME"),
    (2, "CLIENT SETNAME name"),
];

/// How a connection gets out of a transaction.
pub const ENDINGS: Family = &[(8, "EXEC"), (1, "DISCARD")];

/// How a connection gets out of its subscriptions.
pub const DEPARTURES: Family = &[(1, "UNSUBSCRIBE"), (1, "PUNSUBSCRIBE")];

/// A form's required words, and its options.
pub fn split(form: &str) -> (&str, Vec<&str>) {
    let mut parts = form.split(" | ");
    (parts.next().unwrap(), parts.collect())
}
