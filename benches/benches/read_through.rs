//! The read-through cache: loads in a stampede, and what its types and macros add to a hit.

use std::hint::black_box;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use localcached_benches::report::{self, at_most, median};
use localcached_benches::servers::{Kind, Server};
use localcached_client::{AsyncClient, ConnectOptions};
use localcached_layered::{Arena, Builder, Cache, cacheable};
use serde::{Deserialize, Serialize};

const AREA: &str = "bench:user";
const PROCESSES: usize = 100;
const LOAD_TIME: Duration = Duration::from_millis(200);
/// Holds the daemon's socket in the stampede's processes, which are this program again.
const SOCKET_VARIABLE: &str = "STAMPEDE_SOCKET";
const KEYS: u64 = 1000;
/// The readers take turns this many times, so that a noisy spell falls on all of them.
const ROUNDS: usize = 101;
const DRAWS: usize = 1 << 16;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Deserialize, Serialize)]
struct User {
    id: u64,
    name: String,
    is_active: bool,
}

fn user(id: u64) -> User {
    User { id, name: format!("User number {id}"), is_active: true }
}

fn builder(arena: Arena) -> Builder<u64, User> {
    Cache::builder(AREA).local(arena).local_ttl(HOUR)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    if let Some(socket) = std::env::var_os(SOCKET_VARIABLE) {
        return join_stampede(Arena::new(ConnectOptions::new().socket(socket))).await;
    }
    let daemon = Server::start(Kind::Localcached, &[])?;
    stampede(&daemon)?;
    hits(AsyncClient::connect(daemon.socket()).await?).await
}

/// Says that it is ready, reads the key when its input closes, and says how often it loaded.
async fn join_stampede(arena: Arena) -> Result<()> {
    let cache = builder(arena).build().await?;
    println!("ready");
    std::io::stdin().read_to_end(&mut Vec::new())?;
    let load = || async {
        tokio::time::sleep(LOAD_TIME).await;
        anyhow::Ok(Some(user(0)))
    };
    cache.get(&0, load).await?.context("no value")?;
    println!("{}", cache.stats().loads);
    Ok(())
}

fn stampede(daemon: &Server) -> Result<()> {
    let (gate, opener) = std::io::pipe()?;
    let mut processes = Vec::new();
    for _ in 0..PROCESSES {
        let mut command = Command::new(std::env::current_exe()?);
        command.env(SOCKET_VARIABLE, daemon.socket()).stdin(gate.try_clone()?);
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let mut lines = BufReader::new(child.stdout.take().context("no output")?).lines();
        lines.next().context("a process did not start")??;
        processes.push((child, lines));
    }
    let (start, mut loads) = (Instant::now(), 0);
    drop(opener);
    for (_, lines) in &mut processes {
        loads += lines.next().context("a process failed")??.parse::<u32>()?;
    }
    let millis = start.elapsed().as_millis();
    processes.iter_mut().try_for_each(|(child, _)| child.wait().map(drop))?;
    ensure!(loads > 0, "the key was not missing");
    let title = format!("{PROCESSES} processes miss one key, whose load takes {LOAD_TIME:?}");
    let row = vec![loads.to_string(), millis.to_string()];
    report::table(&title, &["loads", "milliseconds until all have it"], [row]);
    at_most("loads", loads.into(), 1.0);
    Ok(())
}

struct Users(Cache<u64, User>);

impl Users {
    async fn written_out(&self, id: u64) -> Result<Option<User>> {
        Ok(self.0.get(&id, || async { Err(anyhow!("a key is missing")) }).await?)
    }

    #[cacheable(cache = self.0, key = id, on_cache_error = "propagate")]
    async fn by_macro(&self, id: u64) -> Result<Option<User>> {
        bail!("a key is missing")
    }
}

async fn raw(client: &AsyncClient, key: &str) -> Result<Option<User>> {
    Ok(client.get(key).await?.map(|value| serde_json::from_slice(&value)).transpose()?)
}

async fn hits(client: AsyncClient) -> Result<()> {
    let plain = Users(builder(client.clone().into()).build().await?);
    let ahead = Users(builder(client.clone().into()).refresh_ahead(HOUR / 60).build().await?);
    let ids = Vec::from_iter((0..KEYS).map(|number| 1_000_000 + number * 389 % KEYS));
    plain.0.mset(&Vec::from_iter(ids.iter().map(|&id| (id, user(id))))).await?;
    // The raw reader has its keys ready, which is the harder comparison.
    let keys = Vec::from_iter(ids.iter().map(|id| format!("{AREA}:{id}")));

    let mut rounds = [const { Vec::new() }; 4];
    for _ in 0..ROUNDS {
        rounds[0].push(time_each(|at| raw(&client, &keys[at])).await?);
        rounds[1].push(time_each(|at| plain.written_out(ids[at])).await?);
        rounds[2].push(time_each(|at| plain.by_macro(ids[at])).await?);
        rounds[3].push(time_each(|at| ahead.written_out(ids[at])).await?);
    }
    let nanos = rounds.map(median);
    let names = [
        "`get` and decoding",
        "`Cache::get`",
        "`#[cacheable]`",
        "`Cache::get`, with `refresh_ahead`",
    ];
    let rows = names.iter().zip(nanos).map(|(name, it)| vec![name.to_string(), format!("{it:.0}")]);
    report::table(&format!("Nanoseconds for a hit of JSON, {KEYS} keys"), &["", "mean"], rows);
    let [raw, typed, by_macro, ahead] = nanos;
    at_most("nanoseconds more than a raw get and decoding", typed - raw, 100.0);
    at_most("the same with refresh_ahead", ahead - raw, 100.0);
    at_most("percent more for the macro", 100.0 * (by_macro / typed - 1.0), 5.0);
    Ok(())
}

async fn time_each<F: Future<Output = Result<Option<User>>>>(
    read: impl Fn(usize) -> F,
) -> Result<f64> {
    let start = Instant::now();
    for draw in 0..DRAWS {
        ensure!(black_box(read(draw % KEYS as usize).await?).is_some(), "a key is missing");
    }
    Ok(start.elapsed().as_nanos() as f64 / DRAWS as f64)
}
