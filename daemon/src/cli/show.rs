//! `show`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use localcached_client::{Client, ErrorKind, Format, Value};
use localcached_records::export::Score;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Found, RegionTarget, found_or, text};
use crate::blob::Blob;
use crate::front::native::AdminRequest;

/// How much is shown of a value, and of each part of an element.
const MAX_SHOWN_BYTES: usize = 1024;

type Bytes = Blob<Vec<u8>>;

#[derive(Debug, clap::Args)]
pub(super) struct Show {
    /// The key
    key: OsString,

    /// How many elements of a hash, list, set or sorted set to print at most
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(..=10_000))]
    limit: u16,

    #[command(flatten)]
    place: RegionTarget,
}

#[derive(Deserialize)]
struct Preview {
    format: String,
    length: usize,
    elements: Vec<Box<RawValue>>,
}

impl Show {
    pub(super) fn run(self) -> Result<Found> {
        let client = self.place.connect()?;
        let lines = match client.get(self.key.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::WrongType => self.collection(&client)?,
            value => value?.as_ref().map(describe_value),
        };
        let Some(lines) = lines else { return Ok(found_or(false, "not found")) };
        writeln!(io::stdout(), "{}", lines.join("\n"))?;
        Ok(true)
    }

    fn collection(&self, client: &Client) -> Result<Option<Vec<String>>> {
        let (region, key) = (self.place.region.clone(), Blob(self.key.as_bytes().to_vec()));
        let request = AdminRequest::Show { region, key, limit: self.limit.into() };
        let reply = client.administer(&serde_json::to_vec(&request)?)?;
        describe_collection(&reply).context("cannot read the daemon's reply")
    }
}

fn describe_value(value: &Value) -> Vec<String> {
    let format = match value.format() {
        Format::Json => "json",
        Format::MessagePack => "msgpack",
        _ => "raw",
    };
    let ttl = value.deadline().map(|deadline| deadline.saturating_duration_since(Instant::now()));
    vec![heading(format, (value.len(), "byte"), ttl), shown(value)]
}

fn describe_collection(reply: &[u8]) -> serde_json::Result<Option<Vec<String>>> {
    let reply: Option<(Option<u64>, Preview)> = serde_json::from_slice(reply)?;
    let Some((ttl_ms, Preview { format, length, elements })) = reply else { return Ok(None) };
    let mut lines = vec![heading(&format, (length, "element"), ttl_ms.map(Duration::from_millis))];
    for element in elements.iter().map(|element| element.get()) {
        lines.push(match &*format {
            "hash" => {
                let (field, value): (Bytes, Bytes) = serde_json::from_str(element)?;
                format!("{}\t{}", shown(&field.0), shown(&value.0))
            }
            "zset" => {
                let (member, Score(score)): (Bytes, _) = serde_json::from_str(element)?;
                format!("{}\t{}", shown(&member.0), format!("{score:?}").trim_end_matches(".0"))
            }
            _ => shown(&serde_json::from_str::<Bytes>(element)?.0),
        });
    }
    let rest = length.saturating_sub(elements.len());
    lines.extend((rest > 0).then(|| format!("... and {rest} more")));
    Ok(Some(lines))
}

fn heading(format: &str, (count, unit): (usize, &str), ttl: Option<Duration>) -> String {
    let deadline = ttl.map_or("no deadline".into(), |ttl| {
        let whole = Duration::from_secs(ttl.as_secs().max(1));
        format!("expires in {}", humantime::format_duration(whole))
    });
    format!(
        "{}, {count} {unit}{}, {deadline}",
        text::line(format),
        if count == 1 { "" } else { "s" }
    )
}

fn shown(bytes: &[u8]) -> String {
    match bytes.split_at_checked(MAX_SHOWN_BYTES) {
        Some((start, [_, ..])) => format!("{}...", text::line(start)),
        _ => text::line(bytes),
    }
}
