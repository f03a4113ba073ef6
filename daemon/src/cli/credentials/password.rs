//! Asks for a new password. An argument would show in `ps` and in the shell's history.

use std::io::{self, BufRead, IsTerminal, Read};

use anyhow::{Context, Result, ensure};

use crate::credentials::password::{MAX_PASSWORD_BYTES, PasswordHash};

pub(super) fn ask() -> Result<PasswordHash> {
    let password = if io::stdin().is_terminal() { prompt()? } else { first_line()? };
    PasswordHash::new(&password)
}

fn prompt() -> Result<Vec<u8>> {
    let ask = |words| rpassword::prompt_password(words).context("cannot read the password");
    let password = ask("Password: ")?;
    ensure!(password == ask("Again: ")?, "the passwords differ");
    Ok(password.into_bytes())
}

fn first_line() -> Result<Vec<u8>> {
    let mut line = Vec::new();
    let mut input = io::stdin().lock().take((MAX_PASSWORD_BYTES + b"\r\n".len()) as u64);
    input.read_until(b'\n', &mut line).context("cannot read the password")?;
    if line.pop_if(|last| *last == b'\n').is_some() {
        line.pop_if(|last| *last == b'\r');
    }
    ensure!(!line.is_empty(), "no password was given on standard input");
    Ok(line)
}
