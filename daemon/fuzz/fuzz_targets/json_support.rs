//! What the JSON targets share.

use serde_json::value::RawValue;

#[allow(dead_code, reason = "a query has no result to bound")]
pub const MAX_BYTES: usize = 1 << 16;

const SAMPLE: &[u8] =
    br#"{"a":{"a":1.10,"b":"ab"}, "b":-0, "list":[1e400,"42",null,[true],{"\u0061":"a.","a":[]}]}"#;

/// The input, cut at zero bytes. A part that is missing is a sample document, so that even a short
/// input has something to work on.
pub fn parts<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut parts = input.splitn(N, |&byte| byte == 0);
    std::array::from_fn(|_| parts.next().unwrap_or(SAMPLE))
}

/// The opinion of serde_json, which applies no depth limit here.
pub fn is_json(text: &[u8]) -> bool {
    serde_json::from_slice::<&RawValue>(text).is_ok()
}

/// Whether the text has enough brackets to pass the depth bound.
pub fn may_be_too_deep(text: &[u8]) -> bool {
    text.iter().filter(|byte| b"[{".contains(byte)).count() > localcached_json::bounds::MAX_DEPTH
}
