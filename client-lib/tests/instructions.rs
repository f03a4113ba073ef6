//! Counts the instructions of a read under callgrind, which the machine's noise does not move.
//!
//! `make test-instructions` runs it. Each case has one key, so that no collision adds to a count.
//! Under callgrind the kernel reads the clock, so a count leaves out the vDSO's instructions.

use std::hint::black_box;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use localcached_client::{Client, ConnectOptions, Format, SetOptions, Value};

const READS: usize = 64_000;
/// Each case, and the most instructions for one read with its loop. They are about a tenth above
/// the counts on x86-64, to leave room for another compiler.
const BUDGETS: [(&str, usize); 20] = [
    ("everyday", 245),
    ("everyday into", 285),
    ("everyday, 20-byte key", 230),
    ("everyday, 75-byte key", 275),
    ("everyday, 100-byte key", 305),
    ("everyday, two regions", 245),
    ("everyday, upstream", 245),
    ("get", 160),
    ("get_into", 195),
    ("1 KiB into", 520),
    ("get_many", 350),
    ("peek", 250),
    ("two held", 165),
    ("default", 160),
    ("miss", 220),
    ("short key", 160),
    ("long key", 195),
    ("deadline", 205),
    ("region", 185),
    ("field", 940),
];

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn main() {
    if let (Ok(case), Ok(socket)) = (env::var("COUNTED_CASE"), env::var("COUNTED_SOCKET")) {
        return read(&case, &socket);
    }
    let counts = BUDGETS.map(|(case, budget)| {
        let count = count(case);
        println!("{case:>22}: {count} instructions, of at most {budget}");
        (count, budget)
    });
    assert!(counts.iter().all(|(count, _)| *count > 50), "callgrind did not see the reads");
    assert!(counts.iter().all(|(count, budget)| count <= budget), "a read has become longer");
}

fn count(case: &str) -> usize {
    let folder = tempfile::tempdir().unwrap();
    let (socket, profile) = (folder.path().join("socket"), folder.path().join("profile"));
    let upstream = (case == "everyday, upstream").then(|| folder.path().join("redis"));
    let _redis = upstream.as_deref().map(start_redis);
    let _daemon = start_daemon(&socket, upstream.as_deref());
    let status = Command::new("valgrind")
        .args(["-q", "--tool=callgrind", "--collect-atstart=no"])
        .arg("--toggle-collect=instructions::counted_loop*")
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(env::current_exe().unwrap())
        .env("COUNTED_CASE", case)
        .env("COUNTED_SOCKET", &socket)
        .status();
    assert!(status.expect("valgrind is installed").success(), "{case}");
    let profile = fs::read_to_string(profile).unwrap();
    let total = profile.lines().find_map(|line| line.strip_prefix("totals: ")).unwrap();
    total.parse::<usize>().unwrap() / READS
}

fn start_redis(socket: &Path) -> Server {
    let mut command = Command::new("redis-server");
    command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(socket).stdout(Stdio::null());
    start(&mut command, || UnixStream::connect(socket).is_ok())
}

fn start_daemon(socket: &Path, upstream: Option<&Path>) -> Server {
    let binary = env::var_os("DAEMON_BINARY").expect("run `make test-instructions`");
    let mut command = Command::new(binary);
    command.args(["--log-level", "warn", "--max-memory", "4MiB", "--socket"]).arg(socket);
    if let Some(upstream) = upstream {
        // So long that no stall of the machine brings the freshness deadline near.
        command.args(["--max-staleness", "60s", "--upstream"]);
        command.arg(format!("redis+unix://{}", upstream.display()));
    }
    start(&mut command, || Client::connect(socket).and_then(|client| client.get("a:b:c")).is_ok())
}

fn start(command: &mut Command, is_ready: impl Fn() -> bool) -> Server {
    let child = command.spawn().expect("run `make test-instructions`");
    let (server, start) = (Server(child), Instant::now());
    while !is_ready() {
        assert!(start.elapsed() < Duration::from_secs(60), "{command:?} did not start");
        thread::sleep(Duration::from_millis(10));
    }
    server
}

/// An everyday read is of an entry with a deadline, in a named region.
fn read(case: &str, socket: &str) {
    let client = Client::connect(socket).unwrap();
    let is_everyday = case.starts_with("everyday");
    let other_region = client.region("other").unwrap();
    let cache = &match case {
        _ if is_everyday => client.region("named").unwrap(),
        "region" => client.region("named").unwrap(),
        "default" => client.region("default").unwrap(),
        _ => client.clone(),
    };
    let key_bytes = match case {
        "short key" => 12,
        "everyday, 20-byte key" => 20,
        "long key" => 64,
        "everyday, 75-byte key" => 75,
        "everyday, 100-byte key" => 100,
        _ if is_everyday => 48,
        _ => 24,
    };
    let key = format!("b:i:{:0digits$}", 7, digits = key_bytes - 4);
    let (key, mut options) = (key.as_bytes(), SetOptions::new());
    if is_everyday || case == "deadline" {
        options = options.ttl(Duration::from_secs(3600));
    }
    // An entry that is written so often is hot, and its reads are no longer recorded.
    for _ in 0..4 {
        match case {
            "miss" => {}
            "field" => _ = cache.set_fields(key, &[("field", [7; 128])]).unwrap(),
            "1 KiB into" => _ = cache.set(key, [7; 1024], Format::Raw).unwrap(),
            _ => _ = cache.set_with(key, [7; 128], Format::Raw, options).unwrap(),
        }
        if case == "everyday, two regions" {
            other_region.set_with(key, [7; 128], Format::Raw, options).unwrap();
        }
    }
    // With an upstream a write leaves no copy. Reads that the daemon answers load one, and heat it.
    if case == "everyday, upstream" {
        let options = ConnectOptions::new().socket(socket).shared_memory(false);
        let remote = Client::connect_with(&options).unwrap().region("named").unwrap();
        (0..8).for_each(|_| assert!(remote.get(key).unwrap().is_some()));
    }
    let mut buffer = Vec::new();
    let is_right = |value: Option<Value>| value.is_some_and(|value| value[0] == 7);
    let key = || black_box(key);
    match case {
        "get_into" | "1 KiB into" | "everyday into" => {
            counted_loop(1, || cache.get_into(key(), &mut buffer).unwrap().is_some())
        }
        "get_many" => counted_loop(32, || cache.get_many(&[key(); 32]).unwrap()[31].is_some()),
        "peek" => counted_loop(1, || is_right(cache.peek(key()).unwrap())),
        "two held" => counted_loop(2, || {
            let first = cache.get(key()).unwrap();
            is_right(cache.get(key()).unwrap()) && is_right(first)
        }),
        "everyday, two regions" => counted_loop(2, || {
            is_right(cache.get(key()).unwrap()) && is_right(other_region.get(key()).unwrap())
        }),
        "miss" => counted_loop(1, || cache.get(key()).unwrap().is_none()),
        "field" => counted_loop(1, || is_right(cache.get_field(key(), "field").unwrap())),
        _ => counted_loop(1, || is_right(cache.get(key()).unwrap())),
    }
}

/// The first read, which finds the arena, is lost among the rest.
#[inline(never)]
fn counted_loop(reads_per_call: usize, mut is_right: impl FnMut() -> bool) {
    for _ in 0..READS / reads_per_call {
        assert!(is_right());
    }
}
