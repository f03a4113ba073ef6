//! Which cells are numbers, booleans or null. A number keeps its digits.

use crate::Decimal;
use crate::record::shown;

/// What else may stand between thousands.
const GROUP_MARKS: [char; 4] = [' ', '\u{a0}', '\u{202f}', '\''];

#[derive(Clone, Copy, Debug)]
pub(super) struct Types {
    pub(super) decimal: Option<Decimal>,
    /// Semicolons are the delimiter where the comma is the decimal mark.
    pub(super) has_semicolons: bool,
}

impl Types {
    /// Appends the cell as JSON, unless it stays a string.
    pub(super) fn append(self, cell: &[u8], out: &mut Vec<u8>) -> Result<bool, String> {
        let word =
            [&b"true"[..], b"false"].into_iter().find(|word| cell.eq_ignore_ascii_case(word));
        if let Some(word) = word.or(cell.is_empty().then_some(b"null")) {
            out.extend_from_slice(word);
            return Ok(true);
        }
        let (b'-' | b'0'..=b'9', Ok(cell)) = (cell[0], str::from_utf8(cell)) else {
            return Ok(false);
        };
        let start = out.len();
        if self.decimal.is_none() && self.is_ambiguous(cell) {
            return Err(format!(
                "{} depends on the decimal mark; give --decimal point or --decimal comma, or name the column in --text-fields",
                shown(cell)
            ));
        }
        let is_number = number(cell, self.decimal, out).is_some();
        if !is_number {
            out.truncate(start);
        }
        Ok(is_number)
    }

    fn is_ambiguous(self, cell: &str) -> bool {
        let reads_with = |decimal| number(cell, Some(decimal), &mut Vec::new()).is_some();
        if cell.contains(',') {
            return reads_with(Decimal::Point) || reads_with(Decimal::Comma);
        }
        self.has_semicolons
            && cell.contains('.')
            && reads_with(Decimal::Point)
            && reads_with(Decimal::Comma)
    }
}

/// Thousands may be grouped only where the decimal mark is known.
fn number(cell: &str, decimal: Option<Decimal>, out: &mut Vec<u8>) -> Option<()> {
    let are_digits =
        |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let (mark, other) = if decimal == Some(Decimal::Comma) { (',', '.') } else { ('.', ',') };
    let unsigned = cell.strip_prefix('-').unwrap_or(cell);
    let (mantissa, exponent) =
        unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) =
        mantissa.split_once(mark).map_or((mantissa, None), |(whole, it)| (whole, Some(it)));
    let is_exponent = |power: &str| are_digits(power.strip_prefix(['+', '-']).unwrap_or(power));
    let has_leading_zero = whole.starts_with('0') && whole.len() > 1;
    if has_leading_zero
        || !fraction.is_none_or(are_digits)
        || !exponent.get(1..).is_none_or(is_exponent)
    {
        return None;
    }
    out.extend_from_slice(&cell.as_bytes()[..cell.len() - unsigned.len()]);
    let groups = whole.split(|it| decimal.is_some() && (it == other || GROUP_MARKS.contains(&it)));
    for (index, group) in groups.enumerate() {
        let fits = if index == 0 {
            group.len() <= 3 || group.len() == whole.len()
        } else {
            group.len() == 3
        };
        (fits && are_digits(group)).then(|| out.extend_from_slice(group.as_bytes()))?;
    }
    if let Some(fraction) = fraction {
        out.push(b'.');
        out.extend_from_slice(fraction.as_bytes());
    }
    out.extend_from_slice(exponent.as_bytes());
    Some(())
}
