//! Runs the input as a script, and as the rest of a `#!lua` line. The next script must work as ever.
//!
//! In `daemon/`: `cargo fuzz run -s none script_source -- -max_total_time=60`
#![no_main]

mod script_support;

use libfuzzer_sys::fuzz_target;
use script_support::run;

fuzz_target!(|input: &[u8]| {
    for source in [input, &[b"#!lua ", input].concat()] {
        let _ = run(source, &[b"argument"]);
    }
    assert_eq!(run(b"return cjson.encode(ARGV):upper()", &[b"a"]).unwrap(), b"$5\r\n[\"A\"]\r\n");
});
