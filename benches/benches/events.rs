//! From just before a write until a subscriber has its event, beside Redis's keyspace notifications.

use std::time::Instant;

use anyhow::Result;
use localcached_benches::figures::{Figures, Style};
use localcached_benches::report::{PERCENTILES, Times};
use localcached_benches::servers::{Kind, Server};

const ROUNDS: usize = 21;
const WRITES: usize = 2000;

fn main() -> Result<()> {
    let servers = [
        Server::start(Kind::Localcached, &[])?,
        Server::start(Kind::Redis, &["--notify-keyspace-events", "E$"])?,
    ];
    let mut peers = Vec::new();
    for server in &servers {
        let (writer, mut subscriber) = (server.driver()?, server.driver()?);
        subscriber.subscribe()?;
        peers.push((writer, subscriber, Times::default()));
    }
    for _ in 0..ROUNDS {
        for (writer, subscriber, times) in &mut peers {
            let requests = writer.encode_entries(0..WRITES)?;
            for request in requests.chunks(requests.len() / WRITES) {
                let start = Instant::now();
                writer.send(request)?;
                subscriber.await_event()?;
                times.record(start.elapsed());
                writer.await_stored(1)?;
            }
        }
    }
    let mut figures = Figures::new("Microseconds from a write to its event", 1);
    for (server, (.., times)) in servers.iter().zip(&peers) {
        for (column, share) in PERCENTILES {
            figures.put(server.kind.name(), column, times.nanos_at(share) / 1000.0);
        }
    }
    figures.print_and_draw("event-latency", Style::Bars)
}
