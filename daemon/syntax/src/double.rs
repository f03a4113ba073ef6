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
        let marker = if text.iter().any(|byte| b"xX".contains(byte)) { b"pP" } else { b"eE" };
        let mut mantissa = text.iter().take_while(|byte| !marker.contains(byte));
        number == 0.0 && mantissa.any(|byte| byte.is_ascii_hexdigit() && *byte != b'0')
    };
    (!is_out_of_range).then_some(number)
}

/// The end of a range. It may be out of range, start with spaces, or be empty, which is zero.
pub fn parse_bound(text: &[u8]) -> Option<f64> {
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    let spaces = text.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    if text.is_empty() { Some(0.0) } else { nearest(&text[spaces..]) }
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

    /// Xorshift, from a fixed seed.
    fn random() -> impl Iterator<Item = u64> {
        std::iter::successors(Some(0x9e37_79b9_7f4a_7c15_u64), |&x| {
            let x = x ^ x << 13;
            let x = x ^ x >> 7;
            Some(x ^ x << 17)
        })
    }

    fn assert_round_trip(number: f64) {
        let text = print(number);
        for read in [parse, parse_bound] {
            assert_eq!(read(text.as_bytes()).map(f64::to_bits), Some(number.to_bits()), "{text}");
        }
    }

    #[test]
    fn whatever_is_printed_is_read_again_as_it_was() {
        for bits in random().take(10_000) {
            let whole = (bits as i64 >> (bits % 64)) as f64;
            let numbers = [f64::from_bits(bits), f64::from_bits(bits >> 12), whole, whole / 1e6];
            numbers.into_iter().filter(|number| !number.is_nan()).for_each(assert_round_trip);
        }
    }

    #[test]
    fn any_text_is_refused_or_is_a_score_and_the_same_bound() {
        let parts = b"0,1,9,308,99999999999999999999,.,-,+,e,p,0x,f,inf,nan, ,\0,\xff";
        let parts: Vec<_> = parts.split(|&byte| byte == b',').collect();
        let mut scores = 0;
        for bits in random().take(50_000) {
            let picks = bits.to_le_bytes().map(|byte| parts[usize::from(byte) % parts.len()]);
            let text = picks[..1 + (bits >> 56) as usize % 7].concat();
            let bound = parse_bound(&text);
            assert!(!bound.is_some_and(f64::is_nan));
            if let Some(score) = parse(&text) {
                assert_eq!(bound, Some(score));
                assert_round_trip(score);
                scores += 1;
            }
        }
        assert!(scores > 1000);
    }

    #[test]
    fn a_bound_may_be_what_a_score_may_not() {
        let small = [("1e-999", 0.0), ("0xep-1100", 0.0)];
        let others = [("", 0.0), (" 1", 1.0), ("\x0b1", 1.0), ("1e999", f64::INFINITY)];
        for (text, bound) in others.into_iter().chain(small) {
            assert_eq!((parse(text.as_bytes()), parse_bound(text.as_bytes())), (None, Some(bound)));
        }
        for text in ["nan", "1 ", "one", "1e"] {
            assert_eq!((parse(text.as_bytes()), parse_bound(text.as_bytes())), (None, None));
        }
    }
}
