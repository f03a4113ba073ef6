//! Reads beside every peer in one run, with the daemon in another process.

use std::collections::HashMap;
use std::time::Instant;

use anyhow::Result;
use localcached_benches::maps::{
    self, GET, GET_INTO, GET_MANY, LMDB, Maps, PAPAYA, PAPAYA_GUARDED, ReadAll, UNSHARED,
};
use localcached_benches::report::{self, Times, at_least, at_most, median};
use localcached_benches::servers::{Kind, Server};
use localcached_benches::workload::{self, Key};

/// The peers take turns this many times, so that a noisy spell falls on all of them.
const ROUNDS: usize = 11;
const DRAWS: usize = 1 << 20;
/// A socket is some hundred times slower, and is given fewer reads.
const SOCKET_DRAWS: usize = DRAWS / 128;
const REDIS: &str = "Redis, Unix socket";

struct Peer<'a> {
    name: &'static str,
    read_all: ReadAll<'a>,
    draws: &'a [Key],
}

fn main() -> Result<()> {
    let small = measure(1_000, false)?;
    at_most("get, in unshared HashMap reads", small[GET] / small[UNSHARED], 2.25);

    let large = measure(200_000, true)?;
    for ours in [GET, GET_INTO] {
        at_least(&format!("{ours}, speed-up over LMDB"), large[LMDB] / large[ours], 3.0);
        at_least(&format!("{ours}, speed-up over Redis"), large[REDIS] / large[ours], 80.0);
        at_least(&format!("{ours}, speed-up over {PAPAYA}"), large[PAPAYA] / large[ours], 1.0);
        at_most(&format!("{ours}, in unshared HashMap reads"), large[ours] / large[UNSHARED], 1.25);
    }
    Ok(())
}

/// Prints a table, and returns each peer's nanoseconds for a read.
fn measure(keys: usize, with_sockets: bool) -> Result<HashMap<&'static str, f64>> {
    let (maps, draws) = (Maps::new(keys)?, workload::draws(keys, DRAWS));
    let mut peers: Vec<_> = maps
        .readers()?
        .into_iter()
        .map(|(name, read_all)| Peer { name, read_all, draws: &draws })
        .collect();
    let mut servers = Vec::new();
    if with_sockets {
        let mut drivers = vec![("localcached GET, Unix socket", maps.daemon.driver()?)];
        for (name, kind) in [(REDIS, Kind::Redis), ("memcached, Unix socket", Kind::Memcached)] {
            let server = Server::start(kind, &[])?;
            server.driver()?.fill(keys)?;
            drivers.push((name, server.driver()?));
            servers.push(server);
        }
        peers.extend(drivers.into_iter().map(|(name, mut driver)| Peer {
            name,
            read_all: maps::each(move |key, buffer| {
                driver.get(key, buffer).expect("the server runs")
            }),
            draws: &draws[..SOCKET_DRAWS],
        }));
    }

    let mut rounds = vec![Vec::new(); peers.len()];
    for _ in 0..ROUNDS {
        for (peer, rounds) in peers.iter_mut().zip(&mut rounds) {
            let start = Instant::now();
            (peer.read_all)(peer.draws);
            rounds.push(start.elapsed().as_nanos() as f64 / peer.draws.len() as f64);
        }
    }
    let means: HashMap<_, _> =
        peers.iter().map(|peer| peer.name).zip(rounds.into_iter().map(median)).collect();

    let idle = Peer { name: "the timer alone", read_all: Box::new(|_| ()), draws: &draws };
    let rows = peers.into_iter().chain([idle]).map(|mut peer| {
        let mean = means.get(peer.name).map_or("-".into(), |mean| format!("{mean:.0}"));
        [vec![peer.name.to_owned(), mean], percentiles(&mut peer).into()].concat()
    });
    report::table(
        &format!("Nanoseconds for a hit, {keys} keys"),
        &["reader", "mean", "p50", "p99", "p99.9"],
        rows,
    );
    Ok(means)
}

/// Times reads one by one, which adds the timer's cost and keeps them from overlapping.
fn percentiles(peer: &mut Peer<'_>) -> [String; 3] {
    if [GET_MANY, PAPAYA_GUARDED].contains(&peer.name) {
        return ["-"; 3].map(String::from);
    }
    let mut times = Times::default();
    for key in peer.draws.chunks(1) {
        let start = Instant::now();
        (peer.read_all)(key);
        times.record(start.elapsed());
    }
    [0.5, 0.99, 0.999].map(|share| format!("{:.0}", times.nanos_at(share)))
}
