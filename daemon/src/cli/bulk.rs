//! `import` and `export`.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use localcached_client::Client;

use super::{Found, RegionTarget, text};
use crate::bulk::{Options, Summary};
use crate::front::native::transfers::{ImportStatus, NextStep, TransferStep};

/// One step may have to wait for a disk or an upstream.
const TIMEOUT: &str = "5m";
const SHOWN_DUPLICATES: usize = 5;

#[derive(Debug, clap::Args)]
#[command(mut_arg("timeout", |timeout| timeout.default_value(TIMEOUT)))]
pub(super) struct Import {
    /// A CSV, TSV, JSON or JSON Lines file, an export, or - for standard input
    file: PathBuf,

    #[command(flatten)]
    options: Options,

    /// Print the summary as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    place: RegionTarget,
}

#[derive(Debug, clap::Args)]
#[command(mut_arg("timeout", |timeout| timeout.default_value(TIMEOUT)))]
pub(super) struct Export {
    #[command(flatten)]
    place: RegionTarget,
}

impl Import {
    pub(super) fn run(self) -> Result<()> {
        let start = Instant::now();
        let summary =
            self.send().with_context(|| format!("cannot import {}", self.file.display()))?;
        let shown = if self.json {
            serde_json::to_string(&summary)?
        } else {
            self.describe(&summary, start)
        };
        // A closed pipe passes for success, so it must not hide how the import went.
        let printed = writeln!(io::stdout(), "{shown}");
        if let Some(reason) = &summary.stopped {
            bail!("the import stopped early: {reason}");
        }
        if summary.rejected > 0 {
            bail!("{} rejected", counted(summary.rejected, "record was", "records were"));
        }
        Ok(printed?)
    }

    fn send(&self) -> Result<Summary> {
        let mut file = match self.file == Path::new("-") {
            true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
            false => File::open(&self.file)?,
        };
        let client = self.place.target.connect()?;
        let bar = progress_bar(file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len()));
        let mut step = TransferStep::Import(self.place.region.clone(), self.options.clone().into());
        loop {
            let ImportStatus { bad_records, next } = serde_json::from_slice(&ask(&client, &step)?)?;
            if !bad_records.is_empty() {
                let lines =
                    bad_records.iter().map(|bad| format!("line {}: {}\n", bad.line, bad.reason));
                let lines = text::lines(lines.collect::<String>());
                // The import goes on even if nobody reads these.
                let _ = bar.suspend(|| io::stderr().write_all(lines.as_bytes()));
            }
            step = match next {
                NextStep::Piece { max_bytes } => {
                    let piece = read_piece(&mut file, max_bytes)?;
                    bar.inc(piece.len() as u64);
                    TransferStep::Piece(piece)
                }
                NextStep::Wait => TransferStep::Wait,
                NextStep::Ended(outcome) => {
                    return outcome.map(|summary| *summary).map_err(|message| anyhow!(message));
                }
            };
        }
    }

    fn describe(&self, summary: &Summary, start: Instant) -> String {
        let (verb, would) =
            if summary.dry_run { ("would store", "would replace") } else { ("stored", "replaced") };
        let mut lines = vec![format!(
            "{verb} {} of {} in the region {} ({:.2} s)",
            HumanCount(summary.stored),
            counted(summary.records, "record", "records"),
            self.place.region,
            start.elapsed().as_secs_f64()
        )];
        let places: Vec<_> =
            summary.duplicate_lines.iter().take(SHOWN_DUPLICATES).map(u64::to_string).collect();
        let outcome = if summary.kept_on_disk {
            "from memory, and still on the disk"
        } else {
            "and lost; see --max-memory and --max-keys"
        };
        let first = places.join(", ");
        let duplicates =
            format!("replaced an earlier record with the same key, first on line {first}");
        let counts = [
            (summary.rejected, "rejected".into()),
            (summary.expired, "passed over, since the deadline has gone by".into()),
            (summary.replaced, format!("{would} an entry that was there before")),
            (summary.duplicates, duplicates),
            (summary.evicted, format!("evicted during the import {outcome}")),
            (summary.evicted_others, format!("of the region's other entries evicted {outcome}")),
        ];
        let counts = counts.into_iter().filter(|(count, _): &(u64, String)| *count > 0);
        lines.extend(counts.map(|(count, what)| format!("  {} {what}", HumanCount(count))));
        lines.extend(summary.notes.iter().map(|note| format!("note: {note}")));
        text::lines(lines.join("\n"))
    }
}

impl Export {
    pub(super) fn run(self) -> Result<Found> {
        let (client, region) = (self.place.target.connect()?, &self.place.region);
        if !serde_json::from_slice::<bool>(&ask(&client, &TransferStep::Export(region.clone()))?)? {
            writeln!(io::stderr(), "localcached: there is no region {region}")?;
            return Ok(false);
        }
        let mut out = io::stdout().lock();
        loop {
            let lines = ask(&client, &TransferStep::Lines).context("the export is cut short")?;
            if lines.is_empty() {
                break;
            }
            out.write_all(&lines)?;
        }
        out.flush()?;
        // The export is whole by now, and an older daemon does not know this step.
        let left_out = ask(&client, &TransferStep::LeftOut).unwrap_or_default();
        if let Ok(count @ 1..) = serde_json::from_slice::<u64>(&left_out) {
            let keys = counted(count, "key", "keys");
            let note = "an export cannot hold the upstream's streams or the types of its modules";
            let _ = writeln!(io::stderr(), "localcached: left out {keys}, since {note}");
        }
        Ok(true)
    }
}

/// The error is flattened, since a closed socket must not be taken for a closed output.
fn ask(client: &Client, step: &TransferStep) -> Result<Vec<u8>> {
    client.administer(&step.encode()).map_err(|error| anyhow!("{:#}", anyhow!(error)))
}

/// Empty at the end of the file.
fn read_piece(file: &mut File, max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut piece = vec![0; max_bytes];
    loop {
        match file.read(&mut piece) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            read => {
                piece.truncate(read?);
                return Ok(piece);
            }
        }
    }
}

/// Drawn only if standard error is a terminal.
fn progress_bar(len: Option<u64>) -> ProgressBar {
    let (bar, template) = match len {
        Some(len) => (
            ProgressBar::new(len),
            "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        ),
        None => (ProgressBar::new_spinner(), "{spinner} {bytes}, {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{} {}", HumanCount(count), if count == 1 { one } else { many })
}
