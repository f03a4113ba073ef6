//! Takes the input as a mapping and a document. A mapping must survive being written out, and
//! renaming must agree with doing so in serde_json's map.
//!
//! In `daemon/`: `cargo fuzz run -s none json_mapping -- -max_total_time=60 -dict=fuzz/json.dict`
#![no_main]

mod json_support;

use std::collections::BTreeMap;

use json_support::{MAX_BYTES, is_json, may_be_too_deep, parts};
use libfuzzer_sys::fuzz_target;
use localcached_json::{Error, Mapping, Path, set};
use serde_json::value::RawValue;

fuzz_target!(|input: &[u8]| {
    let [text, document] = parts(input);
    let Ok(mapping) = Mapping::parse(text) else { return };
    let written = mapping.to_json();
    assert!(written.len() <= text.len());
    assert_eq!(Mapping::parse(written.as_bytes()).as_ref(), Ok(&mapping));
    let renames: BTreeMap<String, String> = serde_json::from_slice(text).unwrap();

    let stored = set(None, &Path::root(), document, &mapping, MAX_BYTES);
    if may_be_too_deep(document) || matches!(stored, Err(Error::TooLarge { .. })) {
        return;
    }
    let Some(before) = members(document) else {
        return match stored {
            Ok(stored) if stored.trim_ascii().starts_with(b"{") => assert!(is_json(&stored)),
            Ok(stored) => assert_eq!(stored, document),
            Err(Error::RenameCollision { .. }) => {}
            Err(_) => assert!(!is_json(document)),
        };
    };
    let after: BTreeMap<_, _> = before
        .iter()
        .map(|(name, &value)| (renames.get(name).unwrap_or(name).clone(), value))
        .collect();
    if after.len() < before.len() {
        assert!(matches!(stored, Err(Error::RenameCollision { .. })));
    } else {
        assert_eq!(members(&stored.unwrap()), Some(after));
    }
});

/// `None` unless it is an object with no lone surrogate in a name.
fn members(object: &[u8]) -> Option<BTreeMap<String, &str>> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_slice(object).ok()?;
    Some(members.into_iter().map(|(name, value)| (name, value.get())).collect())
}
