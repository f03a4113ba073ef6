//! `localcached import` of a million rows, beside a million pipelined SETs of the same keys and
//! documents. Each run has an empty daemon of its own. The SETs are encoded before they are timed.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Result, ensure};
use localcached_benches::report::{self, at_most, median};
use localcached_benches::servers::{Kind, Server};
use localcached_benches::workload::{self, KEY_BYTES};
use tempfile::NamedTempFile;

const ROWS: usize = 1_000_000;
const DEPTH: usize = 64;
/// The three take turns this many times, so that a noisy spell falls on all of them.
const ROUNDS: usize = 7;
const KEY_PREFIX: &str = "bench:item:";
const COLUMNS: [&str; 6] = ["id", "name", "email", "city", "zip", "price"];

fn main() -> Result<()> {
    let csv = save(Some(COLUMNS.join(",")), row)?;
    let lines = save(None, document)?;
    let sets = encode_sets()?;
    let mut times = [const { Vec::new() }; 3];
    for _ in 0..ROUNDS {
        times[0].push(timed(|server| send(server, &sets))?);
        times[1].push(timed(|server| import(server, csv.path()))?);
        times[2].push(timed(|server| import(server, lines.path()))?);
    }
    let times = times.map(median);
    let names = [&*format!("SET, {DEPTH} at a time"), "import of CSV", "import of JSON Lines"]
        .map(String::from);
    let rows = names.iter().zip(times).map(|(name, time)| {
        vec![name.clone(), format!("{time:.3}"), format!("{:.0}", ROWS as f64 / time)]
    });
    let title = format!("A million documents of {} bytes", document(0).len());
    report::table(&title, &["way in", "seconds", "rows a second"], rows);
    at_most("import of CSV, time over pipelined SETs", times[1] / times[0], 2.0);
    at_most("import of JSON Lines, time over pipelined SETs", times[2] / times[0], 2.0);
    Ok(())
}

/// Of the same lengths in every row.
fn cells(number: usize) -> [String; 6] {
    [
        format!("{number:013}"),
        format!("Customer {number:07}"),
        format!("c{number:07}@example.com"),
        ["Portland, OR", "Richmond, VA", "Columbus, OH"][number % 3].into(),
        format!("{:05}", number % 99_991),
        format!("{}.{:02}", 100 + number % 900, number % 97),
    ]
}

fn row(number: usize) -> String {
    cells(number)
        .map(|cell| if cell.contains(',') { format!("\"{cell}\"") } else { cell })
        .join(",")
}

fn document(number: usize) -> String {
    let members =
        COLUMNS.iter().zip(cells(number)).map(|(name, cell)| format!("\"{name}\":\"{cell}\""));
    format!("{{{}}}", members.collect::<Vec<_>>().join(","))
}

fn save(header: Option<String>, line: fn(usize) -> String) -> Result<NamedTempFile> {
    let mut file = BufWriter::new(NamedTempFile::new()?);
    header.into_iter().chain((0..ROWS).map(line)).try_for_each(|line| writeln!(file, "{line}"))?;
    Ok(file.into_inner()?)
}

fn start() -> Result<Server> {
    Server::start(Kind::Localcached, &["--max-memory", "1GiB"])
}

fn encode_sets() -> Result<Vec<u8>> {
    let (server, mut sets) = (start()?, Vec::new());
    let driver = server.driver()?;
    (0..ROWS).try_for_each(|number| {
        driver.encode_set(
            &mut sets,
            &workload::key::<KEY_BYTES>(number),
            document(number).as_bytes(),
            None,
        )
    })?;
    Ok(sets)
}

/// The seconds that it takes to fill a new daemon.
fn timed(fill: impl FnOnce(&Server) -> Result<()>) -> Result<f64> {
    let (server, began) = (start()?, Instant::now());
    fill(&server)?;
    let (seconds, client) = (began.elapsed().as_secs_f64(), server.client(false)?);
    let last = client.get(workload::key::<KEY_BYTES>(ROWS - 1))?;
    ensure!(last.as_deref() == Some(document(ROWS - 1).as_bytes()), "the last document is wrong");
    ensure!(client.stats()?.keys == ROWS as u64, "some rows are missing");
    Ok(seconds)
}

fn send(server: &Server, sets: &[u8]) -> Result<()> {
    let mut driver = server.driver()?;
    sets.chunks(sets.len() / ROWS * DEPTH).try_for_each(|batch| driver.send_sets(batch, DEPTH))
}

fn import(server: &Server, file: &Path) -> Result<()> {
    let mut command = server.subcommand("import")?;
    command.arg(file).args(["--key-field", "id", "--key-prefix", KEY_PREFIX]).stdout(Stdio::null());
    ensure!(command.status()?.success(), "the import failed");
    Ok(())
}
