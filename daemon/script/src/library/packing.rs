//! `struct`: values to and from the bytes of C structures, by a format such as `>I2c0`.

use super::{Functions, arguments};
use crate::lua::{Error, Frame, Result};
use crate::reply::{before_zero, to_integer};

pub const FUNCTIONS: Functions = &[("pack", pack), ("unpack", unpack), ("size", size)];

const MAX_INTEGER_BYTES: usize = 32;
/// What `!` without a number aligns to.
const NATIVE_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of zero, the whole string is packed, and the number before it is the size to unpack.
    Chars,
    ZeroEnded,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The bytes that come before it to align it.
    gap: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
    /// Whether letters and digits that mean nothing are passed over, as Redis's `struct.size` does.
    is_lax: bool,
}

impl<'a> Format<'a> {
    fn of(lua: &mut Frame<'a>) -> Result<Self> {
        let rest = before_zero(arguments::string(lua, 1)?);
        Ok(Self { rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1, is_lax: false })
    }

    /// The field that comes after so many bytes.
    fn next(&mut self, lua: &Frame<'_>, offset: usize) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            lua.spend(1)?;
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INTEGER_BYTES => (integer, size),
                    size => {
                        return Err(Error::new(format!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
                        )));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.number_or(1)?),
                b's' => (Kind::ZeroEnded, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let mask = if kind == Kind::Chars { 0 } else { size.clamp(1, self.alignment) - 1 };
            return Ok(Some(Field { kind, size, gap: (mask + 1 - (offset & mask)) & mask }));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            _ if self.is_lax && option.is_ascii_alphanumeric() => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => self.alignment = self.number_or(NATIVE_ALIGNMENT)?,
            _ => {
                let option = char::from(option);
                return Err(Error::argument(1, format!("invalid format option '{option}'")));
            }
        }
        if !self.alignment.is_power_of_two() {
            return Err(Error::new(format!("alignment {} is not a power of 2", self.alignment)));
        }
        Ok(())
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|it| it.is_ascii_digit()).count());
        self.rest = rest;
        let add = |all: i32, digit: &u8| all.checked_mul(10)?.checked_add((digit - b'0').into());
        let number =
            digits.iter().try_fold(0, add).ok_or_else(|| Error::new("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { number as usize })
    }
}

/// As C converts it on x86-64.
fn to_unsigned(number: f64) -> u64 {
    match number {
        _ if number >= u64::MAX as f64 => 0,
        0.0.. => number as u64,
        _ => to_integer(number) as u64,
    }
}

fn pack(lua: &mut Frame<'_>) -> Result<i32> {
    let (mut format, mut out, mut at) = (Format::of(lua)?, lua.buffer(), 1);
    // The original has this nil after the arguments, and its errors show it.
    lua.push_nil()?;
    while let Some(Field { kind, size, gap }) = format.next(lua, out.len())? {
        out.add(&[0; MAX_INTEGER_BYTES][..gap])?;
        at += i32::from(kind != Kind::Padding);
        let bits = match kind {
            Kind::Padding => 0,
            Kind::Signed | Kind::Unsigned => to_unsigned(arguments::number(lua, at)?),
            Kind::Float if size == 4 => (arguments::number(lua, at)? as f32).to_bits().into(),
            Kind::Float => arguments::number(lua, at)?.to_bits(),
            Kind::Chars | Kind::ZeroEnded => {
                let text = arguments::string(lua, at)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                out.add(text.ok_or_else(|| Error::argument(at + 1, "string too short"))?)?;
                out.add(if kind == Kind::ZeroEnded { b"\0" } else { b"" })?;
                continue;
            }
        };
        let mut bytes = [0; MAX_INTEGER_BYTES];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if format.is_big_endian {
            bytes[..size].reverse();
        }
        out.add(&bytes[..size])?;
    }
    lua.push_string(out.into_bytes()).map(|()| 1)
}

/// The last result is the position after the fields.
fn unpack(lua: &mut Frame<'_>) -> Result<i32> {
    let (mut format, data) = (Format::of(lua)?, arguments::string(lua, 2)?);
    let offset = (arguments::integer_or(lua, 3, 1)? as usize).checked_sub(1);
    let mut offset = offset.ok_or_else(|| Error::argument(3, "offset must be 1 or greater"))?;
    let (top, too_short) = (lua.top(), || Error::argument(2, "data string too short"));
    if offset > data.len() && !format.rest.is_empty() {
        return Err(too_short());
    }
    while let Some(Field { kind, mut size, gap }) = format.next(lua, offset)? {
        offset = offset.saturating_add(gap);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if kind == Kind::ZeroEnded {
            let end = memchr::memchr(0, rest);
            size = end.ok_or_else(|| Error::new("unfinished string in data"))? + 1;
        } else if kind == Kind::Chars && size == 0 {
            let len = lua.number(-1).filter(|_| lua.top() > top);
            let len = len.ok_or_else(|| Error::new("format 'c0' needs a previous size"))?;
            size = to_unsigned(len) as usize;
            lua.pop(1);
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        let append = |all: u64, byte: &u8| all << 8 | u64::from(*byte);
        let bits = || match format.is_big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rev().fold(0, append),
        };
        match kind {
            Kind::Padding => Ok(()),
            Kind::Chars => lua.push_string(bytes),
            Kind::ZeroEnded => lua.push_string(&bytes[..size - 1]),
            Kind::Float if size == 4 => lua.push_number(f32::from_bits(bits() as u32).into()),
            Kind::Float => lua.push_number(f64::from_bits(bits())),
            Kind::Unsigned => lua.push_number(bits() as f64),
            Kind::Signed => {
                let unused = 64 - 8 * size.clamp(1, 8);
                lua.push_number((((bits() << unused) as i64) >> unused) as f64)
            }
        }?;
        offset += size;
    }
    lua.push_number(offset as f64 + 1.0)?;
    Ok(lua.top() - top)
}

fn size(lua: &mut Frame<'_>) -> Result<i32> {
    let (mut format, mut len) = (Format { is_lax: true, ..Format::of(lua)? }, 0);
    while let Some(Field { kind, size, gap }) = format.next(lua, len)? {
        match (kind, size) {
            (Kind::ZeroEnded, _) => return Err(Error::argument(1, "option 's' has no fixed size")),
            (Kind::Chars, 0) => return Err(Error::argument(1, "option 'c0' has no fixed size")),
            _ => len += gap + size,
        }
    }
    lua.push_number(len as f64).map(|()| 1)
}
