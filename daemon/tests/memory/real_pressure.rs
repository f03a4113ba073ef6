//! The daemon against the machine's own /proc/meminfo, while this process takes real memory.

#[path = "../support/mod.rs"]
mod support;

mod entries;
mod kernel;

use std::time::{Duration, Instant};

use support::{Daemon, wait_until};

const MIB: i64 = 1 << 20;
const ENTRIES: u64 = 150_000;
/// With its key and header, it fills a chunk of 4 KiB.
const VALUE_BYTES: usize = 4048;
/// The marks, above the machine's use once the cache is full.
const COOL_BYTES: i64 = 64 * MIB;
const HOT_BYTES: i64 = 192 * MIB;
/// A neighbour's brief peak need not be answered, but about the way from mark to mark must be.
const LEAST_FREED_BYTES: i64 = (HOT_BYTES - COOL_BYTES) * 9 / 10;
const MAX_BALLOON_BYTES: i64 = 1024 * MIB;
/// Less than the allocator maps by itself would stay with this process when dropped.
const BALLOON_STEP_BYTES: i64 = 33 * MIB;
/// Long enough for several more cuts, if the daemon misjudged the first.
const WATCH_TIME: Duration = Duration::from_secs(8);
/// Other processes may free so much meanwhile that the balloon cannot reach the mark, or take so
/// much that the cache must go altogether. Such a run shows nothing, and is made again.
const ATTEMPTS: usize = 6;

fn meminfo(name: &str) -> i64 {
    kernel::kibibyte_field("/proc/meminfo", name) as i64
}

fn machine_use() -> i64 {
    meminfo("MemTotal:") - meminfo("MemAvailable:")
}

/// Free pages on per-CPU lists, which meminfo counts as used.
fn parked() -> i64 {
    let zones = std::fs::read_to_string("/proc/zoneinfo").unwrap();
    let counts = zones.lines().filter_map(|line| line.trim().strip_prefix("count:"));
    let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).unwrap().unwrap();
    counts.map(|pages| pages.trim().parse::<i64>().unwrap()).sum::<i64>() * page
}

/// The bytes that had to be freed to reach the cool mark, and those that were.
fn squeeze() -> Result<(i64, i64), &'static str> {
    let cache_bytes = ENTRIES as i64 * 4096;
    let (total, base) = (meminfo("MemTotal:"), machine_use() + cache_bytes);
    assert!(total - base > 2 * MAX_BALLOON_BYTES, "this test needs 3 GiB of available memory");
    let [cool, hot] = [COOL_BYTES, HOT_BYTES].map(|bytes| (base + bytes) as f64 / total as f64);
    let daemon = Daemon::start(&[
        "--meminfo=/proc/meminfo",
        "--max-memory=1GiB",
        &format!("--pressure-cool={cool}"),
        &format!("--pressure-hot={hot}"),
    ]);
    let is_hot = || daemon.log().contains("memory pressure is");
    entries::fill(&daemon.socket_client(), 0..ENTRIES, VALUE_BYTES);
    let full = kernel::arena_bytes(&daemon) as i64;
    if is_hot() {
        return Err("the machine was hot without the balloon");
    }

    // What the cache would have to free, from the most that everyone else has held at once.
    let (mut needed, mut freed, mut least_parked) = (0, 0, i64::MAX);
    let mut watch = |time: Duration| {
        let start = Instant::now();
        while start.elapsed() < time {
            let (used, parked) = (machine_use(), parked());
            let freed_now = full - kernel::arena_bytes(&daemon) as i64;
            least_parked = if freed_now > 0 { least_parked.min(parked) } else { parked };
            let not_shown = (parked - least_parked).min(freed_now).max(0);
            needed = needed.max(used + freed_now - not_shown - (base + COOL_BYTES));
            freed = freed.max(freed_now);
            std::thread::sleep(Duration::from_millis(10));
        }
    };
    let mut balloon = Vec::new();
    while !is_hot() {
        if (balloon.len() as i64 + 1) * BALLOON_STEP_BYTES > MAX_BALLOON_BYTES {
            return Err("the balloon did not reach the hot mark");
        }
        balloon.push(std::hint::black_box(vec![1_u8; BALLOON_STEP_BYTES as usize]));
        watch(Duration::from_millis(if machine_use() > base + HOT_BYTES { 300 } else { 10 }));
    }
    watch(WATCH_TIME);
    if needed > full * 3 / 4 {
        return Err("other processes took most of the cache's memory");
    }
    if freed < LEAST_FREED_BYTES && daemon.log().contains("has eased") {
        return Err("other processes relieved the pressure first");
    }
    assert_eq!(daemon.report()["pressure"]["source"], "meminfo");
    wait_until("the entries that went are counted", || {
        let report = daemon.report();
        let evicted = report["removals"]["evicted_for_pressure"].as_u64().unwrap();
        evicted > 0 && report["keys"] == ENTRIES - evicted
    });
    Ok((needed, freed))
}

#[test]
fn real_pressure_frees_about_what_is_needed() {
    let attempt = |_| squeeze().inspect_err(|reason| println!("trying again: {reason}")).ok();
    let (needed, freed) = (0..ATTEMPTS).find_map(attempt).expect("the machine is too restless");
    println!("needed {} MiB, freed {} MiB", needed / MIB, freed / MIB);
    assert!(freed >= LEAST_FREED_BYTES);
    assert!(freed <= needed + needed / 4 + 16 * MIB);
}
