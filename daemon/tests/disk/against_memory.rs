//! Random commands on a daemon whose arena holds two keys, beside one with no disk. A command that
//! forgot to load a key would answer differently. `DISK_SEED` repeats a run.

use fastrand::Rng;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Data, MODES, restart};
use crate::support::{Daemon, Reply, Resp};

const ROUNDS: usize = 8;
const BURSTS: usize = 150;
const MAX_BURST: usize = 8;

/// `K` is a key, `F` a field, `V` a value, `N` a small number, `T` a far time and `R` a region.
const COMMANDS: &str = "GET K, MGET K K K K, STRLEN K, GETRANGE K N N, SUBSTR K N N, LCS K K, \
    SET K V, SET K V NX, SET K V XX, SET K V GET, SET K V KEEPTTL, SET K V EXAT T, SETNX K V, \
    SETEX K T V, PSETEX K T V, GETSET K V, GETDEL K, GETEX K PERSIST, GETEX K EXAT T, \
    MSET K V K V K V, MSETNX K V K V, APPEND K V, SETRANGE K N V, INCR K, DECR K, INCRBY K N, \
    DECRBY K N, INCRBYFLOAT K 0.5, DEL K K, UNLINK K, EXISTS K K K, TOUCH K K, TYPE K, RENAME K K, \
    RENAMENX K K, COPY K K, COPY K K REPLACE, COPY K K DB 1 REPLACE, EXPIRE K T, EXPIRE K T NX, \
    PEXPIRE K T XX, EXPIREAT K T, PEXPIREAT K 1, PERSIST K, TTL K, PTTL K, EXPIRETIME K, \
    PEXPIRETIME K, HSET K F V, HSET K F V F V F V, HSET K F V F V, HMSET K F V, HSETNX K F V, \
    HDEL K F F, HINCRBY K F N, HINCRBYFLOAT K F 0.5, HGET K F, HMGET K F F, HEXISTS K F, \
    HSTRLEN K F, HLEN K, HKEYS K, HVALS K, HGETALL K, HRANDFIELD K 100, HSCAN K 0 COUNT 100, \
    JSET K {\"n\":1}, JSET K N $.n, JGET K, JGET K $.n";
const OUTSIDE_TRANSACTIONS: &str = "DBSIZE, KEYS *, JSEARCH n>0, SELECT 0, SELECT 1, WATCH K K";
const RARE: &str = "FLUSHDB, FLUSHALL, RPURGE, RCONFIG R TTL 100000, RCONFIG R TTL 0, RDROP R, \
    REGIONS, COMPACT";

fn draw(random: &mut Rng, patterns: &str) -> Vec<String> {
    let pattern = random.choice(patterns.split(", ").collect::<Vec<_>>()).unwrap();
    let word = |word| match word {
        "K" => format!("k{}", random.u8(..12)),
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
        ("HSCAN", Reply::Array(mut page)) => comparable("HGETALL", page.remove(1)),
        ("HGETALL", Reply::Array(items)) => {
            let pairs = items.chunks(2).map(|pair| Reply::Array(pair.to_vec())).collect();
            comparable("KEYS", Reply::Array(pairs))
        }
        ("KEYS" | "HKEYS" | "HVALS" | "HRANDFIELD" | "JSEARCH", Reply::Array(mut items)) => {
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
