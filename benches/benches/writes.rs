//! SETs beside Redis and memcached in one run, through one driver on one connection each.

use std::time::Instant;

use anyhow::Result;
use localcached_benches::driver::Driver;
use localcached_benches::report::{self, Times, at_least, median};
use localcached_benches::servers::{Kind, Server};
use localcached_benches::workload::{self, KEY_BYTES, VALUE_BYTES};

const KEYS: usize = 200_000;
/// The servers take turns this many times, so that a noisy spell falls on all of them.
const ROUNDS: usize = 21;

fn main() -> Result<()> {
    let servers =
        Kind::ALL.map(|kind| Server::start(kind, &[])).into_iter().collect::<Result<Vec<_>>>()?;
    let mut drivers = servers.iter().map(Server::driver).collect::<Result<Vec<_>>>()?;
    drivers.iter_mut().try_for_each(|driver| driver.fill(KEYS))?;
    for (depth, sets, target) in [(64, 1 << 18, 2.0), (1, 1 << 13, 1.0)] {
        let rates = measure(&mut drivers, depth, sets)?;
        at_least(
            &format!("SET {depth} deep, speed-up over the faster peer"),
            rates[0] / rates[1].max(rates[2]),
            target,
        );
    }
    Ok(())
}

/// Prints a table, and returns each server's SETs a second.
fn measure(drivers: &mut [Driver], depth: usize, sets: usize) -> Result<Vec<f64>> {
    let draws = workload::draws::<KEY_BYTES>(KEYS, sets);
    let encode = |driver: &Driver| -> Result<Vec<u8>> {
        let mut requests = Vec::new();
        draws.iter().try_for_each(|key| {
            driver.encode_set(&mut requests, key, &[b'v'; VALUE_BYTES], None)
        })?;
        Ok(requests)
    };
    let requests = drivers.iter().map(encode).collect::<Result<Vec<_>>>()?;
    let mut results = vec![(Vec::new(), Times::default()); drivers.len()];
    for _ in 0..ROUNDS {
        for ((driver, requests), (rates, times)) in
            drivers.iter_mut().zip(&requests).zip(&mut results)
        {
            let start = Instant::now();
            for batch in requests.chunks(requests.len() / sets * depth) {
                let sent = Instant::now();
                driver.send_sets(batch, depth)?;
                times.record(sent.elapsed());
            }
            rates.push(sets as f64 / start.elapsed().as_secs_f64());
        }
    }
    let rates: Vec<f64> = results.iter().map(|(rates, _)| median(rates.clone())).collect();
    let rows = Kind::ALL.iter().zip(&rates).zip(&results).map(|((kind, rate), (_, times))| {
        let micros =
            [0.5, 0.99, 0.999].map(|share| format!("{:.1}", times.nanos_at(share) / 1000.0));
        [vec![kind.name().to_owned(), format!("{rate:.0}")], micros.into()].concat()
    });
    let title = format!("SET, {depth} at a time; microseconds for a round trip");
    report::table(&title, &["server", "SETs a second", "p50", "p99", "p99.9"], rows);
    Ok(rates)
}
