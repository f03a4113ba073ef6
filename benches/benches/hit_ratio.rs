//! Replays a trace: a read for each request, and a write after each miss.
//!
//! The arguments are a file with one decimal key id on each line, a capacity in entries, and
//! `--alone` to leave out the comparison at equal memory.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use localcached_benches::report;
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
    let (path, capacity, alone) = match arguments.as_slice() {
        [path, capacity] => (path, capacity, false),
        [path, capacity, flag] if flag == "--alone" => (path, capacity, true),
        _ => bail!("usage: make hit-ratio TRACE=file CAPACITY=entries"),
    };
    let trace = read_trace(path).with_context(|| format!("cannot read the trace {path:?}"))?;
    let mebibytes = (capacity.parse::<usize>().context("the capacity is not a number")?
        * BYTES_PER_ENTRY)
        .div_ceil(1 << 20);

    let by_keys = replay_ours(&trace, &["--max-keys", capacity], workload::VALUE_BYTES)?;
    let mut results = vec![(format!("localcached, {capacity} entries"), by_keys)];
    if !alone {
        let (bytes, mebibytes) = ((mebibytes << 20).to_string(), mebibytes.to_string());
        results.push((
            format!("localcached, {mebibytes} MiB"),
            replay_ours(&trace, &["--max-memory", &bytes], VALUE_BYTES)?,
        ));
        for policy in ["allkeys-lru", "allkeys-lfu"] {
            let hits = replay_peer(
                &trace,
                Kind::Redis,
                &["--maxmemory", &bytes, "--maxmemory-policy", policy],
            )?;
            results.push((format!("Redis {policy}, {mebibytes} MiB"), hits));
        }
        results.push((
            format!("memcached, {mebibytes} MiB"),
            replay_peer(&trace, Kind::Memcached, &["-m", &mebibytes])?,
        ));
    }
    let rows = results
        .into_iter()
        .map(|(name, hits)| vec![name, format!("{:.2}", 100.0 * hits as f64 / trace.len() as f64)]);
    let title =
        format!("{} requests for {} keys", trace.len(), trace.iter().collect::<HashSet<_>>().len());
    report::table(&title, &["cache", "hit ratio, %"], rows);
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
fn replay_ours(trace: &[Key], flags: &[&str], value_bytes: usize) -> Result<usize> {
    let daemon = Server::start(Kind::Localcached, flags)?;
    let (client, value) = (daemon.client(true)?, vec![b'v'; value_bytes]);
    count_hits(trace, |key| {
        let hit = client.peek(key)?.is_some();
        if !hit {
            client.set(key, &value, Format::Raw)?;
        }
        Ok(hit)
    })
}

fn replay_peer(trace: &[Key], kind: Kind, flags: &[&str]) -> Result<usize> {
    let server = Server::start(kind, flags)?;
    let (mut driver, value, mut buffer) = (server.driver()?, vec![b'v'; VALUE_BYTES], Vec::new());
    count_hits(trace, |key| {
        let hit = driver.get(key, &mut buffer)?;
        if !hit {
            driver.set(key, &value)?;
        }
        Ok(hit)
    })
}

fn count_hits(trace: &[Key], mut request: impl FnMut(&Key) -> Result<bool>) -> Result<usize> {
    trace.iter().map(|key| request(key).map(usize::from)).sum()
}
