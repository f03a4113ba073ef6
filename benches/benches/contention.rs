//! A reader beside another reader, and beside a writer.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;
use std::{env, io, thread};

use anyhow::{Context, Result, anyhow};
use localcached_benches::figures::Figures;
use localcached_benches::maps::name::{GET, UNSHARED};
use localcached_benches::maps::{self, HITS, Unshared};
use localcached_benches::report::{PERCENTILES, Times, at_least, at_most, median};
use localcached_benches::rounds::Reader;
use localcached_benches::servers::{Kind, Server};
use localcached_benches::worker::Worker;
use localcached_benches::workload::{self, Entries, KEY_BYTES};
use localcached_client::Client;

const KEYS: usize = 200_000;
const ROUNDS: usize = 21;
const DRAWS: usize = 1 << 20;
const DEPTH: usize = 64;
/// Makes this program a reader of the daemon at that socket.
const WORKER_SOCKET: &str = "CONTENTION_WORKER_SOCKET";

fn main() -> Result<()> {
    if let Some(socket) = env::var_os(WORKER_SOCKET) {
        return work(&Client::connect(socket)?);
    }
    let daemon = Server::start(Kind::Localcached, &[])?;
    daemon.driver()?.fill(KEYS)?;
    two_readers(&daemon)?;
    beside_a_writer(&daemon)
}

/// Two private maps share nothing, so they show what the machine's two cores allow.
fn two_readers(daemon: &Server) -> Result<()> {
    let start =
        || Worker::start(Command::new(env::current_exe()?).env(WORKER_SOCKET, daemon.socket()));
    let mut workers = [start()?, start()?];
    let mut figures = Figures::new("Reads a second by two processes, in those of one", 2);
    let mut ours = Vec::new();
    for (column, draws, count) in [("200,000 keys", "all", DRAWS), ("one key", "one", 16 * DRAWS)] {
        for (reader, way) in [(GET, format!("get-{draws}")), (UNSHARED, format!("map-{draws}"))] {
            let mut round = |_| {
                let alone = (workers[0].time(&way, count)? + workers[1].time(&way, count)?) / 2.0;
                workers.iter_mut().try_for_each(|worker| worker.begin(&way, count))?;
                Ok(alone / workers[0].nanos()? + alone / workers[1].nanos()?)
            };
            let gain = median((0..ROUNDS).map(&mut round).collect::<Result<_>>()?);
            figures.put(reader, column, gain);
            ours.extend((reader == GET).then_some((column, gain)));
        }
    }
    figures.print();
    ours.iter()
        .for_each(|(column, gain)| at_least(&format!("two readers of {column}"), *gain, 1.8));
    Ok(())
}

fn work(client: &Client) -> Result<()> {
    let map: Unshared = maps::pairs::<KEY_BYTES>(Entries::usual(KEYS)).collect();
    let (all, one) = (workload::draws(KEYS, DRAWS), workload::draws(1, 1024));
    for line in io::stdin().lines() {
        let line = line?;
        let (way, count) = line.split_once(' ').context("no count")?;
        let (count, draws) =
            (count.parse::<usize>()?, if way.ends_with("all") { &all } else { &one });
        let mut read_all = if way.starts_with("get") {
            maps::get::<HITS, KEY_BYTES>(client)
        } else {
            maps::unshared::<HITS, KEY_BYTES>(&map)
        };
        let start = Instant::now();
        (0..count / draws.len()).for_each(|_| read_all(draws));
        println!("{}", start.elapsed().as_nanos() as f64 / count as f64);
    }
    Ok(())
}

/// The writer overwrites as many other keys, which share the readers' buckets.
fn beside_a_writer(daemon: &Server) -> Result<()> {
    let (client, mut driver) = (daemon.client(true)?, daemon.driver()?);
    let requests = driver.encode_entries(KEYS..2 * KEYS)?;
    let mut batches = requests.chunks(requests.len() / KEYS * DEPTH).cycle();
    batches.by_ref().take(KEYS / DEPTH).try_for_each(|batch| driver.send_sets(batch, DEPTH))?;
    let draws = workload::draws(KEYS, DRAWS);
    let mut reader =
        Reader { name: GET, read_all: maps::get::<HITS, KEY_BYTES>(&client), draws: &draws };

    let (mut quiet, mut busy, mut rates) = (Times::default(), Times::default(), Vec::new());
    for _ in 0..ROUNDS {
        reader.time_singly(&mut quiet);
        let (is_over, start) = (AtomicBool::new(false), Instant::now());
        let sent = thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let batches = batches.by_ref().take_while(|_| !is_over.load(Ordering::Relaxed));
                batches.map(|batch| driver.send_sets(batch, DEPTH).map(|()| DEPTH)).sum()
            });
            reader.time_singly(&mut busy);
            is_over.store(true, Ordering::Relaxed);
            writer.join().unwrap_or_else(|_| Err::<usize, _>(anyhow!("the writer panicked")))
        })?;
        rates.push(sent as f64 / start.elapsed().as_secs_f64());
    }
    let mut figures = Figures::new("Nanoseconds for a hit, timed singly", 0);
    for (row, times) in [("quiet", &quiet), ("beside a writer", &busy)] {
        PERCENTILES.iter().for_each(|&(at, share)| figures.put(row, at, times.nanos_at(share)));
    }
    figures.print();
    println!("The writer made {:.0} SETs a second.", median(rates));
    at_most("p99 beside a writer, in quiet ones", busy.nanos_at(0.99) / quiet.nanos_at(0.99), 2.0);
    Ok(())
}
