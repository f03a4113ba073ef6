//! The TOML file. Its values become the flags' defaults, so flags and variables beat them.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Arg, Command};
use toml::{Spanned, Value};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn with_file_defaults(serve: Command, path: &Path) -> Result<Command> {
    let apply = || apply(serve, &read_text(path)?);
    apply().with_context(|| format!("--config {}", path.display()))
}

fn apply(mut serve: Command, text: &str) -> Result<Command> {
    let settings: BTreeMap<String, Spanned<Value>> = toml::from_str(text).map_err(|error| {
        // The parser's own account quotes the line, which may hold the upstream's password.
        anyhow!(
            "line {}: {}",
            line_at(text, error.span().map_or(0, |span| span.start)),
            error.message()
        )
    })?;
    let mut seen = HashSet::new();
    for (key, value) in &settings {
        let id = key.replace('-', "_");
        let line = line_at(text, value.span().start);
        let values = || {
            let flag = serve.get_arguments().find(|flag| flag.get_id() == &id && id != "config");
            let flag =
                flag.context("there is no such setting; `localcached serve --help` lists them")?;
            ensure!(seen.insert(id.clone()), "it is set twice");
            checked(flag, as_flag_values(value.get_ref(), &text[value.span()])?)
        };
        let values = { values }().with_context(|| format!("line {line}: {key:?}"))?;
        serve = serve.mut_arg(id, |flag| flag.default_values(values));
    }
    Ok(serve)
}

fn line_at(text: &str, byte: usize) -> usize {
    1 + text.bytes().take(byte).filter(|&byte| byte == b'\n').count()
}

fn as_flag_values(value: &Value, as_written: &str) -> Result<Vec<String>> {
    Ok(match value {
        Value::String(text) => vec![text.clone()],
        // Kept as written, or `socket-mode = 0o660` would arrive as 432 and be read as octal again.
        Value::Integer(_) if as_written.starts_with("0o") => vec![as_written.to_owned()],
        Value::Integer(number) => vec![number.to_string()],
        Value::Boolean(switch) => vec![switch.to_string()],
        Value::Float(number) => vec![number.to_string()],
        Value::Array(items) => {
            items.iter().map(|item| as_flag_values(item, "")).collect::<Result<Vec<_>>>()?.concat()
        }
        _ => bail!("it takes a string, a number, true or false, not a {}", value.type_str()),
    })
}

/// Tries the values on the flag now, so that an error can name the file.
fn checked(flag: &Arg, values: Vec<String>) -> Result<Vec<String>> {
    let delimiter = flag.get_value_delimiter();
    ensure!(delimiter.is_some() || values.len() == 1, "it takes one value, not a list");
    let alone = Arg::new("value")
        .value_parser(flag.get_value_parser().clone())
        .ignore_case(flag.is_ignore_case_set());
    let trial = Command::new("trial").arg(alone.value_delimiter(delimiter));
    for value in &values {
        trial.clone().try_get_matches_from(["trial", "--", value]).map_err(|error| {
            let choices: Vec<_> = flag
                .get_possible_values()
                .iter()
                .map(|choice| choice.get_name().to_owned())
                .collect();
            let advice = match std::error::Error::source(&error) {
                Some(cause) => cause.to_string(),
                None if choices.is_empty() => "it cannot be empty".into(),
                None => format!("write one of {}", choices.join(", ")),
            };
            anyhow!("invalid value {value:?}: {advice}")
        })?;
    }
    Ok(values)
}

/// UTF-8, or UTF-16 with a byte-order mark, as some editors save it.
fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "the file is longer than 1 MiB");
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>())
            .ok()
            .filter(|_| rest.is_empty())
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0')).context("the file is not UTF-8 text; save it as UTF-8")
}
