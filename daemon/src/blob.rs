//! Any bytes in JSON: a string if they are UTF-8, and otherwise `{"base64":"…"}`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use localcached_store::Format;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

#[derive(Clone, Copy, Debug)]
pub struct Blob<B>(pub B);

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string, or an object with base64")]
enum Written<S> {
    Text(S),
    Encoded { base64: String },
}

impl<B: AsRef<[u8]>> Serialize for Blob<B> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let encoded = |_| Written::Encoded { base64: STANDARD.encode(&self.0) };
        str::from_utf8(self.0.as_ref()).map_or_else(encoded, Written::Text).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Blob<Vec<u8>> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Written::<String>::deserialize(deserializer)? {
            Written::Text(text) => Ok(Self(text.into())),
            Written::Encoded { base64 } => {
                STANDARD.decode(base64).map(Self).map_err(|_| D::Error::custom("invalid base64"))
            }
        }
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
    }
}
