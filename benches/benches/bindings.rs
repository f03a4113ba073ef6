//! Reads from C and Python beside Rust's and their peers', in one run.
//!
//! Each language's readers are one [`Worker`], from `benches/bindings/`. Its arguments are a file of
//! drawn keys, our socket, Redis's and the number of keys.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;
use std::{array, env, fs};

use anyhow::{Context, Result, ensure};
use localcached_benches::maps::{self, HITS, ReadAll};
use localcached_benches::report::{self, at_least, at_most, median};
use localcached_benches::servers::{Kind, Server};
use localcached_benches::worker::Worker;
use localcached_benches::workload::{self, KEY_BYTES};

/// The readers take turns this many times, so that a noisy spell falls on all of them.
const ROUNDS: usize = 21;
const DRAWS: usize = 1 << 19;
/// A socket is some hundred times slower, and is given fewer reads.
const SOCKET_DRAWS: usize = DRAWS / 128;
const SOURCE: &str = env!("CARGO_MANIFEST_DIR");
const READERS: [&str; 9] = [
    "Rust get",
    "C lc_get",
    "Rust get_into",
    "C lc_get_into",
    "Python get, bytes keys",
    "Python get, str keys",
    "Python view",
    "py-lmdb, one transaction held",
    "redis-py with hiredis, Unix socket",
];

fn main() -> Result<()> {
    let python = env::args().nth(1).filter(|argument| !argument.starts_with('-'));
    let python = python.context("this needs a Python environment; run `make bench-bindings`")?;
    let folder = tempfile::tempdir()?;
    let c_reader = compile(folder.path())?;
    for keys in [1_000, 200_000] {
        let rounds = measure(keys, &c_reader, &python)?;
        let means: [f64; READERS.len()] =
            array::from_fn(|at| median(rounds.iter().map(|round| round[at]).collect()));
        let rows =
            READERS.iter().zip(means).map(|(&name, ns)| vec![name.into(), format!("{ns:.0}")]);
        report::table(&format!("Nanoseconds for a hit, {keys} keys"), &["reader", "mean"], rows);

        // Within a round, since the machine drifts by more than the target.
        for c in [1, 3] {
            let extra = median(rounds.iter().map(|round| round[c] - round[c - 1]).collect());
            at_most(&format!("{}, nanoseconds over {}", READERS[c], READERS[c - 1]), extra, 10.0);
        }
        let [.., get, _, _, lmdb, redis] = means;
        at_least("Python get, speed-up over py-lmdb", lmdb / get, 1.5);
        at_least("Python get, speed-up over redis-py", redis / get, 100.0);
    }
    Ok(())
}

/// For each round, each reader's nanoseconds for a read.
fn measure(keys: usize, c_reader: &Path, python: &str) -> Result<Vec<[f64; READERS.len()]>> {
    let (daemon, redis) =
        (Server::start(Kind::Localcached, &[])?, Server::start(Kind::Redis, &[])?);
    daemon.driver()?.fill(keys)?;
    redis.driver()?.fill(keys)?;
    let (folder, draws) = (tempfile::tempdir()?, workload::draws(keys, DRAWS));
    let file = folder.path().join("draws");
    fs::write(&file, draws.as_flattened())?;

    let start = |command: &mut Command| {
        Worker::start(command.args([&file, daemon.socket(), redis.socket()]).arg(keys.to_string()))
    };
    let mut c = start(&mut Command::new(c_reader))?;
    let mut python = start(Command::new(python).arg(format!("{SOURCE}/bindings/reader.py")))?;
    let client = daemon.client(true)?;
    let mut get = maps::get::<HITS, KEY_BYTES>(&client);
    let mut get_into = maps::get_into::<HITS, KEY_BYTES>(&client);
    let time = |read_all: &mut ReadAll<'_>| {
        let start = Instant::now();
        read_all(&draws);
        start.elapsed().as_nanos() as f64 / DRAWS as f64
    };
    // So that Python has finished starting before anything is timed.
    python.time("get", DRAWS)?;
    let round = |_| {
        Ok([
            time(&mut get),
            c.time("get", DRAWS)?,
            time(&mut get_into),
            c.time("get_into", DRAWS)?,
            python.time("get", DRAWS)?,
            python.time("get_str", DRAWS)?,
            python.time("view", DRAWS)?,
            python.time("lmdb", DRAWS)?,
            python.time("redis", SOCKET_DRAWS)?,
        ])
    };
    (0..ROUNDS).map(round).collect()
}

/// Installs the C library in the folder, and links the C reader to its shared form.
fn compile(folder: &Path) -> Result<PathBuf> {
    let (this, program) = (env::current_exe()?, folder.join("reader"));
    let mut install = Command::new(format!("{SOURCE}/../client-lib/c/install"));
    install.arg(this.ancestors().nth(2).context("no target folder")?);
    install.env("PREFIX", folder).env_remove("LIBDIR").env_remove("DESTDIR");
    ensure!(install.status()?.success(), "cannot install the C library");
    let mut cc = Command::new("cc");
    cc.current_dir(folder).arg(format!("{SOURCE}/bindings/reader.c"));
    cc.args(["-O2", "-Iinclude", "-Llib", "-llocalcached", "-Wl,-rpath,$ORIGIN/lib", "-o"]);
    ensure!(cc.arg(&program).status()?.success(), "cannot compile the C reader");
    Ok(program)
}
