//! One change, and its JSON.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use localcached_store::Format;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::blob::{self, Blob, ElementName, ElementValue};

/// What a record, or an element in one, takes besides its bytes.
const OVERHEAD_BYTES: usize = 128;

/// One change to a key or to a whole region, as every sink gets it.
#[derive(Debug)]
pub struct Record {
    pub region: Arc<str>,
    /// `None` for every key of the region.
    pub key: Option<Box<[u8]>>,
    pub action: ChangeKind,
    pub payload: Payload,
    pub time: SystemTime,
}

#[derive(Clone, Copy, Debug)]
pub enum ChangeKind {
    Inserted,
    Updated,
    Deleted,
}

/// An element's name and its value, or `None` if it was removed.
type Element = (Box<[u8]>, Option<Box<[u8]>>);

#[derive(Debug)]
pub enum Payload {
    None,
    Value(Format, Box<[u8]>),
    /// Those that changed. If `is_whole`, the collection has no others.
    Elements {
        format: Format,
        elements: Vec<Element>,
        is_whole: bool,
    },
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'r> {
    key: Option<Blob<&'r [u8]>>,
    action: &'static str,
    region: &'r str,
    format: Option<&'static str>,
    payload: Option<JsonPayload<'r>>,
    timestamp: String,
    node_id: &'r str,
}

#[derive(Serialize)]
#[serde(untagged)]
enum JsonPayload<'r> {
    Document(&'r RawValue),
    Bytes(Blob<&'r [u8]>),
    Hash { fields: Vec<Pair<'r>>, whole: bool },
    Collection { elements: Vec<Pair<'r>>, whole: bool },
}

type Pair<'r> = (ElementName<'r>, Option<ElementValue<'r>>);

impl ChangeKind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Inserted => "inserted",
            Self::Updated => "updated",
            Self::Deleted => "deleted",
        }
    }
}

impl Record {
    pub(super) fn bytes(&self) -> usize {
        let len = |bytes: &Option<Box<[u8]>>| bytes.as_deref().map_or(0, <[u8]>::len);
        let payload = match &self.payload {
            Payload::None => 0,
            Payload::Value(_, value) => value.len(),
            Payload::Elements { elements: fields, .. } => {
                fields.iter().map(|(field, value)| OVERHEAD_BYTES + field.len() + len(value)).sum()
            }
        };
        OVERHEAD_BYTES + len(&self.key) + payload
    }

    /// Whether there is a key that both are about.
    #[cfg(feature = "amqp")]
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        (self.key == other.key || self.key.is_none() || other.key.is_none())
            && self.region == other.region
    }

    /// Appends it as JSON on one line, without the line's end.
    pub(super) fn append(&self, out: &mut Vec<u8>, node_id: &str) {
        let (format, payload) = self.json_payload().unzip();
        let line = Line {
            key: self.key.as_deref().map(Blob),
            action: self.action.name(),
            region: &self.region,
            format: format.map(blob::format_name),
            payload,
            timestamp: humantime::format_rfc3339_millis(self.time.max(SystemTime::UNIX_EPOCH))
                .to_string(),
            node_id,
        };
        let start = out.len();
        serde_json::to_writer(&mut *out, &line).expect("a record is plain data");
        // In JSON these can only be blanks between a document's tokens.
        out[start..].iter_mut().filter(|byte| b"\r\n".contains(byte)).for_each(|byte| *byte = b' ');
    }

    fn json_payload(&self) -> Option<(Format, JsonPayload<'_>)> {
        Some(match &self.payload {
            Payload::None => return None,
            Payload::Value(Format::Json, value) => match blob::document(value) {
                Some(document) => (Format::Json, JsonPayload::Document(document)),
                None => (Format::Raw, JsonPayload::Bytes(Blob(value))),
            },
            Payload::Value(format, value) => (*format, JsonPayload::Bytes(Blob(value))),
            &Payload::Elements { format, ref elements, is_whole: whole } => {
                // Of two edits of one element, the later counts.
                let last: BTreeMap<_, _> =
                    elements.iter().map(|(name, value)| (&**name, value.as_deref())).collect();
                let pairs = last.into_iter().map(|(name, value)| {
                    (ElementName(format, name), value.map(|value| ElementValue(format, value)))
                });
                let payload = match format {
                    Format::Hash => JsonPayload::Hash { fields: pairs.collect(), whole },
                    _ => JsonPayload::Collection { elements: pairs.collect(), whole },
                };
                (format, payload)
            }
        })
    }
}
