//! `--data-dir` beside Redis's append-only file in one run. The files go into `TMPDIR`, which must
//! be on a real disk. `DISK_BENCH_SHRINK=100` gives a quick trial.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use localcached_benches::driver::Driver;
use localcached_benches::report::{self, at_least, at_most, median};
use localcached_benches::servers::{Kind, Server};
use localcached_benches::workload::{self, KEY_BYTES, VALUE_BYTES};

const KINDS: [Kind; 2] = [Kind::Localcached, Kind::Redis];
const KEYS: usize = 200_000;
const RESTART_KEYS: usize = 1_000_000;
const DEPTH: usize = 64;
/// Enough for a round to fill the queue many times, so that the disk's own pace shows.
const PIPELINED_SETS: usize = 1 << 21;
const WRITERS: usize = 32;
const SETS_PER_WRITER: usize = 1000;
/// The servers take turns this many times, so that a noisy spell falls on both.
const ROUNDS: usize = 5;
const READ_ROUNDS: usize = 21;
/// Time for a server to finish its background work before the other is timed.
const REST: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(120);
const MIB: f64 = (1 << 20) as f64;
const VALUE: [u8; VALUE_BYTES] = [b'v'; VALUE_BYTES];

fn main() -> Result<()> {
    let shrink = std::env::var("DISK_BENCH_SHRINK").map_or(Ok(1), |factor| factor.parse())?;
    let draws = workload::draws(KEYS / shrink, PIPELINED_SETS / shrink / DEPTH * DEPTH);
    let ratio = compare(false, KEYS / shrink, |server| pipelined(&mut server.driver()?, &draws))?;
    at_least("async SET 64 deep, speed-up over appendfsync everysec", ratio, 0.8);
    let draws = workload::draws(KEYS / shrink, WRITERS * SETS_PER_WRITER.div_ceil(shrink));
    let ratio = compare(true, KEYS / shrink, |server| many_writers(server, &draws))?;
    at_least("sync SET by 32 writers, speed-up over appendfsync always", ratio, 0.8);
    restarts(RESTART_KEYS / shrink)?;
    hits(KEYS / shrink)
}

fn start(kind: Kind, folder: &Path, is_sync: bool) -> Result<Server> {
    let folder = folder.to_str().context("the folder's name is not UTF-8")?;
    let (ours, theirs) = if is_sync { ("sync", "always") } else { ("async", "everysec") };
    match kind {
        Kind::Localcached => Server::start(kind, &["--data-dir", folder, "--durability", ours]),
        _ => {
            Server::start(kind, &["--dir", folder, "--appendonly", "yes", "--appendfsync", theirs])
        }
    }
}

fn folder() -> Result<tempfile::TempDir> {
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    Ok(tempfile::Builder::new().permissions(private).tempdir()?)
}

/// Prints each server's SETs a second, and returns ours as a share of Redis's.
fn compare(is_sync: bool, keys: usize, rate: impl Fn(&Server) -> Result<f64>) -> Result<f64> {
    let folders = [folder()?, folder()?];
    let mut servers = Vec::new();
    for (kind, folder) in KINDS.into_iter().zip(&folders) {
        let server = start(kind, folder.path(), is_sync)?;
        server.driver()?.fill(keys)?;
        servers.push((server, Vec::new()));
    }
    for _ in 0..ROUNDS {
        for (server, rates) in &mut servers {
            std::thread::sleep(REST);
            rates.push(rate(server)?);
        }
    }
    let rates: Vec<_> = servers.iter().map(|(_, rates)| median(rates.clone())).collect();
    let rows =
        KINDS.iter().zip(&rates).map(|(kind, rate)| vec![kind.name().into(), format!("{rate:.0}")]);
    let title =
        if is_sync { "SET by 32 writers, synced" } else { "SET, 64 at a time, written behind" };
    report::table(title, &["server", "SETs a second"], rows);
    Ok(rates[0] / rates[1])
}

fn pipelined(driver: &mut Driver, keys: &[workload::Key]) -> Result<f64> {
    let mut requests = Vec::new();
    keys.iter().try_for_each(|key| driver.encode_set(&mut requests, key, &VALUE, None))?;
    let start = Instant::now();
    for batch in requests.chunks(requests.len() / keys.len() * DEPTH) {
        driver.send_sets(batch, DEPTH)?;
    }
    Ok(keys.len() as f64 / start.elapsed().as_secs_f64())
}

fn many_writers(server: &Server, keys: &[workload::Key]) -> Result<f64> {
    let drivers = (0..WRITERS).map(|_| server.driver()).collect::<Result<Vec<_>>>()?;
    let start = Instant::now();
    std::thread::scope(|scope| {
        let write = |(mut driver, keys): (Driver, _)| {
            let keys: &[workload::Key] = keys;
            scope.spawn(move || keys.iter().try_for_each(|key| driver.set(key, &VALUE)))
        };
        let writers: Vec<_> =
            drivers.into_iter().zip(keys.chunks(keys.len() / WRITERS)).map(write).collect();
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer does not panic"))
    })?;
    Ok(keys.len() as f64 / start.elapsed().as_secs_f64())
}

/// After `kill -9`, with the files in the page cache.
fn restarts(keys: usize) -> Result<()> {
    let (mut rows, mut with_disk) = (Vec::new(), 0);
    for kind in KINDS {
        let folder = folder()?;
        let server = start(kind, folder.path(), false)?;
        server.driver()?.fill(keys)?;
        std::thread::sleep(REST);
        let bytes = server.memory_bytes()?;
        drop(server);

        let begun = Instant::now();
        let server = start(kind, folder.path(), false)?;
        let last: workload::Key = workload::key(keys - 1);
        wait_until(|| Ok(server.driver()?.get(&last, &mut Vec::new()).unwrap_or(false)))?;
        let serving = begun.elapsed();
        if kind == Kind::Localcached {
            let (client, all) = (server.client(false)?, format!("\"keys_in_memory\":{keys},"));
            wait_until(|| Ok(client.stats_json()?.contains(&all)))?;
            with_disk = bytes;
        }
        let figures = [serving.as_secs_f64(), begun.elapsed().as_secs_f64(), bytes as f64 / MIB];
        rows.push([vec![kind.name().into()], figures.map(|it| format!("{it:.2}")).into()].concat());
    }
    let header = ["server", "seconds to serve", "seconds to warm", "MiB before the kill"];
    report::table(&format!("Restart with {keys} entries"), &header, rows);
    let plain = Server::start(Kind::Localcached, &[])?;
    plain.driver()?.fill(keys)?;
    let beyond = (with_disk as f64 - plain.memory_bytes()? as f64) / MIB;
    at_most("MiB more than without a disk, against --disk-memory and the queue", beyond, 176.0);
    Ok(())
}

fn hits(keys: usize) -> Result<()> {
    let (folder, draws) = (folder()?, workload::draws::<KEY_BYTES>(keys, 5 * keys));
    let servers =
        [start(Kind::Localcached, folder.path(), false)?, Server::start(Kind::Localcached, &[])?];
    let mut readers = Vec::new();
    for server in &servers {
        server.driver()?.fill(keys)?;
        readers.push((server.client(true)?, Vec::new()));
    }
    std::thread::sleep(REST);
    for _ in 0..READ_ROUNDS {
        for (client, times) in &mut readers {
            let start = Instant::now();
            for key in &draws {
                black_box(client.get(key)?.context("a miss")?[0]);
            }
            times.push(start.elapsed().as_nanos() as f64 / draws.len() as f64);
        }
    }
    let times: Vec<_> = readers.into_iter().map(|(_, times)| median(times)).collect();
    let rows = ["with a disk", "without"].into_iter().zip(&times);
    let rows = rows.map(|(name, time)| vec![name.into(), format!("{time:.1}")]);
    report::table(&format!("An arena hit among {keys} keys"), &["daemon", "nanoseconds"], rows);
    at_most("a hit with a disk, in hits without", times[0] / times[1], 1.05);
    Ok(())
}

fn wait_until(mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !condition()? {
        ensure!(start.elapsed() < PATIENCE, "a server did not come back with its entries");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
