//! A near cache's hits beside plain ones and beside Redis, and how fast a write reaches another host.

use std::hint::black_box;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use localcached_benches::driver::Driver;
use localcached_benches::report::{self, Times, at_least, at_most, median};
use localcached_benches::servers::{Kind, Server, free_port};
use localcached_benches::workload::{self, Key};
use localcached_client::{Client, Format};

/// The readers take turns this many times, so that a noisy spell falls on all of them.
const ROUNDS: usize = 21;
const DRAWS: usize = 1 << 20;
const SOCKET_DRAWS: usize = DRAWS / 256;
const WRITES: u32 = 5000;
const PATIENCE: Duration = Duration::from_secs(10);

fn main() -> Result<()> {
    let port = free_port()?;
    let redis = Server::start(Kind::Redis, &["--bind", "127.0.0.1", "--port", &port])?;
    let url = format!("redis://127.0.0.1:{port}");
    for keys in [1000, 200_000] {
        redis.driver()?.fill(keys)?;
        hits(&url, &port, keys)?;
    }
    propagation(&url)
}

fn hits(url: &str, port: &str, keys: usize) -> Result<()> {
    let (near, plain) = (
        Server::start(Kind::Localcached, &["--upstream", url])?,
        Server::start(Kind::Localcached, &[])?,
    );
    plain.driver()?.fill(keys)?;
    let (clients, draws) =
        ([near.client(true)?, plain.client(true)?], workload::draws(keys, DRAWS));
    draws.chunks(1024).try_for_each(|keys| clients[0].get_many(keys).map(drop))?;
    let stream = TcpStream::connect(format!("127.0.0.1:{port}"))?;
    stream.set_nodelay(true)?;
    let (mut direct, mut buffer) = (Driver::new(Kind::Redis, stream), Vec::new());

    let mut rounds = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        for (client, rounds) in clients.iter().zip(&mut rounds) {
            rounds.push(time_each(&draws, |key| read(client, key, &mut buffer))?);
        }
        rounds[2].push(time_each(&draws[..SOCKET_DRAWS], |key| direct.get(key, &mut buffer))?);
    }
    let [near, plain, direct] = rounds.map(median);
    let rows = [("with an upstream", near), ("without", plain), ("Redis GET on loopback", direct)];
    let rows = rows.map(|(name, nanos)| vec![name.to_owned(), format!("{nanos:.0}")]);
    report::table(&format!("Nanoseconds for a warm hit, {keys} keys"), &["", "mean"], rows);
    at_least("speed-up over Redis", direct / near, 80.0);
    at_most("nanoseconds more than without an upstream", near - plain, 10.0);
    Ok(())
}

#[inline]
fn read(client: &Client, key: &Key, buffer: &mut Vec<u8>) -> Result<bool> {
    Ok(black_box(client.get_into(key, buffer)?).is_some())
}

fn time_each(keys: &[Key], mut read: impl FnMut(&Key) -> Result<bool>) -> Result<f64> {
    let start = Instant::now();
    for key in keys {
        ensure!(read(key)?, "a key is missing");
    }
    Ok(start.elapsed().as_nanos() as f64 / keys.len() as f64)
}

/// From just before a write on one daemon until a read through the other gives the new value.
fn propagation(url: &str) -> Result<()> {
    let start = || Server::start(Kind::Localcached, &["--upstream", url]);
    let (here, there) = (start()?, start()?);
    let (writer, reader, mut times) = (here.client(false)?, there.client(true)?, Times::default());
    for value in (0..WRITES).map(u32::to_le_bytes) {
        let start = Instant::now();
        writer.set("bench:spread:1", value, Format::Raw)?;
        while reader.get("bench:spread:1")?.is_none_or(|found| *found != value) {
            ensure!(start.elapsed() < PATIENCE, "the write did not arrive");
            std::thread::yield_now();
        }
        times.record(start.elapsed());
    }
    let row = [0.5, 0.99].map(|share| format!("{:.0}", times.nanos_at(share) / 1000.0));
    report::table(
        "Microseconds from a write on one daemon to reading it through another",
        &["p50", "p99"],
        [row.into()],
    );
    Ok(())
}
