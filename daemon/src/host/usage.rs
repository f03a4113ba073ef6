//! What the daemon's process has used of the machine.

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

/// The seconds spent in the kernel and outside it, by all threads.
pub fn processor_seconds() -> Option<[f64; 2]> {
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    Some([usage.system_time(), usage.user_time()].map(|it| it.num_microseconds() as f64 / 1e6))
}

/// The resident bytes with the arena's, now and at their most. `None` without `/proc`.
pub fn resident_bytes() -> Option<[usize; 2]> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let bytes = |name| {
        let value = status.lines().find_map(|line| line.strip_prefix(name))?;
        Some(value.trim().strip_suffix(" kB")?.parse::<usize>().ok()? << 10)
    };
    Some([bytes("VmRSS:")?, bytes("VmHWM:")?])
}
