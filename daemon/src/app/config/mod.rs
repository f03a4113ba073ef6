//! The daemon's settings. Each is a flag, a variable and a key in the TOML file, in that order of
//! precedence, and is declared once, here.

mod autoload;
mod disk;
mod file;
mod listeners;
mod sinks;
mod upstream;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{ArgAction, Command};
use localcached_protocol::request::MAX_FRAME_BYTES;
use localcached_store::{Eviction, MAX_MEMORY_BYTES, MIN_MEMORY_BYTES};
use tracing::level_filters::LevelFilter;
use tracing::warn;

pub use self::file::with_file_defaults;
pub use self::listeners::{Address, Front};
use crate::cache::EventClasses;
use crate::host::memory::Thresholds;
use crate::host::peers::{Member, Roles, UserOrGroup, parse_group};
use crate::values::{self, Keys, Size};

/// Room for any request that has a short key and no value.
const MIN_FRAME_BYTES: usize = 64;
const VARIABLE_PREFIX: &str = "LOCALCACHED_";

#[derive(Debug, clap::Args)]
pub struct Config {
    /// A TOML file with any of these settings
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Where to listen [default: /run/localcached.sock for root, else under $XDG_RUNTIME_DIR, else in a private temporary folder]
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,

    /// The socket's permissions, in octal [default: 600, or 660 with --socket-group]
    #[arg(long, value_name = "MODE", value_parser = values::mode)]
    pub socket_mode: Option<u32>,

    /// The socket's group
    #[arg(long, value_name = "NAME", value_parser = parse_group)]
    pub socket_group: Option<u32>,

    /// The budget for index, slabs and bookkeeping; a percentage is of the host's memory or cgroup limit
    #[arg(long, value_name = "SIZE", default_value = "25%", value_parser = Size::parse)]
    max_memory: Size,

    /// The most entries [default: no limit]
    #[arg(long, value_name = "N", value_parser = values::count::<NonZeroUsize>)]
    pub max_keys: Option<NonZeroUsize>,

    /// Which entries may be evicted; a write that finds no room is refused
    #[arg(long, value_name = "MODE", default_value = "all", ignore_case = true)]
    pub eviction: EvictionMode,

    /// Move the arena into huge pages: large caches read faster, but a read can wait while its 2MiB are moved
    #[arg(long, value_name = "BOOL", action = ArgAction::Set, num_args = 0..=1, require_equals = true, default_value = "false", default_missing_value = "true", value_parser = values::switch, hide_default_value = true)]
    pub huge_pages: bool,

    /// The longest that the daemon looks for the next request, and a client for its reply, before sleeping; 0 is off
    #[arg(long, value_name = "TIME", default_value = "100us", value_parser = values::poll_time)]
    pub busy_poll: Duration,

    /// The longest request, and so the longest value
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = Size::parse)]
    max_frame: Size,

    /// The form that keys must have
    #[arg(long, value_name = "RULE", default_value = "strict", ignore_case = true)]
    pub keys: Keys,

    /// Events that may wait for a subscriber before it lags
    #[arg(long, value_name = "N", default_value = "65536", value_parser = values::count::<NonZeroUsize>)]
    pub pubsub_capacity: NonZeroUsize,

    /// Which of Redis's keyspace notifications to publish, such as KEA or Ex [default: none]
    #[arg(long, value_name = "LETTERS")]
    pub notify_keyspace_events: Option<EventClasses>,

    /// How much to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,

    /// Above this memory pressure the cache shrinks
    #[arg(long, value_name = "F", default_value = "0.85", value_parser = values::fraction, help_heading = "Memory pressure")]
    pressure_hot: f64,

    /// The pressure at which it stops shrinking
    #[arg(long, value_name = "F", default_value = "0.80", value_parser = values::fraction, help_heading = "Memory pressure")]
    pressure_cool: f64,

    /// How often the pressure is read
    #[arg(long, value_name = "TIME", default_value = "150ms", value_parser = values::duration, help_heading = "Memory pressure")]
    pub pressure_poll: Duration,

    /// The size below which pressure does not shrink the cache
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = Size::parse, help_heading = "Memory pressure")]
    pressure_floor: Size,

    /// The host's meminfo file
    #[arg(
        long,
        value_name = "FILE",
        default_value = "/proc/meminfo",
        help_heading = "Memory pressure"
    )]
    pub meminfo: PathBuf,

    /// The cgroup to watch, with those above it [default: the daemon's own]
    #[arg(long, value_name = "DIR", help_heading = "Memory pressure")]
    pub cgroup: Option<PathBuf>,

    /// Users and @groups that may only read; NAME:a+b limits one to those regions. Once readers or writers are named, all others are refused
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = Member::parse, help_heading = "Access")]
    readers: Vec<Member>,

    /// Users and @groups that may read and write [default: all who can open the socket]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = Member::parse, help_heading = "Access")]
    writers: Vec<Member>,

    /// Users and @groups that may also flush, as root and the daemon's own user always may
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = Member::parse, help_heading = "Access")]
    admins: Vec<Member>,

    /// Users and @groups that are never given the arena, and so read over the socket
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = UserOrGroup::parse, help_heading = "Access")]
    socket_only: Vec<UserOrGroup>,

    /// The most connections; a client that reads and writes has two
    #[arg(long, value_name = "N", default_value = "16384", help_heading = "Limits", value_parser = values::count::<NonZeroUsize>)]
    pub max_connections: NonZeroUsize,

    /// The most clients with the arena mapped; further ones read over the socket
    #[arg(long, value_name = "N", default_value = "8192", help_heading = "Limits")]
    pub max_readers: usize,

    /// The most that connections may buffer together, beyond 128KiB each
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = Size::parse, help_heading = "Limits")]
    max_buffered: Size,

    #[command(flatten)]
    pub listeners: listeners::Listeners,

    #[command(flatten)]
    pub disk: disk::Disk,

    #[command(flatten)]
    pub upstream: upstream::Upstream,

    #[command(flatten)]
    pub sinks: sinks::Sinks,

    #[command(flatten)]
    pub autoload: autoload::Autoload,
}

/// The values of `--eviction`.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum EvictionMode {
    /// Any entry
    All,
    /// Those with a deadline
    Volatile,
    /// No entry
    None,
}

impl From<EvictionMode> for Eviction {
    fn from(mode: EvictionMode) -> Self {
        match mode {
            EvictionMode::All => Self::All,
            EvictionMode::Volatile => Self::Volatile,
            EvictionMode::None => Self::None,
        }
    }
}

/// The settings that depend on the host's memory or on each other, checked.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub max_memory: usize,
    pub max_frame: usize,
    pub max_buffered: usize,
    pub marks: Thresholds,
}

impl Config {
    pub fn budget(&self, host_bytes: u64) -> Result<Budget> {
        let within = |flag: &str, bytes: usize, least: usize, most: usize| {
            let [bytes_text, least_text, most_text] =
                [bytes, least, most].map(|bytes| ByteSize(bytes as u64));
            ensure!(
                (least..=most).contains(&bytes),
                "--{flag} is {bytes_text}, but must be from {least_text} to {most_text}"
            );
            Ok(bytes)
        };
        let max_memory = match self.max_memory {
            // A share of a very large host is more than an arena can address.
            Size::Share(_) => self.max_memory.bytes(host_bytes).min(MAX_MEMORY_BYTES),
            Size::Bytes(_) => self.max_memory.bytes(host_bytes),
        };
        let (hot, cool) = (self.pressure_hot, self.pressure_cool);
        ensure!(cool < hot, "--pressure-cool ({cool}) must be below --pressure-hot ({hot})");
        let [max_frame, max_buffered, floor] =
            [self.max_frame, self.max_buffered, self.pressure_floor].map(|it| it.bytes(host_bytes));
        let budget = Budget {
            max_memory: within("max-memory", max_memory, MIN_MEMORY_BYTES, MAX_MEMORY_BYTES)?,
            max_frame: within("max-frame", max_frame, MIN_FRAME_BYTES, MAX_FRAME_BYTES)?,
            max_buffered: within("max-buffered", max_buffered, 1, MAX_MEMORY_BYTES)?,
            marks: Thresholds { hot, cool, floor },
        };
        if max_memory as u64 > host_bytes {
            warn!(
                "--max-memory is more than the {} that the host or cgroup has; pressure will limit the cache",
                ByteSize(host_bytes)
            );
        }
        Ok(budget)
    }

    pub fn socket_mode(&self) -> u32 {
        self.socket_mode.unwrap_or(if self.socket_group.is_some() { 0o660 } else { 0o600 })
    }

    pub fn roles(&self) -> Result<Roles> {
        let members = [&self.readers, &self.writers, &self.admins].map(Vec::clone);
        Roles::new(members, self.socket_only.clone())
    }
}

/// Gives each flag its `LOCALCACHED_<FLAG>` variable.
pub fn with_variables(serve: Command) -> Command {
    serve.mut_args(|flag| {
        let name = variable_for(flag.get_id().as_str());
        // So that `--max-keys -1` is a wrong value of that flag, and not an unknown flag.
        let takes_values = flag.get_action().takes_values();
        flag.env(name).hide_env_values(true).allow_negative_numbers(takes_values)
    })
}

/// The variable of a flag, given without its dashes.
pub fn variable_for(flag: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", flag.replace('-', "_").to_uppercase())
}

/// The variables that look like settings but are none. Others may use the prefix too, as Kubernetes
/// does for a service of this name, so they do not stop the start.
pub fn unknown_variables() -> impl Iterator<Item = String> {
    let serve = with_variables(<Config as clap::Args>::augment_args(Command::new("serve")));
    let names = std::env::vars_os().map(|(name, _)| name);
    let unknown =
        names.filter(move |name| serve.get_arguments().all(|flag| flag.get_env() != Some(name)));
    unknown
        .filter_map(|name| name.into_string().ok())
        .filter(|name| name.starts_with(VARIABLE_PREFIX))
}
