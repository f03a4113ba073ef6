//! Takes the input as a path, a value and a document. An edit must give JSON that can be read again,
//! and a singular path must read its value back and change one stretch of the text.
//!
//! In `daemon/`: `cargo fuzz run -s none json_set -- -max_total_time=60 -dict=fuzz/json.dict`
#![no_main]

mod json_support;

use json_support::{MAX_BYTES, is_json, may_be_too_deep, parts};
use libfuzzer_sys::fuzz_target;
use localcached_json::{Error, Mapping, Path, get, set};

fuzz_target!(|input: &[u8]| {
    let [path, value, document] = parts(input);
    let Ok(path) = Path::parse(path) else { return };
    let edit = |document, value, max| set(Some(document), &path, value, &Mapping::default(), max);
    let edited = match edit(document, value, MAX_BYTES) {
        Ok(edited) => edited,
        Err(Error::InvalidJson { .. }) => return assert!(!is_json(value)),
        Err(Error::NotJson) => return assert!(!is_json(document) || may_be_too_deep(document)),
        Err(Error::NoMatch) => return assert_eq!(get(document, &path, 2), Ok(Some(b"[]".into()))),
        Err(Error::CannotFollow { .. }) => return assert_eq!(get(document, &path, 0), Ok(None)),
        Err(_) => return,
    };
    assert!(is_json(value) && is_json(&edited));
    assert_eq!(get(&edited, &Path::root(), MAX_BYTES), Ok(Some(edited.clone())));
    assert!(edit(document, value, edited.len() - 1).is_err());

    // Only a singular path finds nothing, rather than an empty array, in a scalar.
    if get(b"0", &path, MAX_BYTES) != Ok(None) {
        return;
    }
    assert_eq!(get(&edited, &path, MAX_BYTES), Ok(Some(value.trim_ascii().into())));
    match get(document, &path, usize::MAX).unwrap() {
        Some(old) => assert_eq!(edit(&edited, &old, usize::MAX), Ok(document.into())),
        None => {
            let same = document.iter().zip(&edited).take_while(|(old, new)| old == new).count();
            assert!(edited.ends_with(&document[same..]));
        }
    }
});
