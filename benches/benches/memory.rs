//! The memory that an entry takes, beside Redis and memcached.

use std::time::Duration;

use anyhow::Result;
use localcached_benches::figures::{Figures, Style};
use localcached_benches::report::at_most;
use localcached_benches::servers::{Kind, Server};
use localcached_benches::workload::{Entries, KEY_BYTES};

/// Time for a server to finish whatever the fill left it to do.
const REST: Duration = Duration::from_millis(1500);
const MIB: f64 = (1 << 20) as f64;

fn main() -> Result<()> {
    let mut idle = Figures::new("MiB resident when idle", 1);
    let mut our_idle = 0.0;
    for kind in Kind::ALL.into_iter().rev() {
        our_idle = Server::start(kind, &[])?.resident_bytes()? as f64 / MIB;
        idle.put(kind.name(), "idle", our_idle);
    }
    idle.print();

    let mut figures = Figures::new("Bytes for an entry with a 24-byte key, by the value's size", 0);
    let mut ours = Vec::new();
    for (column, count, value_bytes) in [
        ("16 B", 200_000, 16),
        ("128 B", 200_000, 128),
        ("128 B, 2,000,000", 2_000_000, 128),
        ("300 B", 200_000, 300),
        ("1 KiB", 200_000, 1024),
    ] {
        for kind in Kind::ALL {
            let bytes = bytes_per_entry(kind, Entries { count, value_bytes, ttl: None })?;
            figures.put(kind.name(), column, bytes);
            ours.extend((kind == Kind::Localcached).then_some(bytes));
        }
    }
    figures.print_and_draw("bytes-per-entry", Style::Bars)?;
    at_most("idle MiB", our_idle, 16.0);
    at_most("bytes for an entry", ours[1], 220.0);
    at_most("the same at ten times the entries, as a ratio", ours[2] / ours[1], 1.0);
    Ok(())
}

fn bytes_per_entry(kind: Kind, entries: Entries) -> Result<f64> {
    let server = Server::start(kind, &[])?;
    let mut driver = server.driver()?;
    let before = server.memory_bytes()?;
    driver.fill_with::<KEY_BYTES>(entries)?;
    std::thread::sleep(REST);
    Ok((server.memory_bytes()? - before) as f64 / entries.count as f64)
}
