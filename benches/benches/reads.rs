//! Reads beside every peer in one run, with the daemon in another process.
//!
//! The part `everyday` reads entries with deadlines and 48-byte keys in a named region. The part
//! `plain` reads entries with no deadline and 24-byte keys in `default`.

use std::time::Duration;

use anyhow::{Result, ensure};
use localcached_benches::figures::{Figures, Style};
use localcached_benches::maps::name::*;
use localcached_benches::maps::{self, HITS, Maps};
use localcached_benches::report::{PERCENTILES, Times, at_least, at_most};
use localcached_benches::rounds::{Reader, Rounds, is_wanted};
use localcached_benches::servers::{Kind, Server, free_port};
use localcached_benches::workload::{self, Entries, KEY_BYTES};
use localcached_client::{Client, Format, SetOptions};

const EVERYDAY_ROUNDS: usize = 15;
const EVERYDAY_DRAWS: usize = 1 << 19;
const PLAIN_ROUNDS: usize = 33;
const PLAIN_DRAWS: usize = 1 << 20;
const ROUNDS_TIMED_SINGLY: usize = 3;
/// A socket is some hundred times slower, and is given one read in so many.
const SOCKET_SHARE: usize = 256;
const EVERYDAY_KEY_BYTES: usize = 48;
const TTL: Duration = Duration::from_secs(3600);
const TWO_REGIONS: &str = "localcached get, two regions";
const UPSTREAM: &str = "localcached get, with an upstream";
const HUGE: &str = "localcached get, --huge-pages";
/// Time for the daemon to move the largest arena into huge pages.
const MOVING_TIME: Duration = Duration::from_secs(10);

fn main() -> Result<()> {
    let parts: [(_, fn() -> _); 2] = [("everyday", everyday), ("plain", plain)];
    parts.iter().filter(|(name, _)| is_wanted(name)).try_for_each(|(_, run)| run())
}

fn everyday() -> Result<()> {
    let (small, usual) = (measure_everyday(1_000)?, measure_everyday(200_000)?);
    let columns = [("1,000 keys", small, 1.3), ("200,000 keys", usual, 0.9)];
    let mut means = Figures::new("Nanoseconds for an everyday hit in a tight loop", 0);
    for (column, rounds, _) in &columns {
        rounds.means().for_each(|(reader, nanos)| means.put(reader, column, nanos));
    }
    means.print();
    for (column, rounds, target) in &columns {
        for ours in [GET, GET_INTO, TWO_REGIONS, UPSTREAM] {
            let what = format!("{column}: {ours}, in HashMap reads");
            at_most(&what, rounds.ratio(ours, UNSHARED), *target);
        }
    }
    let (column, rounds, target) = &columns[1];
    at_most(&format!("{column}: {HUGE}, in HashMap reads"), rounds.ratio(HUGE, UNSHARED), *target);
    Ok(())
}

fn measure_everyday(keys: usize) -> Result<Rounds> {
    const LEN: usize = EVERYDAY_KEY_BYTES;
    let entries = Entries { ttl: Some(TTL), ..Entries::usual(keys) };
    let (pairs, draws) =
        (Vec::from_iter(maps::pairs::<LEN>(entries)), workload::draws(keys, EVERYDAY_DRAWS));
    let port = free_port()?;
    let _upstream = Server::start(Kind::Valkey, &["--bind", "127.0.0.1", "--port", &port])?;
    let start = |flags: &[&str]| Server::start(Kind::Localcached, flags);
    let url = format!("redis://127.0.0.1:{port}");
    let daemons =
        [start(&[])?, start(&[])?, start(&["--upstream", &url])?, start(&["--huge-pages"])?];
    let huge = filled_region(&daemons[3].client(true)?, "billing", &pairs)?;
    let one = filled_region(&daemons[0].client(true)?, "billing", &pairs)?;
    let near = filled_region(&daemons[2].client(true)?, "billing", &pairs)?;

    // A key's last digit chooses its region, so the reader changes between them at random.
    let region_of = |key: &[u8]| usize::from(key[LEN - 1] % 2);
    let (even, odd): (Vec<_>, Vec<_>) = pairs.into_iter().partition(|(key, _)| region_of(key) == 0);
    let client = daemons[1].client(true)?;
    let two = [filled_region(&client, "billing", &even)?, filled_region(&client, "shop", &odd)?];
    let in_two_regions = maps::each::<HITS, LEN>(|key, buffer| {
        maps::copy(two[region_of(key)].get(key).expect("the daemon runs").as_deref(), buffer)
    });

    let reader = |(name, read_all)| Reader { name, read_all, draws: &draws };
    let in_process = [
        (GET, maps::get::<HITS, LEN>(&one)),
        (GET_INTO, maps::get_into::<HITS, LEN>(&one)),
        (TWO_REGIONS, in_two_regions),
        (UPSTREAM, maps::get::<HITS, LEN>(&near)),
        (UNSHARED, maps::unshared_with_deadlines(entries, TTL)),
        (MOKA, maps::moka(entries, TTL)),
    ];
    let mut readers = Vec::from(in_process.map(reader));
    if keys > 1_000 {
        std::thread::sleep(MOVING_TIME);
        readers.insert(4, reader((HUGE, maps::get::<HITS, LEN>(&huge))));
    }
    let valkey = Server::start(Kind::Valkey, &[])?;
    valkey.driver()?.fill_with::<LEN>(entries)?;
    let read_all = maps::over_socket(valkey.driver()?);
    readers.push(Reader { name: VALKEY, read_all, draws: &draws[..draws.len() / SOCKET_SHARE] });

    let rounds = Rounds::of(&mut readers, EVERYDAY_ROUNDS);
    if keys == 200_000 {
        readers.retain(|reader| ![TWO_REGIONS, UPSTREAM, HUGE].contains(&reader.name));
        readers.push(reader(("the timer alone", Box::new(|_| ()))));
        percentiles(&mut readers)?;
    }
    Ok(rounds)
}

/// The entries are read once too, so that a daemon with an upstream has copies of them all.
fn filled_region(client: &Client, name: &str, pairs: &[(Vec<u8>, Vec<u8>)]) -> Result<Client> {
    let region = client.region(name)?;
    for batch in pairs.chunks(256) {
        region.set_many(batch, Format::Raw, SetOptions::new().ttl(TTL))?;
    }
    for batch in pairs.chunks(256) {
        let keys = Vec::from_iter(batch.iter().map(|(key, _)| key));
        ensure!(region.get_many(&keys)?.iter().all(Option::is_some), "a key is missing");
    }
    Ok(region)
}

fn plain() -> Result<()> {
    let mut means = Figures::new("Nanoseconds for a plain hit in a tight loop", 0);
    let mut measure = |keys, column| -> Result<Rounds> {
        let rounds = measure_plain(keys)?;
        rounds.means().for_each(|(reader, nanos)| means.put(reader, column, nanos));
        Ok(rounds)
    };
    let small = measure(1_000, "1,000 keys")?;
    let usual = measure(200_000, "200,000 keys")?;
    let large = measure(2_000_000, "2,000,000 keys")?;
    means.print();

    at_most("1,000 keys: get, in HashMap reads", small.ratio(GET, UNSHARED), 1.5);
    for ours in [GET, GET_INTO, HUGE] {
        let about = |what| format!("200,000 keys: {ours}, {what}");
        at_most(&about("in HashMap reads"), usual.ratio(ours, UNSHARED), 1.0);
        at_least(&about("speed-up over papaya"), usual.ratio(PAPAYA, ours), 1.0);
        at_least(&about("speed-up over LMDB"), usual.ratio(LMDB, ours), 4.0);
        at_least(&about("speed-up over Redis"), usual.ratio(REDIS, ours), 120.0);
    }
    at_least("2,000,000 keys: get_many, speed-up over get", large.ratio(GET, GET_MANY), 2.0);
    Ok(())
}

fn measure_plain(keys: usize) -> Result<Rounds> {
    let (maps, draws) = (<Maps>::new(Entries::usual(keys))?, workload::draws(keys, PLAIN_DRAWS));
    let filled = |kind, flags| -> Result<Server> {
        let server = Server::start(kind, flags)?;
        server.driver()?.fill(keys)?;
        Ok(server)
    };
    let huge = filled(Kind::Localcached, &["--huge-pages"])?;
    let huge_client = huge.client(true)?;
    let mut in_process = maps.readers::<HITS>()?;
    if keys > 1_000 {
        std::thread::sleep(MOVING_TIME);
        in_process.insert(3, (HUGE, maps::get::<HITS, KEY_BYTES>(&huge_client)));
    }
    let reader = |(name, read_all)| Reader { name, read_all, draws: &draws };
    let mut readers: Vec<_> = in_process.into_iter().map(reader).collect();
    if keys != 200_000 {
        let rounds = if keys > 1_000 { PLAIN_ROUNDS / 3 } else { PLAIN_ROUNDS };
        return Ok(Rounds::of(&mut readers, rounds));
    }

    let (redis, memcached) = (filled(Kind::Redis, &[])?, filled(Kind::Memcached, &[])?);
    for (name, server) in
        [("localcached GET, Unix socket", &maps.daemon), (REDIS, &redis), (MEMCACHED, &memcached)]
    {
        let read_all = maps::over_socket(server.driver()?);
        readers.push(Reader { name, read_all, draws: &draws[..draws.len() / SOCKET_SHARE] });
    }
    Ok(Rounds::of(&mut readers, PLAIN_ROUNDS))
}

fn percentiles(readers: &mut [Reader<'_, EVERYDAY_KEY_BYTES>]) -> Result<()> {
    let mut times = vec![Times::default(); readers.len()];
    for _ in 0..ROUNDS_TIMED_SINGLY {
        readers.iter_mut().zip(&mut times).for_each(|(reader, times)| reader.time_singly(times));
    }
    let mut figures =
        Figures::new("Nanoseconds for an everyday hit among 200,000 keys, timed singly", 0);
    for (reader, times) in readers.iter().zip(&times) {
        for (column, share) in PERCENTILES {
            figures.put(reader.name, column, times.nanos_at(share));
        }
    }
    figures.print_and_draw("read-percentiles", Style::Lines)
}
