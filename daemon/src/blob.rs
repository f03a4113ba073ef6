//! Keys, values and elements in JSON.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use localcached_records::export::Score;
use localcached_store::Format;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

/// Any bytes: a string if they are UTF-8, and otherwise `{"base64":"…"}`.
#[derive(Clone, Copy, Debug)]
pub struct Blob<B>(pub B);

impl<B: AsRef<[u8]>> Serialize for Blob<B> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(self.0.as_ref()) {
            Ok(text) => serializer.serialize_str(text),
            Err(_) => serializer.collect_map([("base64", STANDARD.encode(&self.0))]),
        }
    }
}

impl<'de> Deserialize<'de> for Blob<Vec<u8>> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        localcached_records::export::Bytes::deserialize(deserializer).map(|bytes| Self(bytes.0))
    }
}

/// The value as it is written, if it is JSON.
pub fn document(value: &[u8]) -> Option<&RawValue> {
    serde_json::from_slice(value).ok()
}

pub fn format_name(format: Format) -> &'static str {
    match format {
        Format::Raw => "raw",
        Format::Json => "json",
        Format::MessagePack => "msgpack",
        Format::Hash => "hash",
        Format::Set => "set",
        Format::List => "list",
        Format::SortedSet => "zset",
        Format::Foreign => "collection",
    }
}

/// The name of an element of such a collection. A list's is its position, as 16 hexadecimal digits:
/// they sort in the list's order, and JavaScript's numbers would round it.
pub struct ElementName<'a>(pub Format, pub &'a [u8]);

/// The value of an element of such a collection. A set's is `true`, and a sorted set's is a score.
pub struct ElementValue<'a>(pub Format, pub &'a [u8]);

impl Serialize for ElementName<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.0, self.1.try_into().map(u64::from_be_bytes)) {
            (Format::List, Ok(position)) => {
                serializer.collect_str(&format_args!("{position:016x}"))
            }
            _ => Blob(self.1).serialize(serializer),
        }
    }
}

impl Serialize for ElementValue<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Format::Set => serializer.serialize_bool(true),
            Format::SortedSet => Score::of(self.1).serialize(serializer),
            _ => Blob(self.1).serialize(serializer),
        }
    }
}
