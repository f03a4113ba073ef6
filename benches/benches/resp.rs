//! The Redis front beside Redis under redis-benchmark, hashes of two sizes, and a large purge.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use localcached_benches::report::{self, at_least, at_most, median};
use localcached_benches::servers::{Kind, Server, free_port};
use localcached_client::Format;

/// The servers take turns this many times, so that a noisy spell falls on both.
const ROUNDS: usize = 7;

fn main() -> Result<()> {
    let ports = [free_port()?, free_port()?];
    let ours = Server::start(Kind::Localcached, &["--no-auth", "--resp", &ports[0]])?;
    let _redis = Server::start(Kind::Redis, &["--bind", "127.0.0.1", "--port", &ports[1]])?;
    strings(&ports)?;
    hashes(&ports)?;
    purge(&ours)
}

fn strings(ports: &[String; 2]) -> Result<()> {
    let (mut rows, mut verdicts) = (Vec::new(), Vec::new());
    for (depth, requests, target) in [(64, 2_000_000, 1.2), (1, 100_000, 0.95)] {
        for test in ["set", "get"] {
            let rates =
                compare(ports, &format!("-P {depth} -n {requests} -r 200000 -d 128 -t {test}"))?;
            let name = format!("{}, {depth} at a time", test.to_uppercase());
            rows.push(row(&name, rates));
            verdicts.push((name, rates[0] / rates[1], target));
        }
    }
    report::table("Requests a second from 50 connections", &["", "localcached", "Redis"], rows);
    verdicts.iter().for_each(|(name, ratio, target)| {
        at_least(&format!("{name}, over Redis"), *ratio, *target)
    });
    Ok(())
}

fn hashes(ports: &[String; 2]) -> Result<()> {
    let (mut rows, mut ours) = (Vec::new(), Vec::new());
    for (command, value) in [("HSET", " sixteen-bytes-..."), ("HGET", "")] {
        for fields in [1000, 100_000] {
            let rates = compare(
                ports,
                &format!("-P 64 -n 1000000 -r {fields} {command} h{fields} __rand_int__{value}"),
            )?;
            rows.push(row(&format!("{command}, {fields} fields"), rates));
            ours.push(rates[0]);
        }
    }
    report::table("Requests a second, 64 at a time", &["", "localcached", "Redis"], rows);
    for (command, rates) in ["HSET", "HGET"].iter().zip(ours.chunks(2)) {
        at_most(&format!("{command}, time at 100 times the fields"), rates[0] / rates[1], 3.0);
    }
    Ok(())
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

/// Each server's median requests a second.
fn compare(ports: &[String; 2], arguments: &str) -> Result<[f64; 2]> {
    let mut rates = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (port, rates) in ports.iter().zip(&mut rates) {
            let output = Command::new("redis-benchmark")
                .args(["-h", "127.0.0.1", "-p", port, "--csv"])
                .args(arguments.split(' '))
                .output()?;
            ensure!(output.status.success(), "redis-benchmark failed: {output:?}");
            let text = String::from_utf8(output.stdout)?;
            let rate = text.lines().nth(1).and_then(|line| line.split("\",\"").nth(1));
            rates.push(rate.context("redis-benchmark gave no rate")?.parse()?);
        }
    }
    Ok(rates.map(median))
}

fn row(name: &str, rates: [f64; 2]) -> Vec<String> {
    [name.to_owned()].into_iter().chain(rates.map(|rate| format!("{rate:.0}"))).collect()
}
