//! Takes the input as a stream of simple binary requests. Each must be exactly its own encoding, be
//! incomplete when cut anywhere, and be refused under a smaller bound.
//!
//! In `daemon/`: `cargo fuzz run -s none simple -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_syntax::simple::{Error, parse};

const MAX_BYTES: usize = 300;

fuzz_target!(|input: &[u8]| {
    let mut stream = input;
    while let Ok(Some(request)) = parse(stream, MAX_BYTES) {
        let mut encoded = vec![if request.value.is_some() { 2 } else { 1 }];
        for field in [request.key].into_iter().chain(request.value) {
            encoded.extend((field.len() as u32).to_be_bytes());
            encoded.extend(field);
        }
        let (whole, rest) = stream.split_at(request.len);
        assert_eq!(whole, encoded);
        assert!((0..whole.len()).all(|cut| parse(&whole[..cut], MAX_BYTES) == Ok(None)));
        assert_eq!(parse(whole, whole.len()), Ok(Some(request)));
        assert_eq!(parse(whole, whole.len() - 1), Err(Error::TooLong));
        stream = rest;
    }
    // Nothing waits for much more than the bound: at most for the length that passes it.
    assert!(parse(stream, MAX_BYTES).is_err() || stream.len() < MAX_BYTES + 4);
});
