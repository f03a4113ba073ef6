//! The score of a sorted set's member, in JSON.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

/// A number, or one of the strings `inf` and `-inf`, since JSON has no infinities.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Score(pub f64);

impl Score {
    /// From an element's value, unless that is no score.
    pub fn of(value: &[u8]) -> Option<Self> {
        Some(Self(f64::from_be_bytes(value.try_into().ok()?))).filter(|score| !score.0.is_nan())
    }
}

impl Serialize for Score {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            f64::INFINITY => serializer.serialize_str("inf"),
            f64::NEG_INFINITY => serializer.serialize_str("-inf"),
            number => serializer.serialize_f64(number),
        }
    }
}

impl<'a> Deserialize<'a> for Score {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        // From the text, since serde_json's own conversion may be off in the last bit.
        let score = match <&RawValue>::deserialize(deserializer)?.get() {
            r#""inf""# => Some(f64::INFINITY),
            r#""-inf""# => Some(f64::NEG_INFINITY),
            text => text.parse().ok().filter(|number: &f64| number.is_finite()),
        };
        let advice = r#"a score is a number that a double can hold, "inf" or "-inf""#;
        score.map(Self).ok_or_else(|| D::Error::custom(advice))
    }
}
