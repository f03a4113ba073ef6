//! Takes the input as a path and a document. What is read must be JSON that stands in the document,
//! and serde_json must agree on which documents are JSON.
//!
//! In `daemon/`: `cargo fuzz run -s none json_path -- -max_total_time=60 -dict=fuzz/json.dict`
#![no_main]

mod json_support;

use json_support::{MAX_BYTES, is_json, may_be_too_deep, parts};
use libfuzzer_sys::fuzz_target;
use localcached_json::{Error, Path, get};
use serde_json::value::RawValue;

fuzz_target!(|input: &[u8]| {
    let [text, document] = parts(input);
    let path = match Path::parse(text) {
        Ok(path) => path,
        Err(Error::InvalidPath { offset, .. }) => return assert!(offset <= text.len()),
        Err(error) => return assert!(matches!(error, Error::TooMany { .. }), "{error}"),
    };
    let found = get(document, &path, MAX_BYTES);
    if found == Err(Error::NotJson) {
        return assert!(!is_json(document) || may_be_too_deep(document));
    }
    assert!(is_json(document));
    let Ok(Some(found)) = found else { return };
    assert!(found.len() <= MAX_BYTES && is_json(&found));
    assert!(get(document, &path, found.len() - 1).is_err());

    let is_stored = |part: &[u8]| document.windows(part.len()).any(|window| window == part);
    if !is_stored(&found) {
        let matches: Vec<&RawValue> = serde_json::from_slice(&found).unwrap();
        assert!(matches.iter().all(|value| is_stored(value.get().as_bytes())));
    }
});
