//! A reader in a process of its own. Given a line with a way of reading and a count, it reads that
//! many and answers with the nanoseconds for one. It ends with its input.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

/// One such process.
#[derive(Debug)]
pub struct Worker(Child);

impl Worker {
    /// Starts it.
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?))
    }

    /// Sets it reading.
    pub fn begin(&mut self, way: &str, count: usize) -> Result<()> {
        let input = self.0.stdin.as_mut().context("no input")?;
        Ok(input.write_all(format!("{way} {count}\n").as_bytes())?)
    }

    /// Waits for the answer.
    pub fn nanos(&mut self) -> Result<f64> {
        let mut answer = String::new();
        BufReader::new(self.0.stdout.as_mut().context("no output")?).read_line(&mut answer)?;
        answer.trim().parse().context("a reader failed")
    }

    /// Both at once.
    pub fn time(&mut self, way: &str, count: usize) -> Result<f64> {
        self.begin(way, count)?;
        self.nanos().with_context(|| format!("while reading with `{way}`"))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}
