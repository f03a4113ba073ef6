//! The scores of sorted sets, read and printed as Redis 7.0 does.

use crate::Float;

/// The digits that tell any two doubles apart.
const DIGITS: i32 = 17;

/// A decimal or hexadecimal number, or an infinity. One that is out of range is refused.
pub fn parse(text: &[u8]) -> Option<f64> {
    let number = nearest(text)?;
    let is_out_of_range = if number.is_infinite() {
        text.iter().any(u8::is_ascii_digit)
    } else {
        let mut mantissa = text.iter().take_while(|byte| !b"eEpP".contains(byte));
        number == 0.0 && mantissa.any(|byte| byte.is_ascii_hexdigit() && *byte != b'0')
    };
    (!is_out_of_range).then_some(number)
}

/// The end of a range. It may be out of range, start with spaces, or be empty, which is zero.
pub fn parse_bound(text: &[u8]) -> Option<f64> {
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    if text.is_empty() { Some(0.0) } else { nearest(text.trim_ascii_start()) }
}

fn nearest(text: &[u8]) -> Option<f64> {
    let decimal = str::from_utf8(text).ok()?.parse::<f64>().ok();
    decimal.or_else(|| Some(Float::parse(text)?.to_f64())).filter(|number| !number.is_nan())
}

/// As C's `%.17g` gives it.
pub fn print(number: f64) -> String {
    if !number.is_finite() || number.fract() == 0.0 && number.abs() < 1e15 {
        return number.to_string().to_ascii_lowercase();
    }
    let scientific = format!("{number:.*e}", DIGITS as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has one");
    let trimmed = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    match exponent.parse().expect("it is a number") {
        exponent @ -4..DIGITS => trimmed(&format!("{number:.*}", (DIGITS - 1 - exponent) as usize)),
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_have_the_digits_that_redis_gives() {
        for (text, printed) in [
            ("3", "3"),
            ("-0", "-0"),
            ("0.1", "0.10000000000000001"),
            ("+1.5", "1.5"),
            ("1e16", "10000000000000000"),
            ("1e17", "1e+17"),
            ("0.0001", "0.0001"),
            ("0.00001", "1.0000000000000001e-05"),
            ("1.7e308", "1.6999999999999999e+308"),
            ("0x1p-1", "0.5"),
            ("-Infinity", "-inf"),
        ] {
            assert_eq!(parse(text.as_bytes()).map(print).as_deref(), Some(printed), "{text}");
        }
    }

    #[test]
    fn a_bound_may_be_what_a_score_may_not() {
        for (text, bound) in [("", 0.0), (" 1", 1.0), ("1e999", f64::INFINITY), ("1e-999", 0.0)] {
            assert_eq!((parse(text.as_bytes()), parse_bound(text.as_bytes())), (None, Some(bound)));
        }
        for text in ["nan", "1 ", "one", "1e"] {
            assert_eq!((parse(text.as_bytes()), parse_bound(text.as_bytes())), (None, None));
        }
    }
}
