//! The Redis front beside Valkey: `strings` and `collections` under redis-benchmark, the `scripts` of
//! a lock and of a rate limiter, and a large `purge`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use localcached_benches::driver::encode_resp;
use localcached_benches::report::{self, at_least, at_most, median, number};
use localcached_benches::rounds::is_wanted;
use localcached_benches::servers::{Kind, Server, free_port};
use localcached_client::Format;

/// The servers take turns this many times, so that a noisy spell falls on both.
const ROUNDS: usize = 7;
const HEADER: &[&str] = &["", "localcached", "Valkey", "Ratio"];

/// Deletes a lock if the caller still holds it.
const RELEASE: &str = "if redis.call('get', KEYS[1]) ~= ARGV[1] then return 0 end
    return redis.call('del', KEYS[1])";
/// Counts a request in a fixed window of time.
const FIXED_WINDOW: &str = "local count = redis.call('incrby', KEYS[1], 1)
    if count == 1 then redis.call('expire', KEYS[1], ARGV[1]) end
    return count";
/// Admits a request unless twenty were admitted in the last minute.
const SLIDING_WINDOW: &str = "local now = tonumber(ARGV[1])
    redis.call('zremrangebyscore', KEYS[1], 0, now - 60000)
    if redis.call('zcard', KEYS[1]) >= 20 then return 0 end
    redis.call('zadd', KEYS[1], now, ARGV[1])
    redis.call('pexpire', KEYS[1], 60000)
    return 1";

/// Ours, and Valkey's.
type Ports = [String; 2];

fn main() -> Result<()> {
    let ports = [free_port()?, free_port()?];
    let ours = Server::start(Kind::Localcached, &["--no-auth", "--resp", &ports[0]])?;
    let _valkey = Server::start(Kind::Valkey, &["--bind", "127.0.0.1", "--port", &ports[1]])?;
    let parts: [(_, &dyn Fn() -> Result<()>); 4] = [
        ("strings", &|| strings(&ports)),
        ("collections", &|| collections(&ports)),
        ("scripts", &|| scripts(&ports)),
        ("purge", &|| purge(&ours)),
    ];
    parts.into_iter().filter(|(name, _)| is_wanted(name)).try_for_each(|(_, run)| run())
}

fn strings(ports: &Ports) -> Result<()> {
    let mut rows = Vec::new();
    for (depth, requests, target) in [(64, 1_000_000, 1.5), (1, 50_000, 0.95)] {
        for test in ["set", "get"] {
            let arguments = format!("-P {depth} -n {requests} -r 200000 -d 128 -t {test}");
            let rates = compare(ports, |port| redis_benchmark(port, &arguments))?;
            rows.push((format!("{}, {depth} at a time", test.to_uppercase()), rates, Some(target)));
        }
    }
    print("Requests a second from 50 connections", &rows);
    Ok(())
}

fn collections(ports: &Ports) -> Result<()> {
    const LARGE: usize = 100_000;
    // The command that fills the key, the one that is timed, and whether that is a write.
    let workloads = [
        ("HSET", "HSET c # #", "HSET c # #", true),
        ("HGET", "HSET c # #", "HGET c #", false),
        ("SADD, of a member", "SADD c #", "SADD c #", true),
        ("ZADD", "ZADD c # #", "ZADD c # #", true),
        ("LPUSH", "LPUSH c #", "LPUSH c #", true),
    ];
    let (mut rows, mut growths) = (Vec::new(), Vec::new());
    for (name, filling, timed, is_write) in workloads {
        let mut times = Vec::new();
        for len in [1000, LARGE] {
            // A list grows with each push, so it gets fewer.
            let grows = name == "LPUSH";
            let rates = compare(ports, |port| {
                fill(port, filling, len)?;
                let (requests, timed) = (if grows { LARGE } else { 3 * LARGE }, random(timed));
                redis_benchmark(port, &format!("-P 64 -n {requests} -r {len} {timed}"))
            })?;
            let target = (is_write && len == LARGE).then_some(0.8);
            rows.push((format!("{name}, {} elements", number(len as f64, 0)), rates, target));
            times.push(rates.map(f64::recip));
        }
        growths.push((name, [0, 1].map(|at| times[1][at] / times[0][at])));
    }
    let rates = compare(ports, |port| {
        fill(port, "SADD c #", LARGE)?;
        redis_benchmark(port, &random(&format!("-P 64 -n {LARGE} -r 1000000000 SADD c #")))
    })?;
    rows.push(("SADD, of a new member, 100,000 elements".into(), rates, Some(0.8)));
    print("Requests a second from 50 connections, 64 at a time", &rows);
    for (name, [ours, theirs]) in growths {
        at_most(&format!("{name}, time at 100 times the elements, beside Valkey's"), ours, theirs);
    }
    Ok(())
}

/// redis-benchmark puts a random number of twelve digits in place of each `#`.
fn random(command: &str) -> String {
    command.replace('#', "__rand_int__")
}

/// Makes the key `c` anew, by a command for each number below `len`.
fn fill(port: &str, command: &str, len: usize) -> Result<()> {
    let mut connection = Connection::new(port)?;
    connection.call(["DEL c".into()])?;
    connection.call((0..len).map(|at| command.replace('#', &format!("{at:012}"))))
}

fn scripts(ports: &Ports) -> Result<()> {
    let mut shas = Vec::new();
    for script in [RELEASE, FIXED_WINDOW, SLIDING_WINDOW] {
        Connection::new(&ports[0])?.load(script)?;
        shas.push(Connection::new(&ports[1])?.load(script)?);
    }
    let lock = |at: usize| {
        let key = format!("lock:{} token-{at}", at % 1000);
        vec![format!("SET {key} NX PX 30000"), format!("EVALSHA {} 1 {key}", shas[0])]
    };
    let fixed = |at: usize| vec![format!("EVALSHA {} 1 fixed:{} 60", shas[1], at % 1000)];
    let sliding =
        |at: usize| vec![format!("EVALSHA {} 1 sliding:{} {}", shas[2], at % 1000, 4 * at)];
    let workloads: [(_, &dyn Fn(usize) -> Vec<String>); 3] = [
        ("A lock's acquire and release", &lock),
        ("A fixed window's script", &fixed),
        ("A sliding window's script", &sliding),
    ];
    let mut rows = Vec::new();
    for (name, commands_of) in workloads {
        for (depth, count) in [(1, 5000), (64, 50_000)] {
            let commands: Vec<_> = (0..count).flat_map(commands_of).collect();
            let batches: Result<Vec<_>> = commands.chunks(depth).map(encode).collect();
            let batches = batches?;
            let rates = compare(ports, |port| {
                let mut connection = Connection::new(port)?;
                connection.call(["FLUSHALL".into()])?;
                let start = Instant::now();
                batches.iter().try_for_each(|batch| connection.exchange(batch))?;
                Ok(count as f64 / start.elapsed().as_secs_f64())
            })?;
            rows.push((format!("{name}, {depth} at a time"), rates, Some(1.0)));
        }
    }
    print("Times a second on one connection", &rows);
    Ok(())
}

/// Commands whose replies are of one line each, and their number.
type Batch = (Vec<u8>, usize);

fn encode(commands: &[String]) -> Result<Batch> {
    let mut bytes = Vec::new();
    for command in commands {
        encode_resp(&mut bytes, &command.split(' ').map(str::as_bytes).collect::<Vec<_>>())?;
    }
    Ok((bytes, commands.len()))
}

struct Connection(BufReader<TcpStream>);

impl Connection {
    fn new(port: &str) -> Result<Self> {
        let stream = TcpStream::connect(format!("127.0.0.1:{port}"))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    fn call(&mut self, commands: impl IntoIterator<Item = String>) -> Result<()> {
        let commands = Vec::from_iter(commands);
        commands.chunks(1000).try_for_each(|commands| self.exchange(&encode(commands)?))
    }

    fn exchange(&mut self, (bytes, count): &Batch) -> Result<()> {
        self.0.get_mut().write_all(bytes)?;
        (0..*count).try_for_each(|_| self.line().map(drop))
    }

    /// Gives the script's SHA-1.
    fn load(&mut self, script: &str) -> Result<String> {
        let mut bytes = Vec::new();
        encode_resp(&mut bytes, &[b"SCRIPT", b"LOAD", script.as_bytes()])?;
        self.exchange(&(bytes, 1))?;
        Ok(self.line()?.trim_end().into())
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        ensure!(!line.is_empty() && !line.starts_with('-'), "the server answered {line:?}");
        Ok(line)
    }
}

/// The longest round trip while a million purged keys are swept, beside the same span at rest.
fn purge(server: &Server) -> Result<()> {
    let client = server.client(false)?;
    let (region, before) = (client.region("purged")?, client.stats()?.memory_bytes);
    let entries: Vec<_> = (0..1_000_000).map(|at| (format!("{at:024}"), [0; 128])).collect();
    region.set_many(&entries, Format::Raw, Default::default())?;
    let longest_while = |goes_on: &dyn Fn(u64) -> bool| -> Result<Duration> {
        let mut longest = Duration::ZERO;
        loop {
            let sent = Instant::now();
            let memory_bytes = client.stats()?.memory_bytes;
            longest = longest.max(sent.elapsed());
            if !goes_on(memory_bytes) {
                return Ok(longest);
            }
        }
    };
    let start = Instant::now();
    region.flush()?;
    let answered = start.elapsed();
    let during = longest_while(&|bytes| bytes > before + (32 << 20))?;
    let swept = start.elapsed();
    let at_rest = longest_while(&|_| start.elapsed() < 2 * swept)?;
    println!("\nA purge of a million keys: answered in {answered:.2?}, swept in {swept:.2?}");
    println!("The longest round trip: {during:.2?} meanwhile, {at_rest:.2?} at rest");
    Ok(())
}

/// Each server's median rate.
fn compare(ports: &Ports, rate_of: impl Fn(&str) -> Result<f64>) -> Result<[f64; 2]> {
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (port, rates) in ports.iter().zip(&mut rates) {
            rates.push(rate_of(port)?);
        }
    }
    Ok(rates.map(median))
}

/// Requests a second.
fn redis_benchmark(port: &str, arguments: &str) -> Result<f64> {
    let output = Command::new("redis-benchmark")
        .args(["-h", "127.0.0.1", "-p", port, "--csv"])
        .args(arguments.split(' '))
        .output()?;
    ensure!(output.status.success(), "redis-benchmark failed: {output:?}");
    let text = String::from_utf8(output.stdout)?;
    let rate = text.lines().nth(1).and_then(|line| line.split("\",\"").nth(1));
    Ok(rate.context("redis-benchmark gave no rate")?.parse()?)
}

/// Each row has a name, the two rates, and perhaps the least that their ratio should be.
fn print(title: &str, rows: &[(String, [f64; 2], Option<f64>)]) {
    let cells = rows.iter().map(|(name, [ours, theirs], _)| {
        vec![name.clone(), number(*ours, 0), number(*theirs, 0), number(ours / theirs, 2)]
    });
    report::table(title, HEADER, cells);
    for (name, [ours, theirs], target) in rows {
        target.inspect(|&target| at_least(&format!("{name}, over Valkey"), ours / theirs, target));
    }
}
