//! The command line.
//!
//! `arguments` parses it into a [`Command`], and [`execute`] runs that. Each family of subcommands
//! has a file, with its flags and what it does. `target` connects to a daemon, and `text` makes its
//! answers safe to print.
//!
//! `serve` runs the daemon, and `restore` and `--credentials` work on files. All else goes through
//! the client library, like any other program.

mod arguments;
mod bench;
mod bulk;
mod credentials;
#[cfg(feature = "disk")]
mod disk;
mod entries;
mod regions;
mod show;
mod stats;
mod target;
#[cfg(test)]
mod tests;
mod text;
mod top;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use self::arguments::{definition, parse};
use self::target::{RegionTarget, Target};
use crate::app::config::Config;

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
    Get(entries::KeyArgs),
    /// Print a key's type, length and deadline, and the start of what it holds
    Show(show::Show),
    /// Store a value
    Set(entries::Set),
    /// Delete a key
    Del(entries::KeyArgs),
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

/// Whether the key that a subcommand was given is there.
type Found = bool;

pub fn run() -> ExitCode {
    crate::host::process::ignore_file_size_signal();
    let is_broken_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match parse(std::env::args_os().collect()).and_then(execute) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        // Whoever was reading our output has seen enough.
        Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => ExitCode::SUCCESS,
        Err(error) => {
            complain(&text::lines(format!("{error:#}").trim_end()));
            ExitCode::from(2)
        }
    }
}

/// The exit status still tells what happened if standard error is closed.
fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "localcached: {message}");
}

/// Passes `found` on, and complains with `message` if it is false.
fn found_or(found: Found, message: &str) -> Found {
    if !found {
        complain(message);
    }
    found
}

fn execute(command: Command) -> Result<Found> {
    match command {
        Command::Get(key) => return key.get(),
        Command::Show(show) => return show.run(),
        Command::Del(key) => return key.del(),
        Command::Region(region) => return region.run(),
        Command::Export(export) => return export.run(),
        Command::User(user) => return user.run(),
        Command::Key(key) => return key.run(),
        Command::Serve(config) => crate::app::serve::run(&config)?,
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
