//! `get`, `set`, `del` and `watch`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use localcached_client::{ErrorKind, Event, Format, SetOptions};
use localcached_protocol::request::MAX_FRAME_BYTES;

use super::{Found, RegionTarget, Target, found_or, text};
use crate::{blob, values};

#[derive(Debug, clap::Args)]
pub(super) struct KeyArgs {
    /// The key, which in the default region has the form svc:table:pk as a rule
    key: OsString,
    #[command(flatten)]
    place: RegionTarget,
}

impl KeyArgs {
    /// A pipe or a file gets the exact bytes. A terminal gets them escaped, and a line end.
    pub(super) fn get(self) -> Result<Found> {
        let value = match self.place.reader()?.get(self.key.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::WrongType => {
                bail!("{error}; see `localcached show`")
            }
            value => value?,
        };
        let Some(value) = value else { return Ok(found_or(false, "not found")) };
        let mut out = io::stdout().lock();
        if out.is_terminal() {
            writeln!(out, "{}", text::lines(&*value))
        } else {
            out.write_all(&value)
        }?;
        out.flush()?;
        Ok(true)
    }

    pub(super) fn del(self) -> Result<Found> {
        Ok(found_or(self.place.connect()?.del(self.key.as_bytes())?, "not found"))
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct Set {
    /// The key, which in the default region has the form svc:table:pk as a rule
    key: OsString,

    /// The value, or - to read it from standard input
    #[arg(allow_negative_numbers = true)]
    value: OsString,

    /// How long the entry lives, such as 30s or 5m [default: until it is evicted]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    ttl: Option<Duration>,

    /// The value's label [default: json if it is valid JSON, else raw]
    #[arg(long)]
    format: Option<FormatName>,

    /// Do not tell subscribers
    #[arg(long)]
    quiet: bool,

    #[command(flatten)]
    place: RegionTarget,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum FormatName {
    Raw,
    Json,
    Msgpack,
}

impl Set {
    pub(super) fn run(self) -> Result<()> {
        let mut value = self.value.as_bytes().to_vec();
        if value == b"-" {
            value.clear();
            io::stdin()
                .take(MAX_FRAME_BYTES as u64 + 1)
                .read_to_end(&mut value)
                .context("cannot read standard input")?;
        }
        let is_json = || blob::document(&value).is_some();
        let format = match self.format {
            Some(FormatName::Json) => {
                ensure!(is_json(), "the value is not valid JSON; a string needs its quotes");
                Format::Json
            }
            Some(FormatName::Msgpack) => Format::MessagePack,
            None if is_json() => Format::Json,
            Some(FormatName::Raw) | None => Format::Raw,
        };
        let options = self.ttl.into_iter().fold(SetOptions::new(), SetOptions::ttl);
        let options = if self.quiet { options.quiet() } else { options };
        self.place.connect()?.set_with(self.key.as_bytes(), &value, format, options)?;
        Ok(())
    }
}

#[derive(Debug, clap::Args)]
pub(super) struct Watch {
    /// A topic such as t:billing:invoice or r:REGION, or a wildcard such as 't:billing:*'
    topic: String,
    #[command(flatten)]
    target: Target,
}

impl Watch {
    pub(super) fn run(self) -> Result<()> {
        let mut events = self.target.connect()?.subscribe(&self.topic)?;
        writeln!(io::stderr(), "watching {}", text::line(&self.topic))?;
        let print = |time, event: &str| {
            writeln!(io::stdout(), "{} {event}", humantime::format_rfc3339_millis(time))
        };
        loop {
            let (name, change) = match events.recv()? {
                Event::TableChanged(change) => ("table_changed", change),
                Event::Invalidate(change) => ("invalidate", change),
                Event::Lagged => {
                    print(SystemTime::now(), "lagged")?;
                    continue;
                }
                _ => continue,
            };
            let (topic, key) = (text::line(&change.topic), text::line(&change.key));
            print(change.time, &format!("{name} {topic} {key}"))?;
        }
    }
}
