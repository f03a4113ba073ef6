//! BITFIELD: integers of any width, at any bit of a string.

use super::bits::{bit, offset, read, set_bit};
use crate::command::prelude::*;
use crate::command::strings::padded;

const BAD_TYPE: &str =
    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.";

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    bits: usize,
    offset: usize,
}

/// What becomes of a number that its field cannot hold.
#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
struct Write {
    number: i64,
    increments: bool,
    overflow: Overflow,
}

/// One GET, SET or INCRBY.
type Step = (Field, Option<Write>);

impl Field {
    fn parse(keys: &Transaction<'_>, kind: &[u8], place: &[u8]) -> Result<Self, Failure> {
        let width = kind.split_first().map(|(sign, it)| (sign, localcached_syntax::integer(it)));
        let (is_signed, bits) = match width {
            Some((b'i', Some(bits @ 1..=64))) => (true, bits as usize),
            Some((b'u', Some(bits @ 1..=63))) => (false, bits as usize),
            _ => return Err(Failure::new(BAD_TYPE)),
        };
        let (place, unit) = place.strip_prefix(b"#").map_or((place, 1), |index| (index, bits));
        Ok(Self { is_signed, bits, offset: offset(keys, place, unit)? })
    }

    fn end(self) -> usize {
        self.offset + self.bits
    }

    fn min(self) -> i128 {
        if self.is_signed { -(1 << (self.bits - 1)) } else { 0 }
    }

    fn wrap(self, number: i128) -> i128 {
        (number - self.min()).rem_euclid(1 << self.bits) + self.min()
    }

    fn get(self, value: &[u8]) -> i128 {
        let bits = self.offset..self.end();
        self.wrap(bits.fold(0, |number, at| number << 1 | i128::from(bit(value, at))))
    }

    /// Gives the old number for SET and the new one for INCRBY, or `None` if the write fails.
    fn write(self, value: &mut [u8], write: Write) -> Option<i128> {
        let old = self.get(value);
        let wanted = match write {
            Write { increments: true, number, .. } => old + i128::from(number),
            Write { number, .. } if self.is_signed => number.into(),
            // As in Redis, a negative number is too large for an unsigned field.
            Write { number, .. } => (number as u64).into(),
        };
        let new = match write.overflow {
            Overflow::Wrap => self.wrap(wanted),
            Overflow::Saturate => wanted.clamp(self.min(), self.min() + (1 << self.bits) - 1),
            Overflow::Fail => Some(wanted).filter(|&it| it == self.wrap(it))?,
        };
        for (shift, at) in (self.offset..self.end()).rev().enumerate() {
            set_bit(value, at, new >> shift & 1 == 1);
        }
        Some(if write.increments { new } else { old })
    }
}

fn parse(keys: &Transaction<'_>, mut words: Args<'_>) -> Result<Vec<Step>, Failure> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(word) = words.next() {
        let used = match (&*Word::of(word), words.len()) {
            (b"get", 2..) => {
                steps.push((Field::parse(keys, words.at(0), words.at(1))?, None));
                2
            }
            (name @ (b"set" | b"incrby"), 3..) => {
                let field = Field::parse(keys, words.at(0), words.at(1))?;
                let (number, increments) = (integer(words.at(2))?, name == b"incrby");
                steps.push((field, Some(Write { number, increments, overflow })));
                3
            }
            (b"overflow", 1..) => {
                overflow = match &*Word::of(words.at(0)) {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Failure::new("Invalid OVERFLOW type specified")),
                };
                1
            }
            _ => return Err(Failure::SYNTAX),
        };
        words = words.from(used);
    }
    Ok(steps)
}

/// An upstream's reply does not tell whether anything was written, so the words must.
pub(super) fn used<'a>(key: KeyUse<'a>, args: Args<'a>, _: usize) -> KeyUse<'a> {
    let writes = args.from(2).any(|word| matches!(&*Word::of(word), b"set" | b"incrby"));
    if writes { key } else { key.effect(Effect::Read) }
}

pub(super) fn bitfield_ro(
    keys: &mut Transaction<'_>,
    args: Args<'_>,
    out: &mut Out<'_>,
) -> Replied {
    let steps = parse(keys, args.from(2))?;
    if steps.iter().any(|(_, write)| write.is_some()) {
        return Err(Failure::new("BITFIELD_RO only supports the GET subcommand"));
    }
    get_all(read(keys, args.at(1))?, &steps, out)
}

/// The string grows to hold every field that is to be written, even if the write fails.
pub(super) fn bitfield(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let (key, steps) = (args.at(1), parse(keys, args.from(2))?);
    let Some(end) = steps.iter().filter_map(|(field, write)| write.map(|_| field.end())).max()
    else {
        return get_all(read(keys, key)?, &steps, out);
    };
    let old = keys.peek_bytes(key)?.map_or(&[][..], |entry| entry.value);
    let mut value = padded(keys, key, old, end.div_ceil(8))?;
    let mut has_changed = value.len() > old.len();
    out.array(steps.len());
    for (field, write) in steps {
        let before = field.get(&value);
        match write.map_or(Some(before), |write| field.write(&mut value, write)) {
            Some(number) => out.integer(number),
            None => out.null(),
        }?;
        has_changed |= field.get(&value) != before;
    }
    if has_changed {
        keys.put(key, &value, Format::Raw, Expiry::Keep)?;
    }
    Ok(())
}

fn get_all(value: Option<&[u8]>, steps: &[Step], out: &mut Out<'_>) -> Replied {
    out.array(steps.len());
    steps.iter().try_for_each(|(field, _)| out.integer(field.get(value.unwrap_or_default())))
}
