//! Compares numbers as they are written: exactly, and in time linear in their digits.

use std::cmp::Ordering;

/// A difference of exponents beyond this outweighs any number of digits.
const FAR_APART: i64 = 1 << 48;

/// Both must be JSON numbers, though leading zeros do no harm.
pub(crate) fn compare(left: &[u8], right: &[u8]) -> Ordering {
    if is_whole(left) && is_whole(right) {
        return left.len().cmp(&right.len()).then_with(|| left.iter().cmp(right));
    }
    let (left, right) = (Decimal::new(left), Decimal::new(right));
    if left.sign != right.sign || left.sign == 0 {
        return left.sign.cmp(&right.sign);
    }
    let scale = exponent_difference(&left, &right) + left.point - right.point;
    let magnitude = scale.cmp(&0).then_with(|| left.digits().cmp(right.digits()));
    if left.sign < 0 { magnitude.reverse() } else { magnitude }
}

fn is_whole(text: &[u8]) -> bool {
    matches!(text, [b'1'..=b'9', ..] | [b'0']) && text.iter().all(u8::is_ascii_digit)
}

/// `sign × 0.digits × 10^(point + exponent_sign × exponent)`
struct Decimal<'a> {
    sign: i64,
    /// From the first digit that is not zero to the last, perhaps with a point among them.
    significant: &'a [u8],
    point: i64,
    exponent_sign: i64,
    exponent: &'a [u8],
}

impl<'a> Decimal<'a> {
    fn new(text: &'a [u8]) -> Self {
        let (sign, text) = signed(text);
        let end = text.iter().position(|byte| matches!(byte, b'e' | b'E')).unwrap_or(text.len());
        let (exponent_sign, exponent) = signed(text.get(end + 1..).unwrap_or_default());
        let mantissa = &text[..end];
        let counts = |byte: &u8| matches!(byte, b'1'..=b'9');
        let (Some(first), Some(last)) =
            (mantissa.iter().position(counts), mantissa.iter().rposition(counts))
        else {
            return Self { sign: 0, significant: &[], point: 0, exponent_sign, exponent };
        };
        let dot = mantissa.iter().position(|&byte| byte == b'.').unwrap_or(end);
        let point = dot as i64 - first as i64 + i64::from(first > dot);
        Self { sign, significant: &mantissa[first..=last], point, exponent_sign, exponent }
    }

    fn digits(&self) -> impl Iterator<Item = &u8> {
        self.significant.iter().filter(|&&byte| byte != b'.')
    }

    /// The exponent's signed digit for `10^place`.
    fn exponent_digit(&self, place: usize) -> i64 {
        let digit = self.exponent.iter().nth_back(place).map_or(0, |digit| digit & 0xF);
        self.exponent_sign * i64::from(digit)
    }
}

fn signed(text: &[u8]) -> (i64, &[u8]) {
    match text {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] | rest => (1, rest),
    }
}

/// Exact up to `FAR_APART`. Once it is that large, no later digit can bring it back.
fn exponent_difference(left: &Decimal, right: &Decimal) -> i64 {
    (0..left.exponent.len().max(right.exponent.len())).rev().fold(0, |difference, place| {
        (difference * 10 + left.exponent_digit(place) - right.exponent_digit(place))
            .clamp(-FAR_APART, FAR_APART)
    })
}
