//! Random commands on a daemon whose arena holds two keys, beside one with no disk. A command that
//! forgot to load a key would answer differently. `DISK_SEED` repeats a run.

use fastrand::Rng;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Data, MODES, restart};
use crate::support::{Daemon, Reply, Resp};

const ROUNDS: usize = 8;
const BURSTS: usize = 250;
const MAX_BURST: usize = 8;

/// `K` is any key, and `L`, `S` and `Z` are most often a list, a set and a sorted set. `I` is an index, `F` a field, `V` a value, `N` a small number, `T` a far time and `R` a region.
const COMMANDS: &str = "GET K, MGET K K K K, STRLEN K, GETRANGE K N N, SUBSTR K N N, LCS K K, \
    SET K V, SET K V NX, SET K V XX, SET K V GET, SET K V KEEPTTL, SET K V EXAT T, SETNX K V, \
    SETEX K T V, PSETEX K T V, GETSET K V, GETDEL K, GETEX K PERSIST, GETEX K EXAT T, \
    MSET K V K V K V, MSETNX K V K V, APPEND K V, SETRANGE K N V, INCR K, DECR K, INCRBY K N, \
    DECRBY K N, INCRBYFLOAT K 0.5, DEL K K, UNLINK K, EXISTS K K K, TOUCH K K, TYPE K, RENAME K K, \
    RENAMENX K K, COPY K K, COPY K K REPLACE, COPY K K DB 1 REPLACE, MOVE K 1, MOVE K 0, \
    EXPIRE K T, EXPIRE K T NX, \
    PEXPIRE K T XX, EXPIREAT K T, PEXPIREAT K 1, PERSIST K, TTL K, PTTL K, EXPIRETIME K, \
    PEXPIRETIME K, HSET K F V, HSET K F V F V F V, HSET K F V F V, HMSET K F V, HSETNX K F V, \
    HDEL K F F, HINCRBY K F N, HINCRBYFLOAT K F 0.5, HGET K F, HMGET K F F, HEXISTS K F, \
    HSTRLEN K F, HLEN K, HKEYS K, HVALS K, HGETALL K, HRANDFIELD K 100, HSCAN K 0 COUNT 100, \
    JSET K {\"n\":1}, JSET K N $.n, JGET K, JGET K $.n";
const BITMAPS: &str = "SETBIT K N 1, SETBIT K N 0, GETBIT K N, BITCOUNT K, BITCOUNT K I I BIT, \
    BITPOS K 1, BITPOS K 0 I I, BITOP AND K K K, BITOP XOR K K K K, BITOP NOT K K, \
    BITFIELD K GET u8 N, BITFIELD K SET i5 N N INCRBY u9 N N, BITFIELD_RO K GET i16 N";
const LISTS: &str = "LPUSH L F V, RPUSH L F F V F, RPUSH L V F F, LPUSHX L F, RPUSHX L V, \
    LINSERT L BEFORE F V, LINSERT L AFTER F F, LSET L I V, LREM L I F, LTRIM L N I, LTRIM L 0 -1, LLEN L, \
    LINDEX L I, LRANGE L 0 -1, LRANGE L I I, LPOS L F COUNT 0, LPOP L, RPOP L N, LMPOP 2 L L LEFT, \
    LMOVE L L LEFT RIGHT, RPOPLPUSH L L, BLPOP L L 0.001, BRPOP L 0.001, BLMPOP 0.001 2 L L RIGHT, \
    BLMOVE L L RIGHT RIGHT 0.001, BRPOPLPUSH L L 0.001";
/// Random picks take all the members, so that both daemons pick alike.
const SETS: &str = "SADD S F, SADD S F F V, SADD S F F F, SREM S F F, SMOVE S S F, SPOP S 1000, SCARD S, \
    SISMEMBER S F, SMISMEMBER S F F, SMEMBERS S, SRANDMEMBER S 1000, SSCAN S 0 COUNT 1000, SINTER S S, \
    SUNION S S, SDIFF S S, SINTERCARD 2 S S, SINTERSTORE S S S, SUNIONSTORE S S S, SDIFFSTORE S S S";
const SORTED_SETS: &str = "ZADD Z N F, ZADD Z N F N F N V, ZADD Z N F N F N F, ZADD Z N V N F, \
    ZADD Z GT CH N F, ZADD Z XX INCR N F, ZINCRBY Z N F, ZREM Z F F, ZCARD Z, ZSCORE Z F, ZMSCORE Z F F, \
    ZRANK Z F, ZREVRANK Z F, ZRANDMEMBER Z 1000, ZSCAN Z 0 COUNT 1000, ZPOPMIN Z, ZPOPMAX Z N, \
    ZMPOP 2 Z Z MIN, BZPOPMIN Z Z 0.001, BZPOPMAX Z 0.001, BZMPOP 0.001 2 Z Z MAX, ZCOUNT Z N N, \
    ZLEXCOUNT Z - +, ZRANGE Z 0 -1 WITHSCORES, ZREVRANGE Z I I, ZRANGEBYSCORE Z N N, \
    ZREVRANGEBYSCORE Z N N, ZRANGEBYLEX Z - +, ZREVRANGEBYLEX Z + -, ZRANGESTORE Z Z I I, \
    ZREMRANGEBYRANK Z I I, ZREMRANGEBYSCORE Z N N, ZREMRANGEBYLEX Z - +, ZUNION 2 Z S WITHSCORES, \
    ZINTER 2 Z Z WITHSCORES, ZDIFF 2 Z S, ZINTERCARD 2 S Z, ZUNIONSTORE Z 2 Z S, ZINTERSTORE Z 2 Z Z, \
    ZDIFFSTORE Z 2 Z Z";
const OUTSIDE_TRANSACTIONS: &str = "DBSIZE, KEYS *, JSEARCH n>0, SELECT 0, SELECT 1, WATCH K K";
const RARE: &str = "FLUSHDB, FLUSHALL, RPURGE, RCONFIG R TTL 100000, RCONFIG R TTL 0, RDROP R, \
    REGIONS, COMPACT";

fn draw(random: &mut Rng, patterns: &str) -> Vec<String> {
    let pattern = random.choice(patterns.split(", ").collect::<Vec<_>>()).unwrap();
    let word = |word| match word {
        "L" | "S" | "Z" if random.u8(..10) > 0 => format!("{word}{}", random.u8(..3)),
        "K" if random.u8(..5) == 0 => {
            format!("{}{}", random.choice(["L", "S", "Z"]).unwrap(), random.u8(..3))
        }
        "K" | "L" | "S" | "Z" => format!("k{}", random.u8(..12)),
        "I" => random.i8(-4..4).to_string(),
        "F" => format!("f{}", random.u8(..5)),
        "V" if random.u8(..8) == 0 => "long".repeat(random.usize(..400)),
        "V" | "N" => random.u8(..10).to_string(),
        "T" => random.u64(4_000_000_000..5_000_000_000).to_string(),
        "R" => random.choice(["default", "1", "db1"]).unwrap().to_owned(),
        word => word.to_owned(),
    };
    pattern.split(' ').map(word).collect()
}

fn burst(random: &mut Rng) -> Vec<Vec<String>> {
    let (len, is_transaction) = (random.usize(1..=MAX_BURST), random.u8(..4) == 0);
    let mut commands = Vec::from_iter(is_transaction.then(|| vec!["MULTI".to_owned()]));
    for _ in 0..len {
        let patterns = match random.u8(..100) {
            0 if !is_transaction => RARE,
            1..8 if !is_transaction => OUTSIDE_TRANSACTIONS,
            8..14 => BITMAPS,
            14..30 => LISTS,
            30..42 => SETS,
            42..60 => SORTED_SETS,
            _ => COMMANDS,
        };
        commands.push(draw(random, patterns));
    }
    commands.extend(is_transaction.then(|| vec!["EXEC".to_owned()]));
    commands
}

/// Without what may differ: orders, and times, of which it keeps the magnitude.
fn comparable(command: &str, reply: Reply) -> Reply {
    match (command, reply) {
        ("TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME", Reply::Integer(time @ 1..)) => {
            Reply::Integer(if time > 1_000_000 { 2 } else { 1 })
        }
        ("SSCAN", Reply::Array(mut page)) => comparable("KEYS", page.remove(1)),
        ("HSCAN" | "ZSCAN", Reply::Array(mut page)) => comparable("HGETALL", page.remove(1)),
        ("HGETALL", Reply::Array(items)) => {
            let pairs = items.chunks(2).map(|pair| Reply::Array(pair.to_vec())).collect();
            comparable("KEYS", Reply::Array(pairs))
        }
        (
            "KEYS" | "HKEYS" | "HVALS" | "HRANDFIELD" | "JSEARCH" | "SMEMBERS" | "SINTER"
            | "SUNION" | "SDIFF" | "SPOP" | "SRANDMEMBER" | "ZRANDMEMBER",
            Reply::Array(mut items),
        ) => {
            items.sort();
            Reply::Array(items)
        }
        (_, reply) => reply,
    }
}

fn replies(resp: &mut Resp, commands: &[Vec<String>]) -> Vec<Reply> {
    resp.send_bytes(&commands.iter().flat_map(|words| Resp::encode(words)).collect::<Vec<_>>());
    let reply_to = |words: &Vec<String>| match (&*words[0], resp.receive()) {
        ("EXEC", Reply::Array(replies)) => {
            let queued = commands[1..].iter().zip(replies);
            Reply::Array(queued.map(|(words, reply)| comparable(&words[0], reply)).collect())
        }
        (command, reply) => comparable(command, reply),
    };
    commands.iter().map(reply_to).collect()
}

fn compare(mode: [&str; 2]) {
    let seed = std::env::var("DISK_SEED").map_or(fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("DISK_SEED={seed}");
    let (mut random, data) = (Rng::with_seed(seed), Data::new());
    let mut on_disk = data.start(&[mode, ["--max-keys", "2"]].concat());
    let in_memory = Daemon::start_with_resp(&["--keys", "any"]);
    for _ in 0..ROUNDS {
        let (mut ours, mut model) = (on_disk.resp(), in_memory.resp());
        for _ in 0..BURSTS {
            let commands = burst(&mut random);
            assert_eq!(
                replies(&mut ours, &commands),
                replies(&mut model, &commands),
                "{commands:?}"
            );
            // A count waits for the journal, after which only the disk has most keys.
            if random.bool() {
                assert_eq!(ours.say("DBSIZE"), model.say("DBSIZE"), "{commands:?}");
            }
        }
        restart(&mut on_disk, if random.bool() { SIGKILL } else { SIGTERM });
    }
}

#[test]
fn in_async_mode_every_reply_is_as_without_a_disk() {
    compare(MODES[0]);
}

#[test]
fn in_sync_mode_every_reply_is_as_without_a_disk() {
    compare(MODES[1]);
}
