//! `stats`: the daemon's report, for people or as JSON.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use comfy_table::Table;
use localcached_client::Client;

use super::Target;
use super::text::{self, figures, percent, size};
use crate::report::{ClassReport, Report, SinkReport};

#[derive(Debug, clap::Args)]
pub(super) struct Stats {
    /// Print one JSON object, for scripts
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Stats {
    pub(super) fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        if self.json {
            return Ok(writeln!(io::stdout(), "{}", client.stats_json()?)?);
        }
        let report = fetch(&client)?;
        let tables = [size_classes(&report), latencies(&report), readers(&report)];
        let tables = tables
            .iter()
            .filter(|table| !table.is_empty())
            .map(|table| format!("\n{}\n", table.trim_fmt()));
        Ok(write!(
            io::stdout(),
            "{}{}{}",
            summary(&report),
            tiers(&report),
            tables.collect::<String>()
        )?)
    }
}

pub(super) fn fetch(client: &Client) -> Result<Report> {
    serde_json::from_str(&client.stats_json()?).context("cannot read the daemon's report")
}

pub(super) fn title(report: &Report) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(report.uptime_ms / 1000));
    format!(
        "localcached {}, up {uptime}, {} keys",
        text::line(report.version.as_bytes()),
        report.keys
    )
}

pub(super) fn pressure_level(report: &Report) -> String {
    let pressure = &report.pressure;
    let [level, hot, cool] =
        [pressure.level, pressure.hot, pressure.cool].map(|level| level * 100.0);
    format!(
        "{level:.1}% {} (hot {hot:.1}%, cool {cool:.1}%)",
        text::line(pressure.state.as_bytes())
    )
}

pub(super) fn chunk_size(class: &ClassReport) -> String {
    class.chunk_bytes.map_or("large".into(), |bytes| format!("{bytes} B"))
}

/// A line for the disk or the upstream, and one for its failure.
fn tiers(report: &Report) -> String {
    let disk = report.disk.iter().map(|disk| {
        let (bytes, queued) = (size(disk.bytes), size(disk.queued_bytes));
        let (durability, in_memory, loads) = (&disk.durability, disk.keys_in_memory, disk.loads);
        (
            "disk",
            format!(
                "{durability}, {bytes}, {queued} queued, {in_memory} keys in memory, {loads} loads"
            ),
            &disk.failure,
        )
    });
    let upstream = report.upstream.iter().map(|it| {
        let (primaries, ratio) = (it.primaries.join(" "), it.hit_ratio * 100.0);
        let counts =
            format!("{} loads, {} writes, {} invalidations", it.loads, it.writes, it.invalidations);
        (
            "upstream",
            format!("{} {primaries}, {}, {ratio:.1}% of reads local, {counts}", it.kind, it.state),
            &it.failure,
        )
    });
    let lines = disk.chain(upstream).flat_map(|(name, state, failure)| {
        [(name, state)].into_iter().chain(failure.clone().map(|it| ("", it)))
    });
    lines.map(|(name, line)| format!(" {name:<12}{}\n", text::line(line.as_bytes()))).collect()
}

fn summary(report: &Report) -> String {
    let Report {
        memory,
        index,
        reads,
        removals,
        readers,
        events,
        connections,
        pipeline_batch: batch,
        ..
    } = report;
    let first_probe = index.probe_lengths.first().copied().unwrap_or(0);
    let longest_probe =
        index.probe_lengths.iter().rposition(|&entries| entries > 0).map_or(0, |at| at + 1);
    let at_least = if longest_probe == index.probe_lengths.len() { " or more" } else { "" };
    let [used, max, limit] = [memory.used_bytes, memory.max_bytes, memory.limit_bytes].map(size);
    let [slabs, table, books, spare] =
        [memory.slab_bytes, memory.index_bytes, memory.bookkeeping_bytes, memory.spare_bytes]
            .map(size);
    let [resident, reserved, pinned] =
        [memory.resident_bytes, memory.reserved_bytes, memory.pinned_dead_bytes].map(size);
    let (ratio, in_first) = (
        percent(reads.hits, reads.misses),
        percent(first_probe, (index.entries as u64).saturating_sub(first_probe)),
    );
    let lines = [
        ("memory", format!("{used} of {max}; the limit is now {limit}")),
        ("", format!("slabs {slabs}, index {table}, bookkeeping {books}, spare {spare}")),
        (
            "arena",
            format!(
                "{resident} resident, {reserved} reserved, {} returned so far",
                size(memory.returned_bytes)
            ),
        ),
        (
            "pressure",
            format!(
                "{}, from {}",
                pressure_level(report),
                text::line(report.pressure.source.as_bytes())
            ),
        ),
        (
            "index",
            format!(
                "{:.1}% of {} slots in use, {} resizes",
                index.load * 100.0,
                index.slots,
                index.resizes
            ),
        ),
        (
            "",
            format!(
                "{in_first} found in their first bucket, longest probe {longest_probe}{at_least}"
            ),
        ),
        ("reads", format!("hit ratio {ratio}")),
        ("", format!("shared memory: {} hits, {} misses", reads.arena_hits, reads.arena_misses)),
        ("", format!("socket: {} hits, {} misses", reads.socket_hits, reads.socket_misses)),
        ("expired", removals.expired.to_string()),
        (
            "evicted",
            format!(
                "{} for memory, {} for keys, {} for pressure",
                removals.evicted_for_memory,
                removals.evicted_for_keys,
                removals.evicted_for_pressure
            ),
        ),
        (
            "readers",
            format!(
                "{} attached, {} pins, {pinned} of dead values pinned",
                readers.attached, readers.pins
            ),
        ),
        ("events", format!("{} published, {} dropped", events.published, events.lagged)),
        ("", format!("{} subscribers on {} topics", events.subscribers, events.topics)),
        (
            "connections",
            format!(
                "{} open, {} refused, {} buffered",
                connections.open,
                connections.refused,
                size(connections.buffered_bytes)
            ),
        ),
        (
            "requests",
            format!(
                "{:.1} a batch on average, {} at most; {} invalid keys",
                batch.mean, batch.max, report.invalid_keys
            ),
        ),
    ];
    let sinks = report.sinks.iter().map(|sink| {
        let (SinkReport { delivered, queued, dropped, .. }, failure) =
            (sink, sink.failure.as_deref());
        let line = format!(
            "{}: {delivered} delivered, {queued} queued, {dropped} dropped; {}",
            sink.name,
            failure.unwrap_or("working")
        );
        ("sink", text::lines(line.as_bytes()))
    });
    lines
        .into_iter()
        .chain(sinks)
        .fold(title(report) + "\n\n", |text, (name, line)| text + &format!(" {name:<12}{line}\n"))
}

fn size_classes(report: &Report) -> Table {
    let row = |class: &ClassReport| {
        let ClassReport { slabs, items, evictions, .. } = class;
        [
            chunk_size(class),
            slabs.to_string(),
            size(class.slab_bytes),
            items.to_string(),
            size(class.waste_bytes),
            evictions.to_string(),
        ]
    };
    figures(
        ["size class", "slabs", "memory", "items", "waste", "evictions"],
        report.size_classes.iter().map(row),
    )
}

fn latencies(report: &Report) -> Table {
    let rows = report.latency_ns.iter().map(|(name, latency)| {
        let [p50, p99, p999, max] = [latency.p50, latency.p99, latency.p999, latency.max]
            .map(|nanos| format!("{:.1?}", Duration::from_nanos(nanos)));
        [text::line(name.as_bytes()), latency.count.to_string(), p50, p99, p999, max]
    });
    figures(["operation", "requests", "p50", "p99", "p99.9", "max"], rows)
}

fn readers(report: &Report) -> Table {
    let rows = report.readers.list.iter().map(|reader| {
        let [pid, uid] =
            [reader.pid, reader.uid].map(|id| id.map_or("-".into(), |id| id.to_string()));
        [
            pid,
            uid,
            reader.threads.to_string(),
            reader.pins.to_string(),
            reader.hits.to_string(),
            reader.misses.to_string(),
        ]
    });
    figures(["reader pid", "uid", "threads", "pins", "hits", "misses"], rows)
}
