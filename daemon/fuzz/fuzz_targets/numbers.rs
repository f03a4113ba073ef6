//! Takes the input as a number. Integers and floats must agree with the standard library's, and
//! whatever is printed must be read again as it was.
//!
//! In `daemon/`: `cargo fuzz run -s none numbers -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_syntax::{Float, double, integer};

fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    let canonical = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
    assert_eq!(integer(input), canonical);

    if let Some(score) = double::parse(input) {
        assert_eq!(double::parse_bound(input), Some(score));
        assert_eq!(double::parse(double::print(score).as_bytes()), Some(score));
    }

    let double = text.parse::<f64>().ok().filter(|double| double.is_normal());
    let Some(float) = Float::parse(input) else {
        // The longest text that it takes is over 5,000 bytes.
        return assert!(double.is_none() || input.len() > 5000);
    };
    let Some(sum) = float.checked_add(Float::ZERO) else { return assert!(!float.is_finite()) };
    let printed = sum.to_string();
    assert_eq!(Float::parse(printed.as_bytes()).unwrap().to_string(), printed);
    if canonical.is_some() {
        assert_eq!(printed, text);
    }
    if let Some(double) = double {
        let error = (printed.parse::<f64>().unwrap() - double).abs();
        assert!(error <= 1e-17 + double.abs() * 1e-15, "{printed} is not {double}");
    }
});
