//! The command line. Apart from `serve` and `restore`, it uses the client library like any other program.

mod bench;
mod bulk;
mod credentials;
#[cfg(feature = "disk")]
mod disk;
mod entries;
mod regions;
mod stats;
#[cfg(test)]
mod tests;
mod text;
mod top;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, FromArgMatches, Parser};
use localcached_client::{Client, ConnectOptions};

use crate::config::{self, Config};
use crate::front::native::Order;
use crate::values;

/// One cache for every process on a Linux host, read from shared memory.
///
/// With no subcommand it runs `serve`. Exit status: 0 done, 1 not found, 2 anything else.
#[derive(Debug, Parser)]
#[command(
    name = "localcached",
    version,
    max_term_width = 100,
    after_help = "For the daemon's flags, see `localcached serve --help`."
)]
enum Command {
    /// Run the daemon (the default)
    Serve(Box<Config>),
    /// Print a key's value
    Get(entries::Get),
    /// Store a value
    Set(entries::Set),
    /// Delete a key
    Del(entries::Del),
    /// Delete every key of a region
    Flush(regions::Flush),
    /// List, make, configure, purge and drop regions
    Region(regions::Region),
    /// Load a CSV, TSV or JSON file, or restore an export
    Import(bulk::Import),
    /// Print a region's entries as JSON Lines that `import` restores
    Export(bulk::Export),
    /// Check that the daemon answers
    Ping(Target),
    /// Show the state of the cache and its arena
    Stats(stats::Stats),
    /// Show rates and memory, live
    Top(top::Top),
    /// Print the events of a topic as they come
    Watch(entries::Watch),
    /// Time reads from shared memory beside reads over the socket
    Bench(bench::Bench),
    /// Give back the disk space of what was replaced, deleted or has expired
    #[cfg(feature = "disk")]
    Compact(disk::Compact),
    /// Copy all that a running daemon has on its disk into a file
    #[cfg(feature = "disk")]
    Backup(disk::Backup),
    /// Make a new data folder from a backup
    #[cfg(feature = "disk")]
    Restore(disk::Restore),
    /// Manage the users who log in with a password
    User(credentials::UserCommand),
    /// Manage API keys
    Key(credentials::KeyCommand),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Man { folder: PathBuf },
}

/// Which daemon a subcommand talks to.
#[derive(Debug, clap::Args)]
struct Target {
    /// The daemon's socket [default: where the daemon would listen]
    #[arg(long, value_name = "PATH", env = "LOCALCACHED_SOCKET", hide_env_values = true)]
    socket: Option<PathBuf>,

    /// How long to wait for the daemon
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::duration)]
    timeout: Duration,
}

impl Target {
    fn options(&self) -> ConnectOptions {
        self.socket.iter().fold(ConnectOptions::new().timeout(self.timeout), ConnectOptions::socket)
    }

    /// A client that maps the arena.
    fn reader(&self) -> Result<Client> {
        Ok(Client::connect_with(&self.options())?)
    }

    /// A client that does not, and so is not counted among the readers.
    fn connect(&self) -> Result<Client> {
        Ok(Client::connect_with(&self.options().shared_memory(false))?)
    }

    fn order(&self, order: &Order) -> Result<serde_json::Value> {
        let reply = self.connect()?.administer(&serde_json::to_vec(order)?)?;
        serde_json::from_slice(&reply).context("cannot read the daemon's reply")
    }
}

/// Which region of which daemon a subcommand works in.
#[derive(Debug, clap::Args)]
struct Place {
    /// The region
    #[arg(long, value_name = "NAME", default_value = "default", value_parser = values::region)]
    region: String,

    #[command(flatten)]
    target: Target,
}

impl Place {
    fn reader(&self) -> Result<Client> {
        Ok(self.target.reader()?.region(&self.region)?)
    }

    fn connect(&self) -> Result<Client> {
        Ok(self.target.connect()?.region(&self.region)?)
    }
}

/// Whether the key that a subcommand was given is there.
type Found = bool;

pub fn run() -> ExitCode {
    match parse(std::env::args_os().collect()).and_then(execute) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        // Whoever was reading our output has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(
                io::stderr(),
                "localcached: {}",
                text::lines(format!("{error:#}").trim_end().as_bytes())
            );
            ExitCode::from(2)
        }
    }
}

fn execute(command: Command) -> Result<Found> {
    match command {
        Command::Get(get) => return get.run(),
        Command::Del(del) => return del.run(),
        Command::Region(region) => return region.run(),
        Command::Export(export) => return export.run(),
        Command::User(user) => return user.run(),
        Command::Key(key) => return key.run(),
        Command::Serve(config) => crate::serve::run(&config)?,
        Command::Set(set) => set.run()?,
        Command::Flush(flush) => flush.run()?,
        Command::Import(import) => import.run()?,
        Command::Ping(target) => {
            target.connect()?.ping()?;
            writeln!(io::stdout(), "PONG")?;
        }
        Command::Stats(stats) => stats.run()?,
        Command::Top(top) => top.run()?,
        Command::Watch(watch) => watch.run()?,
        Command::Bench(bench) => bench.run()?,
        #[cfg(feature = "disk")]
        Command::Compact(compact) => compact.run()?,
        #[cfg(feature = "disk")]
        Command::Backup(backup) => backup.run()?,
        #[cfg(feature = "disk")]
        Command::Restore(restore) => restore.run()?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition(), "localcached", &mut script);
            io::stdout().write_all(&script)?;
        }
        Command::Man { folder } => {
            std::fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(definition(), &folder))
                .with_context(|| format!("cannot write the pages into {}", folder.display()))?;
        }
    }
    Ok(true)
}

fn definition() -> clap::Command {
    Command::command().mut_subcommands(|subcommand| match subcommand.get_name() {
        "serve" => config::with_variables(subcommand),
        _ => subcommand,
    })
}

fn parse(arguments: Vec<OsString>) -> Result<Command> {
    let arguments = with_subcommand_first(arguments);
    let parse_with = |definition: clap::Command| {
        let matches = definition
            .try_get_matches_from(&arguments)
            .unwrap_or_else(|error| blame_variable(error, &arguments).exit());
        Command::from_arg_matches(&matches)
    };
    let command = parse_with(definition())?;
    let Command::Serve(config) = &command else { return Ok(command) };
    let Some(file) = &config.config else { return Ok(command) };
    let serve = definition().find_subcommand("serve").cloned().expect("serve is a subcommand");
    let serve = config::with_file_defaults(serve, file)?;
    Ok(parse_with(definition().mut_subcommand("serve", |_| serve))?)
}

/// Names the variable that a wrong value came from, since clap names only its flag.
fn blame_variable(mut error: clap::Error, arguments: &[OsString]) -> clap::Error {
    let Some(ContextValue::String(usage)) = error.get(ContextKind::InvalidArg) else {
        return error;
    };
    let flag = usage.split(' ').next().unwrap_or_default();
    let variable = config::variable_for(flag.trim_start_matches('-'));
    let is_given =
        arguments.iter().any(|word| word.to_string_lossy().split('=').next() == Some(flag));
    if !is_given && std::env::var_os(&variable).is_some() {
        let both = format!("{variable} ({flag})");
        error.insert(ContextKind::InvalidArg, ContextValue::String(both));
    }
    error
}

/// Supplies `serve` where there is no subcommand, and lets `--socket` come before one.
fn with_subcommand_first(mut arguments: Vec<OsString>) -> Vec<OsString> {
    let word = |at: usize| arguments.get(at).map(|word| word.to_string_lossy().into_owned());
    let at = match word(1).as_deref() {
        Some("-h" | "--help" | "-V" | "--version") => return arguments,
        Some("--socket") => 3,
        Some(first) if first.starts_with("--socket=") => 2,
        _ => 1,
    };
    if word(at).is_some_and(|word| !word.starts_with('-')) {
        arguments[1..=at].rotate_right(1);
    } else {
        arguments.insert(arguments.len().min(1), "serve".into());
    }
    arguments
}
