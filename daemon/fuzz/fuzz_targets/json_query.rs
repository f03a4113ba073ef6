//! Takes the input as two queries and a document. Joined by a comma they must hold when both do, so
//! no condition is swallowed, and any document must equal itself.
//!
//! In `daemon/`: `cargo fuzz run -s none json_query -- -max_total_time=60 -dict=fuzz/json.dict`
#![no_main]

mod json_support;

use json_support::{is_json, may_be_too_deep, parts};
use libfuzzer_sys::fuzz_target;
use localcached_json::{Error, Query};

fuzz_target!(|input: &[u8]| {
    let [first, second, document] = parts(input);
    let holds = |text: &[u8]| Query::parse(text)?.matches(document);

    if is_json(document) && !may_be_too_deep(document) {
        for (relation, expected) in [("$=", true), ("$!=", false)] {
            let found = holds(&[relation.as_bytes(), document].concat());
            assert!(found == Ok(expected) || matches!(found, Err(Error::TooMany { .. })));
        }
    }

    let alone = match holds(first) {
        Ok(alone) => alone,
        Err(Error::InvalidQuery { offset, .. } | Error::InvalidPath { offset, .. }) => {
            return assert!(offset <= first.len());
        }
        Err(_) => return,
    };
    assert!(!alone || is_json(document));
    // A second query with a closing bracket or quote could complete the first one's bare text.
    if !second.iter().any(|byte| b")]}'\"".contains(byte))
        && let (Ok(other), Ok(both)) = (holds(second), holds(&[first, b",", second].concat()))
    {
        assert_eq!(both, alone && other);
    }
});
