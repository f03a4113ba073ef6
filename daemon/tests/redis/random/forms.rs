//! The commands under test.
//!
//! A form is its required words, then its options after `|`, of which any may come in any order.
//! Numbers and words in capitals stand for themselves, and the others for a choice made in `words.rs`.
//! The number is how often the form is chosen, relative to the rest of its family.

pub type Family = &'static [(u32, &'static str)];

pub const FAMILIES: [Family; 15] = [
    STRINGS,
    COUNTERS,
    BITMAPS,
    KEYS,
    DEADLINES,
    HASHES,
    LISTS,
    SETS,
    SCORES,
    RANGES,
    NAME_RANGES,
    ALGEBRA,
    TRANSACTIONS,
    CHANNELS,
    CONNECTION,
];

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
    (4, "MOVE key database"),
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

const BITMAPS: Family = &[
    (4, "SETBIT key bit_offset bit"),
    (1, "GETBIT key bit_offset"),
    (1, "BITCOUNT key"),
    (3, "BITCOUNT key bit_index bit_index | BYTE | BIT"),
    (2, "BITPOS key bit | bit_index"),
    (3, "BITPOS key bit bit_index bit_index | BYTE | BIT"),
    (1, "BITOP AND key key | key"),
    (1, "BITOP OR key key | key"),
    (1, "BITOP XOR key key | key"),
    (1, "BITOP NOT key key"),
    (3, "BITFIELD key | GET width place | SET width place field_value | OVERFLOW SAT"),
    (2, "BITFIELD key OVERFLOW SAT SET width place field_value | INCRBY width place integer"),
    // Redis hides from WATCH a string that only failed writes have lengthened, so the first never fails.
    (
        4,
        "BITFIELD key INCRBY width place integer OVERFLOW FAIL | SET width place field_value | INCRBY width place integer | OVERFLOW WRAP",
    ),
    (2, "BITFIELD_RO key | GET width place | OVERFLOW WRAP"),
];

const LISTS: Family = &[
    (4, "LPUSH list member | member | value"),
    (6, "RPUSH list member member member | value"),
    (1, "LPUSHX list member | member"),
    (1, "RPUSHX list member | member"),
    (2, "LINSERT list BEFORE member value"),
    (2, "LINSERT list AFTER member member"),
    (2, "LSET list index member"),
    (2, "LREM list index member"),
    (2, "LTRIM list index index"),
    (1, "LLEN list"),
    (2, "LINDEX list index"),
    (3, "LRANGE list index index"),
    (4, "LPOS list member | RANK rank | COUNT amount | MAXLEN amount"),
    (1, "LPOP list | amount"),
    (1, "RPOP list | amount"),
    (1, "LMPOP 2 list list side | COUNT amount"),
    (1, "LMPOP numkeys list side"),
    (2, "LMOVE list list side side"),
    (1, "RPOPLPUSH list list"),
    (1, "BLPOP list list timeout"),
    (1, "BRPOP list list timeout"),
    (1, "BLMPOP timeout 2 list list side | COUNT amount"),
    (1, "BLMOVE list list side side timeout"),
    (1, "BRPOPLPUSH list list timeout"),
];

const SETS: Family = &[
    (10, "SADD set member member | member | long_member"),
    (2, "SREM set member | member"),
    (2, "SMOVE set set member"),
    (1, "SPOP set | amount"),
    (1, "SCARD set"),
    (1, "SISMEMBER set member"),
    (1, "SMISMEMBER set member | member"),
    (1, "SMEMBERS set"),
    (2, "SRANDMEMBER set | picks"),
    (2, "SSCAN set cursor | MATCH pattern | COUNT count"),
    (1, "SINTER set | set"),
    (1, "SUNION set | set"),
    (1, "SDIFF set | set"),
    (1, "SINTERSTORE set set | set"),
    (1, "SUNIONSTORE set set | set"),
    (1, "SDIFFSTORE set set | set"),
    (2, "SINTERCARD 2 set set | LIMIT amount"),
    (1, "SINTERCARD numkeys set set"),
];

const SCORES: Family = &[
    (10, "ZADD zset score member | score member | score long_member"),
    (6, "ZADD zset condition score member | score member"),
    (3, "ZADD zset condition condition score member"),
    (3, "ZADD zset CH condition score member | score member"),
    (3, "ZADD zset condition INCR score member"),
    (3, "ZINCRBY zset score member"),
    (2, "ZREM zset member | member"),
    (1, "ZCARD zset"),
    (1, "ZSCORE zset member"),
    (1, "ZMSCORE zset member | member"),
    (1, "ZRANK zset member"),
    (1, "ZREVRANK zset member"),
    (1, "ZRANDMEMBER zset"),
    (2, "ZRANDMEMBER zset picks | WITHSCORES"),
    (2, "ZSCAN zset cursor | MATCH pattern | COUNT count"),
    (1, "ZPOPMIN zset | amount"),
    (1, "ZPOPMAX zset | amount"),
    (1, "ZMPOP 2 zset zset extreme | COUNT amount"),
    (1, "ZMPOP numkeys zset extreme"),
    (1, "BZPOPMIN zset zset timeout"),
    (1, "BZPOPMAX zset zset timeout"),
    (1, "BZMPOP timeout 2 zset zset extreme | COUNT amount"),
];

const RANGES: Family = &[
    (10, "ZADD zset score member score member score member"),
    (1, "ZCOUNT zset bound bound"),
    (3, "ZRANGE zset index index | REV | WITHSCORES | LIMIT index -1"),
    (3, "ZRANGE zset bound bound BYSCORE | REV | WITHSCORES | LIMIT rank rank"),
    (1, "ZREVRANGE zset index index | WITHSCORES"),
    (2, "ZRANGEBYSCORE zset bound bound | WITHSCORES | LIMIT amount index"),
    (2, "ZREVRANGEBYSCORE zset bound bound | WITHSCORES | LIMIT amount index"),
    (1, "ZRANGESTORE zset zset index index | REV"),
    (1, "ZRANGESTORE zset zset bound bound BYSCORE | REV | LIMIT amount index"),
    (1, "ZREMRANGEBYRANK zset index index"),
    (1, "ZREMRANGEBYSCORE zset bound bound"),
];

/// Redis specifies these only where all scores are equal, as they are in a `names` key.
const NAME_RANGES: Family = &[
    (4, "ZADD names 0 member 0 member | 0 long_member"),
    (1, "ZLEXCOUNT names name_bound name_bound"),
    (2, "ZRANGE names name_bound name_bound BYLEX | REV | LIMIT amount index"),
    (1, "ZRANGEBYLEX names name_bound name_bound | LIMIT amount index"),
    (1, "ZREVRANGEBYLEX names name_bound name_bound | LIMIT amount index"),
    (1, "ZRANGESTORE zset names name_bound name_bound BYLEX | REV | LIMIT amount index"),
    (1, "ZREMRANGEBYLEX names name_bound name_bound"),
];

const ALGEBRA: Family = &[
    (8, "ZADD zset score member score member score member"),
    (3, "SADD set member member member"),
    (3, "ZUNION 2 source source | WEIGHTS score score | AGGREGATE aggregate | WITHSCORES"),
    (3, "ZINTER 2 source source | WEIGHTS score score | AGGREGATE aggregate | WITHSCORES"),
    (1, "ZUNION numkeys source source source WITHSCORES"),
    (1, "ZDIFF 2 source source | WITHSCORES"),
    (
        2,
        "ZUNIONSTORE zset 3 source source source | WEIGHTS score score score | AGGREGATE aggregate",
    ),
    (2, "ZINTERSTORE zset 2 source source | WEIGHTS score score | AGGREGATE aggregate"),
    (1, "ZDIFFSTORE zset 2 source source"),
    (1, "ZDIFFSTORE zset numkeys source"),
    (1, "ZINTERCARD 2 source source | LIMIT amount"),
    (1, "ZINTERCARD numkeys source"),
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
