//! Reads beside every peer in one run, with the daemon in another process.

use std::time::Duration;

use anyhow::Result;
use localcached_benches::figures::{Figures, Style};
use localcached_benches::maps::name::*;
use localcached_benches::maps::{self, HITS, Maps};
use localcached_benches::report::{PERCENTILES, Times, at_least, at_most};
use localcached_benches::rounds::{Reader, Rounds};
use localcached_benches::servers::{Kind, Server};
use localcached_benches::workload::{self, Entries, KEY_BYTES};

const ROUNDS: usize = 33;
const ROUNDS_TIMED_SINGLY: usize = 3;
const DRAWS: usize = 1 << 20;
/// A socket is some hundred times slower, and is given fewer reads.
const SOCKET_DRAWS: usize = DRAWS / 256;
const HUGE: &str = "localcached get, --huge-pages";
/// Time for the daemon to move the largest arena into huge pages.
const MOVING_TIME: Duration = Duration::from_secs(10);

fn main() -> Result<()> {
    let mut means = Figures::new("Nanoseconds for a hit in a tight loop", 0);
    let mut measure = |keys, column| -> Result<Rounds> {
        let rounds = measure(keys)?;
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

fn measure(keys: usize) -> Result<Rounds> {
    let (maps, draws) = (<Maps>::new(Entries::usual(keys))?, workload::draws(keys, DRAWS));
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
        return Ok(Rounds::of(&mut readers, if keys > 1_000 { ROUNDS / 3 } else { ROUNDS }));
    }

    let (redis, memcached) = (filled(Kind::Redis, &[])?, filled(Kind::Memcached, &[])?);
    for (name, server) in
        [("localcached GET, Unix socket", &maps.daemon), (REDIS, &redis), (MEMCACHED, &memcached)]
    {
        let read_all = maps::over_socket(server.driver()?);
        readers.push(Reader { name, read_all, draws: &draws[..SOCKET_DRAWS] });
    }
    let rounds = Rounds::of(&mut readers, ROUNDS);
    readers.retain(|reader| ![GET_MANY, PAPAYA_GUARDED].contains(&reader.name));
    readers.push(reader(("the timer alone", Box::new(|_| ()))));
    percentiles(&mut readers)?;
    Ok(rounds)
}

fn percentiles(readers: &mut [Reader<'_>]) -> Result<()> {
    let mut times = vec![Times::default(); readers.len()];
    for _ in 0..ROUNDS_TIMED_SINGLY {
        readers.iter_mut().zip(&mut times).for_each(|(reader, times)| reader.time_singly(times));
    }
    let mut figures = Figures::new("Nanoseconds for a hit among 200,000 keys, timed singly", 0);
    for (reader, times) in readers.iter().zip(&times) {
        for (column, share) in PERCENTILES {
            figures.put(reader.name, column, times.nanos_at(share));
        }
    }
    figures.print_and_draw("read-percentiles", Style::Lines)
}
