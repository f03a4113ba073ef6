//! `top`: the report again and again, as rates and bars.

use std::cmp::Reverse;
use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::Result;
use localcached_client::ErrorKind;

use super::text::{self, percent, size};
use super::{Target, stats};
use crate::report::Report;
use crate::values;

const BAR_WIDTH: usize = 24;
/// The size classes shown, largest first, so that a frame fits 24 lines.
const CLASSES_SHOWN: usize = 8;
/// Goes to the top left corner and clears the screen. No terminal mode is changed, so there is
/// nothing to restore however the command ends.
const REDRAW: &str = "\x1b[H\x1b[J";

#[derive(Debug, clap::Args)]
pub(super) struct Top {
    /// The time between frames
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::duration)]
    interval: Duration,

    /// Stop after this many frames [default: at Ctrl-C]
    #[arg(long, value_name = "N", value_parser = values::count::<NonZeroU64>)]
    count: Option<NonZeroU64>,

    #[command(flatten)]
    target: Target,
}

impl Top {
    pub(super) fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        let (before, after) = if io::stdout().is_terminal() { (REDRAW, "") } else { ("", "\n") };
        let mut previous = Report::default();
        for shown in 0..self.count.map_or(u64::MAX, u64::from) {
            if shown > 0 {
                std::thread::sleep(self.interval);
            }
            let text = match stats::fetch(&client) {
                Ok(report) => frame(&std::mem::replace(&mut previous, report), &previous),
                Err(error) if is_passing(&error) => {
                    previous = Report::default();
                    text::line(error.to_string().as_bytes()) + "\n"
                }
                Err(error) => return Err(error),
            };
            write!(io::stdout(), "{before}{text}{after}")?;
        }
        Ok(())
    }
}

fn is_passing(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(localcached_client::Error::kind);
    matches!(kind, Some(ErrorKind::Unavailable | ErrorKind::Timeout))
}

/// The first frame, and the first after a restart, show averages since the daemon started.
fn frame(previous: &Report, report: &Report) -> String {
    let start = Report::default();
    let previous = if previous.uptime_ms < report.uptime_ms { previous } else { &start };
    let seconds = (report.uptime_ms - previous.uptime_ms).max(1) as f64 / 1000.0;
    let grown = |count: fn(&Report) -> u64| count(report).saturating_sub(count(previous));
    let rate = |count: fn(&Report) -> u64| format!("{:.0}/s", grown(count) as f64 / seconds);

    let Report { memory, index, readers, .. } = report;
    let (hits, misses) = (grown(|report| report.reads.hits), grown(|report| report.reads.misses));
    let (used, max, limit) =
        (size(memory.used_bytes), size(memory.max_bytes), size(memory.limit_bytes));
    let mut lines = vec![
        stats::title(report)
            + if previous.uptime_ms == 0 { "; averages since the start" } else { "" },
        String::new(),
        bar(
            "memory",
            memory.used_bytes as f64 / memory.max_bytes as f64,
            &format!("{used} of {max}, limit {limit}"),
        ),
        bar("pressure", report.pressure.level, &stats::pressure_level(report)),
        format!("           from {}", text::line(report.pressure.source.as_bytes())),
        bar("hit ratio", hits as f64 / (hits as f64 + misses as f64), &percent(hits, misses)),
        bar("index", index.load, &format!("{:.1}% of {} slots", index.load * 100.0, index.slots)),
        String::new(),
        format!(
            "reads      {} in shared memory, {} over the socket",
            rate(|report| report.reads.arena_hits.saturating_add(report.reads.arena_misses)),
            rate(|report| report.reads.socket_hits + report.reads.socket_misses),
        ),
        format!(
            "requests   {}, with {} events and {} dropped",
            rate(|report| report.latency_ns.values().map(|latency| latency.count).sum()),
            rate(|report| report.events.published),
            rate(|report| report.events.lagged),
        ),
        format!(
            "expired    {}; evicted {} for memory, {} for keys, {} for pressure",
            rate(|report| report.removals.expired),
            rate(|report| report.removals.evicted_for_memory),
            rate(|report| report.removals.evicted_for_keys),
            rate(|report| report.removals.evicted_for_pressure),
        ),
        format!(
            "clients    {} readers with {} pins, {} connections",
            readers.attached, readers.pins, report.connections.open
        ),
        String::new(),
    ];
    let mut classes: Vec<_> = report.size_classes.iter().filter(|class| class.slabs > 0).collect();
    classes.sort_by_key(|class| Reverse(class.slab_bytes));
    lines.extend(classes.iter().take(CLASSES_SHOWN).map(|class| {
        let detail = format!(
            "{}, {} items, {} waste",
            size(class.slab_bytes),
            class.items,
            size(class.waste_bytes)
        );
        bar(&stats::chunk_size(class), class.slab_bytes as f64 / memory.slab_bytes as f64, &detail)
    }));
    lines.join("\n") + "\n"
}

/// A share that is not a number, as of nothing in nothing, shows as an empty bar.
fn bar(name: &str, share: f64, detail: &str) -> String {
    let filled = ((share * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    format!("{name:<11}[{}{}] {detail}", "#".repeat(filled), ".".repeat(BAR_WIDTH - filled))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_over_the_time_between_two_reports() {
        let mut previous = Report { uptime_ms: 1000, ..Report::default() };
        previous.reads.arena_hits = 100;
        let mut report = Report { uptime_ms: 3000, ..Report::default() };
        report.reads.arena_hits = 700;
        (report.memory.used_bytes, report.memory.max_bytes) = (1, 4);

        let text = frame(&previous, &report);
        assert!(text.contains("300/s in shared memory"), "{text}");
        assert!(text.contains("memory     [######..................]"), "{text}");
        assert!(frame(&report, &previous).contains("100/s in shared memory"), "after a restart");
    }
}
