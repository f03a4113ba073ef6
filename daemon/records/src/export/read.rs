//! Reads the lines of an export, and notices when some are missing.

use std::fmt;
use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{FIRST_VERSION, FORMATS, NEWEST_VERSION, Score};
use crate::bounds::MAX_EXPORT_REGIONS;
use crate::json::{ObjectLines, without_place};
use crate::text::Text;
use crate::{Error, Kind, Record, Step};

/// Reads one export, or several that were concatenated.
#[derive(Default)]
pub(crate) struct Entries {
    objects: ObjectLines,
    /// Those that the headings have named so far.
    pub(crate) regions: Vec<String>,
    /// The lines since the heading. `None` after a last line, which only another export may follow.
    lines: Option<u64>,
    /// The kind and the key of the line before, if that was a collection.
    collection: Option<(Kind, Vec<u8>)>,
}

/// Other members are for people, and are passed over.
#[derive(Deserialize)]
struct Heading {
    localcached_export: u64,
    #[serde(default)]
    region: serde_json::Value,
}

#[derive(Deserialize)]
struct Last {
    end_of_export: Count,
}

#[derive(Deserialize)]
struct Count {
    lines: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    key: Bytes,
    format: String,
    expires_at_ms: Option<i64>,
    value: Option<Bytes>,
    fields: Option<Vec<(Bytes, Bytes)>>,
    /// Their form depends on the format.
    elements: Option<Box<RawValue>>,
    #[serde(default)]
    continues: bool,
}

enum Line {
    Heading(Heading),
    Entry(Entry),
    Last(Last),
}

pub(crate) fn is_heading(line: &[u8]) -> bool {
    serde_json::from_slice::<Heading>(line).is_ok()
}

impl Entries {
    /// Consumes the heading.
    pub(crate) fn open(text: &mut Text<impl Read>) -> Result<Self, Error> {
        let (mut entries, mut line) = (Self::default(), 0);
        let Some(Ok(Line::Heading(heading))) = entries.objects.next(text, &mut line, parse)? else {
            return Err(Error::at(line, "this is not the heading of an export; see --format"));
        };
        entries.begin(&heading, line).map(|()| entries)
    }

    pub(crate) fn read(
        &mut self,
        text: &mut Text<impl Read>,
        record: &mut Record,
    ) -> Result<Step, Error> {
        loop {
            let before = record.line.max(1);
            let (parsed, line) = (self.objects.next(text, &mut record.line, parse)?, record.line);
            match (parsed, self.lines) {
                (None, None) => return Ok(Step::End),
                (None | Some(Ok(Line::Heading(_))), Some(_)) => {
                    return Err(Error::at(
                        before,
                        "the export is cut short after this: its last line is missing",
                    ));
                }
                (Some(Ok(Line::Heading(heading))), None) => self.begin(&heading, line)?,
                (Some(_), None) => {
                    return Err(Error::at(line, "there is text after the end of the export"));
                }
                (Some(Ok(Line::Last(Last { end_of_export: Count { lines } }))), Some(found)) => {
                    if lines != found {
                        return Err(Error::at(
                            line,
                            format_args!(
                                "the export was written with {lines} lines of entries, but has {found}"
                            ),
                        ));
                    }
                    self.lines = None;
                }
                (Some(Ok(Line::Entry(entry))), Some(found)) => {
                    self.lines = Some(found + 1);
                    return Ok(self.take(entry, record).into());
                }
                (Some(Err(reason)), Some(found)) => {
                    (self.lines, self.collection) = (Some(found + 1), None);
                    return Ok(Step::Bad(reason));
                }
            }
        }
    }

    fn begin(&mut self, heading: &Heading, line: u64) -> Result<(), Error> {
        let version = heading.localcached_export;
        if !(FIRST_VERSION..=NEWEST_VERSION).contains(&version) {
            let reason = format!(
                "the export is of version {version}, and this release reads versions {FIRST_VERSION} to {NEWEST_VERSION}; use a later release"
            );
            return Err(Error::at(line, reason));
        }
        (self.lines, self.collection) = (Some(0), None);
        if let Some(region) = heading.region.as_str()
            && self.regions.len() < MAX_EXPORT_REGIONS
            && self.regions.iter().all(|known| known != region)
        {
            self.regions.push(region.into());
        }
        Ok(())
    }

    fn take(&mut self, entry: Entry, record: &mut Record) -> Result<(), String> {
        let before = self.collection.take();
        let kind = FORMATS.iter().find(|(_, name)| *name == entry.format).map(|it| it.0);
        let kind = kind.ok_or("the format is not raw, json, msgpack, hash, list, set or zset")?;
        (record.key, record.kind, record.expires_at_ms) = (entry.key.0, kind, entry.expires_at_ms);
        record.continues = entry.continues;
        record.elements = match (kind, entry.value, entry.fields, entry.elements) {
            (_, Some(value), None, None) if !kind.is_collection() && !entry.continues => {
                record.value = value.0;
                record.elements.clear();
                return Ok(());
            }
            (Kind::Hash, None, Some(fields), None) => {
                fields.into_iter().map(|(field, value)| (field.0, value.0)).collect()
            }
            (Kind::List, None, None, Some(all)) => each(&all, |Bytes(value)| (Vec::new(), value))?,
            (Kind::Set, None, None, Some(all)) => each(&all, |Bytes(member)| (member, Vec::new()))?,
            (Kind::SortedSet, None, None, Some(all)) => {
                each(&all, |(Bytes(member), Score(score))| (member, score.to_be_bytes().into()))?
            }
            _ => Vec::new(),
        };
        if record.elements.is_empty() {
            return Err(
                "a hash must have fields, a list, set or zset elements, and any other entry a value"
                    .into(),
            );
        }
        let this = Some((kind, record.key.clone()));
        if entry.continues && before != this {
            let format = entry.format;
            return Err(format!("it continues a {format} that the line before does not hold"));
        }
        self.collection = this;
        Ok(())
    }
}

/// Reads an array, and gives each of its items as an element.
fn each<'a, T: Deserialize<'a>, E>(
    array: &'a RawValue,
    element: impl Fn(T) -> E,
) -> Result<Vec<E>, String> {
    match serde_json::from_str::<Vec<T>>(array.get()) {
        Ok(items) => Ok(items.into_iter().map(element).collect()),
        Err(error) => {
            Err(format!("the elements do not suit the format: {}", without_place(&error)))
        }
    }
}

fn parse(line: &str) -> Result<Line, String> {
    serde_json::from_str(line).map(Line::Entry).or_else(|error| {
        let other = serde_json::from_str(line)
            .map(Line::Last)
            .or_else(|_| serde_json::from_str(line).map(Line::Heading));
        let other = other.ok().filter(|_| line.starts_with('{'));
        other.ok_or_else(|| format!("it is not an entry of an export: {}", without_place(&error)))
    })
}

/// A string, or `{"base64":"…"}`.
#[derive(Debug)]
pub struct Bytes(pub Vec<u8>);

impl<'a> Deserialize<'a> for Bytes {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Bytes(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Bytes {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a string, or an object with base64")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self, E> {
        Ok(Self(text.into()))
    }

    fn visit_map<M: MapAccess<'a>>(self, mut members: M) -> Result<Self, M::Error> {
        match members.next_entry::<String, String>()? {
            Some((name, text)) if name == "base64" => {
                STANDARD.decode(text).map(Self).map_err(|_| de::Error::custom("invalid base64"))
            }
            _ => Err(de::Error::missing_field("base64")),
        }
    }
}
