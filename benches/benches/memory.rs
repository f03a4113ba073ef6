//! Bytes for an entry and the longest pause while filling, beside Redis and memcached.

use std::time::{Duration, Instant};

use anyhow::Result;
use localcached_benches::report::{self, Times, at_most, median};
use localcached_benches::servers::{Kind, Server};

const DEPTH: usize = 64;
/// Fresh servers are filled this many times, since one longest pause says little.
const RUNS: usize = 3;
/// Time for a server to finish whatever the fill left it to do.
const REST: Duration = Duration::from_millis(1500);
const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy)]
struct Figures {
    idle_mib: f64,
    bytes_per_entry: f64,
    p999_ms: f64,
    longest_ms: f64,
    /// The longest gap that a loop which only reads the clock saw, in as long as the fill took.
    machine_ms: f64,
}

fn main() -> Result<()> {
    let mut ours = Vec::new();
    for keys in [200_000, 2_000_000] {
        let figures =
            Kind::ALL.map(|kind| measure(kind, keys)).into_iter().collect::<Result<Vec<_>>>()?;
        let rows = Kind::ALL.iter().zip(&figures).map(|(kind, figures)| {
            let sizes =
                [figures.idle_mib, figures.bytes_per_entry].map(|size| format!("{size:.1}"));
            let times = [figures.p999_ms, figures.longest_ms, figures.machine_ms]
                .map(|time| format!("{time:.2}"));
            [vec![kind.name().to_owned()], sizes.into(), times.into()].concat()
        });
        let header = [
            "server",
            "idle MiB",
            "bytes an entry",
            "p99.9 ms",
            "longest ms",
            "idle loop's longest ms",
        ];
        report::table(
            &format!("Filling with {keys} entries, {DEPTH} SETs at a time"),
            &header,
            rows,
        );
        ours.push(figures[0]);
    }
    at_most("idle MiB", ours[0].idle_mib, 16.0);
    at_most("bytes an entry", ours[0].bytes_per_entry, 220.0);
    at_most(
        "bytes an entry at ten times the entries, as a ratio",
        ours[1].bytes_per_entry / ours[0].bytes_per_entry,
        1.0,
    );
    at_most(
        "the longest pause at ten times the entries, as a ratio",
        ours[1].longest_ms / ours[0].longest_ms,
        1.0,
    );
    Ok(())
}

fn measure(kind: Kind, keys: usize) -> Result<Figures> {
    let runs = (0..RUNS).map(|_| fill_once(kind, keys)).collect::<Result<Vec<_>>>()?;
    let middle = |figure: fn(&Figures) -> f64| median(runs.iter().map(figure).collect());
    Ok(Figures {
        idle_mib: middle(|run| run.idle_mib),
        bytes_per_entry: middle(|run| run.bytes_per_entry),
        p999_ms: middle(|run| run.p999_ms),
        longest_ms: middle(|run| run.longest_ms),
        machine_ms: middle(|run| run.machine_ms),
    })
}

fn fill_once(kind: Kind, keys: usize) -> Result<Figures> {
    let server = Server::start(kind, &[])?;
    let mut driver = server.driver()?;
    let requests = driver.encode_entries(0..keys)?;
    let (idle, before) = (server.resident_bytes()?, server.memory_bytes()?);

    let (mut times, start) = (Times::default(), Instant::now());
    for batch in requests.chunks(requests.len() / keys * DEPTH) {
        let sent = Instant::now();
        driver.send_sets(batch, DEPTH)?;
        times.record(sent.elapsed());
    }
    let took = start.elapsed();
    std::thread::sleep(REST);
    Ok(Figures {
        idle_mib: idle as f64 / MIB,
        bytes_per_entry: (server.memory_bytes()? - before) as f64 / keys as f64,
        p999_ms: times.nanos_at(0.999) / 1e6,
        longest_ms: times.nanos_at(1.0) / 1e6,
        machine_ms: longest_idle_gap(took).as_secs_f64() * 1000.0,
    })
}

fn longest_idle_gap(span: Duration) -> Duration {
    let start = Instant::now();
    let (mut last, mut longest) = (start, Duration::ZERO);
    while last - start < span {
        let now = Instant::now();
        (last, longest) = (now, longest.max(now - last));
    }
    longest
}
