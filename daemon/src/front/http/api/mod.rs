//! The handlers of the REST API.

pub(super) mod batches;
mod conditions;
pub(super) mod daemon;
pub(super) mod documents;
pub(super) mod entries;
pub(super) mod events;
pub(super) mod hashes;
pub(super) mod regions;
pub(super) mod search;
pub(super) mod transfers;

use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::call;
use crate::cache::Expiry;

/// A TTL in a body, written as in a query or as a number.
#[derive(Clone, Copy)]
struct Ttl(Expiry);

impl<'de> Deserialize<'de> for Ttl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(deserializer)? {
            Value::String(text) => text,
            other => other.to_string(),
        };
        call::expiry(&text).map(Self).map_err(serde::de::Error::custom)
    }
}

mod prelude {
    pub(super) use hyper::StatusCode;
    pub(super) use serde::{Deserialize, Serialize};
    pub(super) use serde_json::json;

    pub(super) use crate::blob::{self, Blob};
    pub(super) use crate::cache::{Action, Expiry, Need, Op, Outcome, Refusal, Role};
    pub(super) use crate::front::http::call::Call;
    pub(super) use crate::front::http::problem::Problem;
    pub(super) use crate::front::http::reply::{self, Answer};
}
