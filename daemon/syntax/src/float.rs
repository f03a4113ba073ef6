//! The numbers of INCRBYFLOAT. Redis adds them with 64 bits of precision and prints 17 decimals,
//! which makes 0.1 + 0.2 come out as 0.3. An `f64` cannot give the same digits.

use std::fmt;

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float as _, FloatConvert, Round, Status};

/// Room for the longest number that is ever printed.
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
/// What the stored exponent exceeds the power of two of the mantissa's lowest bit by.
const EXPONENT_BIAS: i32 = 16_383 + 63;

/// A number in the x87's extended precision. It may be infinite.
#[derive(Clone, Copy, Debug)]
pub struct Float(X87DoubleExtended);

impl Float {
    /// Zero.
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// A decimal or hexadecimal number, or an infinity. One that is out of range is refused.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        let mut text = text.to_ascii_lowercase();
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if matches!(unsigned, "inf" | "infinity") {
            let infinity = X87DoubleExtended::INFINITY;
            return Some(Self(if text.starts_with('-') { -infinity } else { infinity }));
        }
        let (unsigned, radix, marker) =
            unsigned.strip_prefix("0x").map_or((unsigned, 10, 'e'), |hex| (hex, 16, 'p'));
        let (mantissa, exponent) = unsigned.split_once(marker).unwrap_or((unsigned, "0"));
        let all_digits = |text: &str, radix| {
            !text.is_empty() && text.chars().all(|letter| letter.is_digit(radix))
        };
        if !all_digits(&mantissa.replacen('.', "", 1), radix)
            || !all_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)
        {
            return None;
        }
        if radix == 16 && !text.contains(marker) {
            text.push_str("p0");
        }
        let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    /// Whether it is not an infinity.
    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The nearest `f64`.
    pub fn to_f64(self) -> f64 {
        let double: Double = self.0.convert(&mut false).value;
        f64::from_bits(double.to_bits() as u64)
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }
}

/// For finite numbers: no exponent, at most 17 decimals, and no zeros after the last of them.
impl fmt::Display for Float {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff) - EXPONENT_BIAS);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent >= 0 {
            return write!(formatter, "{sign}{}", doubled(mantissa, exponent.unsigned_abs()));
        }
        let unit = 10u128.pow(DECIMALS as u32);
        let scaled = halved(u128::from(mantissa) * unit, exponent.unsigned_abs());
        let text = format!("{}.{:0DECIMALS$}", scaled / unit, scaled % unit);
        let sign = if scaled == 0 { "" } else { sign };
        write!(formatter, "{sign}{}", text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// Rounds to the nearest, and a tie to the even one. `number` is below 2^121.
fn halved(number: u128, times: u32) -> u128 {
    let times = times.min(127);
    let (whole, rest, half) = (number >> times, number & ((1 << times) - 1), 1 << (times - 1));
    whole + u128::from(rest > half || rest == half && whole % 2 == 1)
}

/// The decimal digits of `number` doubled so many times.
fn doubled(number: u64, mut times: u32) -> String {
    const LIMB: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(number) % LIMB, u128::from(number) / LIMB];
    while times > 0 {
        let (step, mut carry) = (times.min(56), 0);
        for limb in &mut limbs {
            let product = (*limb << step) + carry;
            (*limb, carry) = (product % LIMB, product / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        times -= step;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    digits.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let [left, right] = [left, right].map(|text| Float::parse(text.as_bytes()));
        Some(left?.checked_add(right?)?.to_string())
    }

    #[test]
    fn sums_have_the_digits_that_redis_gives() {
        for (left, right, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0E2", "5200"),
            ("1", "-1", "0"),
            ("0", "-1e-30", "0"),
            (".5", "-2.", "-1.5"),
            ("0x10", "0x1p-1", "16.5"),
            ("1e20", "0", "100000000000000000000"),
            ("0x1p100", "0", "1267650600228229401496703205376"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
        assert_eq!(sum("1e4932", "0").unwrap().len(), 4933);
    }

    #[test]
    fn what_is_no_finite_number_gives_no_sum() {
        for text in ["", " 1", "1 ", ".", "1e", "e1", "1.2.3", "nan", "0x", "1e5000", "1e-5000"] {
            assert!(Float::parse(text.as_bytes()).is_none(), "{text:?}");
        }
        assert_eq!([sum("inf", "1"), sum("1e4932", "1e4932")], [None, None]);
    }
}
