//! Replays a trace: a read for each request, and a write after each miss.
//!
//! The arguments are a file with one decimal key id on each line, and a capacity in entries. With
//! none, it makes a trace up and replays it at several capacities.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use localcached_benches::figures::{Figures, Style};
use localcached_benches::servers::{Kind, Server};
use localcached_benches::workload::{self, Key};
use localcached_client::Format;

/// At equal memory, each entry of the capacity is worth this much. Values are this large so that
/// the peers' fixed costs count for little.
const BYTES_PER_ENTRY: usize = 4096;
const VALUE_BYTES: usize = 3900;

fn main() -> Result<()> {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let (path, capacity) = match arguments.as_slice() {
        [] => return made_up(),
        [path, capacity] => (path, capacity),
        _ => bail!("usage: make hit-ratio TRACE=file CAPACITY=entries"),
    };
    let trace = read_trace(path).with_context(|| format!("cannot read the trace {path:?}"))?;
    let entries = capacity.parse().context("the capacity is not a number")?;
    let keys = trace.iter().collect::<HashSet<_>>().len();
    let mut figures =
        Figures::new(&format!("Hits in {} requests for {keys} keys, %", trace.len()), 2);
    let by_keys = replay_ours(&trace, &["--max-keys", capacity], workload::VALUE_BYTES)?;
    figures.put("localcached", &format!("{capacity} entries"), by_keys);
    at_equal_memory(&mut figures, &trace, entries)?;
    figures.print();
    Ok(())
}

/// Skewed reads of 100,000 keys. Every fifth stretch is a scan, of keys that are not read again.
fn made_up() -> Result<()> {
    const KEYS: usize = 100_000;
    let numbers = workload::skewed_numbers(KEYS, 200_000).enumerate();
    let trace: Vec<Key> = numbers
        .map(|(at, number)| workload::key(if at / 5000 % 5 == 4 { KEYS + at } else { number }))
        .collect();
    let mut figures = Figures::new("Hits in skewed reads mixed with scans, %", 1);
    for entries in [2048, 8192, 32_768] {
        at_equal_memory(&mut figures, &trace, entries)?;
    }
    figures.print_and_draw("hit-ratio", Style::Bars)
}

fn at_equal_memory(figures: &mut Figures, trace: &[Key], entries: usize) -> Result<()> {
    let mebibytes = (entries * BYTES_PER_ENTRY).div_ceil(1 << 20);
    let (column, bytes) = (format!("{mebibytes} MiB"), (mebibytes << 20).to_string());
    let ours = replay_ours(trace, &["--max-memory", &bytes], VALUE_BYTES)?;
    figures.put("localcached", &column, ours);
    for (row, policy) in [("Redis LRU", "allkeys-lru"), ("Redis LFU", "allkeys-lfu")] {
        let flags = ["--maxmemory", &bytes, "--maxmemory-policy", policy];
        figures.put(row, &column, replay_peer(trace, Kind::Redis, &flags)?);
    }
    let memcached = replay_peer(trace, Kind::Memcached, &["-m", &mebibytes.to_string()])?;
    figures.put("memcached", &column, memcached);
    Ok(())
}

fn read_trace(path: &str) -> Result<Vec<Key>> {
    let text = std::fs::read_to_string(path).context("it must be plain text, not compressed")?;
    let key = |(index, line): (usize, &str)| {
        let id: u32 =
            line.trim().parse().with_context(|| format!("line {} is not a key id", index + 1))?;
        Ok(workload::key(id as usize))
    };
    let trace = text
        .lines()
        .enumerate()
        .filter(|(_, line)| !line.trim().is_empty())
        .map(key)
        .collect::<Result<Vec<_>>>()?;
    ensure!(!trace.is_empty(), "it is empty");
    Ok(trace)
}

/// `peek` cannot fall back on the socket, so the daemon learns of reads only from the reader page.
fn replay_ours(trace: &[Key], flags: &[&str], value_bytes: usize) -> Result<f64> {
    let daemon = Server::start(Kind::Localcached, flags)?;
    let (client, value) = (daemon.client(true)?, vec![b'v'; value_bytes]);
    percent_hit(trace, |key| {
        let hit = client.peek(key)?.is_some();
        if !hit {
            client.set(key, &value, Format::Raw)?;
        }
        Ok(hit)
    })
}

fn replay_peer(trace: &[Key], kind: Kind, flags: &[&str]) -> Result<f64> {
    let server = Server::start(kind, flags)?;
    let (mut driver, value, mut buffer) = (server.driver()?, vec![b'v'; VALUE_BYTES], Vec::new());
    percent_hit(trace, |key| {
        let hit = driver.get(key, &mut buffer)?;
        if !hit {
            driver.set(key, &value)?;
        }
        Ok(hit)
    })
}

fn percent_hit(trace: &[Key], mut request: impl FnMut(&Key) -> Result<bool>) -> Result<f64> {
    let hits = trace.iter().map(|key| request(key).map(usize::from)).sum::<Result<usize>>()?;
    Ok(100.0 * hits as f64 / trace.len() as f64)
}
