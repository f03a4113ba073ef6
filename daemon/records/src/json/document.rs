//! Checks one object, finds its key, and drops the blanks between its tokens.

use std::borrow::Cow;
use std::fmt;

use memchr::memchr2;
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::bounds::MAX_DEPTH;
use crate::record::{is_alike, shown};
use crate::{Kind, Record};

pub(super) fn make(object: &str, key_field: &str, record: &mut Record) -> Result<(), String> {
    if !object.starts_with('{') {
        return Err(format!("{} is not a JSON object", shown(object)));
    }
    let mut parser = serde_json::Deserializer::from_str(object);
    let found =
        parser.deserialize_map(KeyFinder(key_field)).and_then(|found| parser.end().map(|()| found));
    let fault = match found.map_err(|error| invalid(&error))? {
        [Found { value: Some(key), count: 1 }, _]
        | [Found { count: 0, .. }, Found { value: Some(key), count: 1 }] => {
            key_of(key.get(), &mut record.key).err()
        }
        [Found { count: 0, .. }, Found { count: 0, .. }] => Some("is missing; see --key-field"),
        _ => Some("is there twice"),
    };
    if let Some(fault) = fault {
        return Err(format!("the key field {} {fault}", shown(key_field)));
    }
    (record.kind, record.expires_at_ms) = (Kind::Document, None);
    compact(object.as_bytes(), &mut record.value)
}

/// The parser's message, without the place that it adds, which counts from the record's start.
pub(crate) fn without_place(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let message = message.rsplit_once(" at line ").map_or(&*message, |(message, _)| message);
    // It may quote a value of any length.
    message.chars().take(200).collect()
}

fn invalid(error: &serde_json::Error) -> String {
    let place = match error.line() {
        ..=1 => format!("byte {}", error.column()),
        line => format!("line {line}"),
    };
    format!("invalid JSON at {place} of the record: {}", without_place(error))
}

fn key_of(json: &str, key: &mut Vec<u8>) -> Result<(), &'static str> {
    let text = match json.as_bytes()[0] {
        b'"' => serde_json::from_str::<Name<'_>>(json).map_err(|_| "is not valid Unicode")?.0,
        // Programs that hold whole numbers as floats write 12 as 12.0.
        b'-' | b'0'..=b'9' => json.strip_suffix(".0").unwrap_or(json).into(),
        b'n' => return Err("is null"),
        _ => return Err("is neither a string nor a number"),
    };
    if text.trim_ascii().is_empty() {
        return Err("is empty");
    }
    key.extend_from_slice(text.as_bytes());
    Ok(())
}

/// `json` is valid.
fn compact(json: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    let (mut at, mut copied, mut depth) = (0, 0, 0);
    while let Some(&byte) = json.get(at) {
        at += 1;
        match byte {
            b'"' => at += string_len(&json[at..]).unwrap_or_default(),
            b'{' | b'[' if depth == MAX_DEPTH => {
                return Err(format!("it is nested more than {MAX_DEPTH} deep"));
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            b' ' | b'\t' | b'\n' | b'\r' => {
                out.extend_from_slice(&json[copied..at - 1]);
                copied = at;
            }
            _ => {}
        }
    }
    out.extend_from_slice(&json[copied..]);
    Ok(())
}

/// The length of a string after its opening quote, with the closing one.
pub(super) fn string_len(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Default)]
struct Found<'a> {
    value: Option<&'a RawValue>,
    count: usize,
}

/// Finds the members that have the name exactly, and those that have it in another letter case.
struct KeyFinder<'k>(&'k str);

impl<'a> Visitor<'a> for KeyFinder<'_> {
    type Value = [Found<'a>; 2];

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut members: M) -> Result<Self::Value, M::Error> {
        let (mut exact, mut alike) = (Found::default(), Found::default());
        while let Some(Name(name)) = members.next_key()? {
            let found = if name == self.0 {
                &mut exact
            } else if exact.count == 0 && is_alike(&name, self.0) {
                &mut alike
            } else {
                members.next_value::<IgnoredAny>()?;
                continue;
            };
            *found = Found { value: Some(members.next_value()?), count: found.count + 1 };
        }
        Ok([exact, alike])
    }
}
