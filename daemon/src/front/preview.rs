//! The first elements of a collection of any type, for the dashboard, HTTP and the command line.

use serde::Serialize;

use crate::blob::{self, Blob, ElementValue};
use crate::cache::{Elements, Entry, Format, Refusal, Result};

/// A preview ends with the element that takes it past this.
const MAX_BYTES: usize = 256 << 10;

#[derive(Serialize)]
pub struct Preview<'a> {
    format: &'static str,
    /// Of the whole collection.
    length: usize,
    elements: Vec<Element<'a>>,
}

/// As an export has it.
#[derive(Serialize)]
#[serde(untagged)]
enum Element<'a> {
    One(Blob<&'a [u8]>),
    Pair(Blob<&'a [u8]>, ElementValue<'a>),
}

impl<'a> Preview<'a> {
    /// Up to `limit` elements. The request must have declared all of them.
    pub fn of(entry: &Entry<Elements<'a>>, limit: usize) -> Result<Self> {
        let (format, mut elements, mut bytes) = (entry.format, Vec::new(), 0);
        if format == Format::Foreign {
            return Err(Refusal::Invalid("the key holds a type that only the upstream has"));
        }
        for (name, value) in entry.value.all()?.iter().take(limit) {
            elements.push(match format {
                Format::List => Element::One(Blob(value)),
                Format::Set => Element::One(Blob(name)),
                _ => Element::Pair(Blob(name), ElementValue(format, value)),
            });
            bytes += name.len() + value.len();
            if bytes >= MAX_BYTES {
                break;
            }
        }
        Ok(Self { format: blob::format_name(format), length: entry.value.len(), elements })
    }
}
