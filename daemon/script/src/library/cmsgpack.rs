//! `cmsgpack`, as lua-cmsgpack 0.4.0 behaves: MessagePack without its binary and extension types.

use super::{Functions, add_texts, arguments, push_library};
use crate::MAX_DEPTH;
use crate::lua::{Buffer, Error, Frame, Result, Type};
use crate::reply::to_integer;

/// A table that lies deeper is packed as nil, which also ends a circle.
const MAX_PACKED_DEPTH: usize = 16;

const FUNCTIONS: Functions = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, 0, 0)),
    ("unpack_one", |lua| unpack(lua, 1, arguments::integer_or(lua, 2, 0)? as i32)),
    ("unpack_limit", |lua| {
        unpack(lua, arguments::integer(lua, 2)? as i32, arguments::integer_or(lua, 3, 0)? as i32)
    }),
];

pub fn push(lua: &mut Frame<'_>) -> Result<i32> {
    push_library(lua, FUNCTIONS)?;
    add_texts(lua, &[("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")]).map(|()| 1)
}

fn pack(lua: &mut Frame<'_>) -> Result<i32> {
    if lua.top() == 0 {
        return Err(Error::argument(0, "MessagePack pack needs input."));
    }
    let mut out = lua.buffer();
    (1..=lua.top()).try_for_each(|at| pack_value(lua, at, 0, &mut out))?;
    lua.push_string(out.into_bytes()).map(|()| 1)
}

fn pack_value(lua: &mut Frame<'_>, at: i32, depth: usize, out: &mut Buffer<'_>) -> Result<()> {
    lua.spend(1)?;
    match lua.type_of(at) {
        Type::Boolean => out.add(&[0xc2 + u8::from(lua.is_true(at))]),
        Type::Number => pack_number(lua.number(at).unwrap_or(0.0), out),
        Type::String => {
            let text = lua.string(at).unwrap_or_default();
            match text.len() as u64 {
                len @ ..32 => out.add(&[0xa0 | len as u8]),
                len @ ..0x100 => marked(0xd9, len, 1, out),
                len => wide_len(0xda, len, out),
            }?;
            out.add(text)
        }
        Type::Table if depth < MAX_PACKED_DEPTH => pack_table(lua, at, depth + 1, out),
        _ => out.add(&[0xc0]),
    }
}

fn pack_number(number: f64, out: &mut Buffer<'_>) -> Result<()> {
    let integer = to_integer(number);
    let (marker, len) = match integer {
        _ if integer as f64 != number && f64::from(number as f32) == number => {
            return marked(0xca, (number as f32).to_bits().into(), 4, out);
        }
        _ if integer as f64 != number => return marked(0xcb, number.to_bits(), 8, out),
        -32..0x80 => return out.add(&[integer as u8]),
        0x80..0x100 => (0xcc, 1),
        0x100..0x1_0000 => (0xcd, 2),
        0x1_0000..0x1_0000_0000 => (0xce, 4),
        0x1_0000_0000.. => (0xcf, 8),
        -0x80..-32 => (0xd0, 1),
        -0x8000..-0x80 => (0xd1, 2),
        -0x8000_0000..-0x8000 => (0xd2, 4),
        _ => (0xd3, 8),
    };
    marked(marker, integer as u64, len, out)
}

/// It is an array if its keys are 1 and up without a gap.
fn pack_table(lua: &mut Frame<'_>, table: i32, depth: usize, out: &mut Buffer<'_>) -> Result<()> {
    let (mut count, mut highest) = (0u32, 0f64);
    lua.for_each(table, |lua, key| {
        let index = lua.number(key).filter(|_| lua.type_of(key) == Type::Number);
        let index = index.filter(|it| *it >= 1.0 && it.fract() == 0.0);
        (count, highest) = (count + 1, highest.max(index.unwrap_or(f64::INFINITY)));
        Ok(true)
    })?;
    let is_array = highest == f64::from(count);
    let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
    if count < 16 { out.add(&[short | count as u8]) } else { wide_len(long, count.into(), out) }?;
    if !is_array {
        return lua.for_each(table, |lua, key| {
            (key..key + 2).try_for_each(|at| pack_value(lua, at, depth, out)).map(|()| true)
        });
    }
    (1..=count as i32).try_for_each(|index| {
        lua.push_item(table, index)?;
        pack_value(lua, lua.top(), depth, out).map(|()| lua.pop(1))
    })
}

/// A length of two bytes, or of four after the next marker.
fn wide_len(marker: u8, len: u64, out: &mut Buffer<'_>) -> Result<()> {
    if len < 0x1_0000 { marked(marker, len, 2, out) } else { marked(marker + 1, len, 4, out) }
}

fn marked(marker: u8, bits: u64, len: usize, out: &mut Buffer<'_>) -> Result<()> {
    out.add(&[marker])?;
    out.add(&bits.to_be_bytes()[8 - len..])
}

/// With a limit or an offset, the first result is the next offset, or -1 at the end.
fn unpack(lua: &mut Frame<'_>, limit: i32, offset: i32) -> Result<i32> {
    let bytes = arguments::string(lua, 1)?;
    let (len, takes_all) = (bytes.len(), limit == 0 && offset == 0);
    if limit < 0 || offset < 0 {
        return Err(Error::new(format!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let mut rest = bytes.get(offset as usize..).ok_or_else(|| {
        Error::new(format!("Start offset {offset} greater than input length {len}."))
    })?;
    let (top, mut count) = (lua.top(), 0);
    while !rest.is_empty() && (takes_all || count < limit) {
        unpack_value(lua, &mut rest, 0)?;
        count += 1;
    }
    if takes_all {
        return Ok(count);
    }
    lua.push_number(if rest.is_empty() { -1.0 } else { (len - rest.len()) as f64 })?;
    lua.insert(top + 1);
    Ok(count + 1)
}

fn unpack_value(lua: &mut Frame<'_>, rest: &mut &[u8], depth: usize) -> Result<()> {
    lua.spend(1)?;
    if depth > MAX_DEPTH {
        return Err(Error::new("MessagePack input is nested more than 1,000 deep."));
    }
    let marker = take(rest, 1)?[0];
    let mut unsigned = |len: u8| {
        take(rest, len.into()).map(|it| it.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)))
    };
    let len = match marker {
        ..0x80 | 0xe0.. => return lua.push_number((marker as i8).into()),
        0xc0 => return lua.push_nil(),
        0xc2 | 0xc3 => return lua.push_boolean(marker == 0xc3),
        0xca => return lua.push_number(f32::from_bits(unsigned(4)? as u32).into()),
        0xcb => return lua.push_number(f64::from_bits(unsigned(8)?)),
        // As in Redis, the largest numbers come out negative.
        0xcc..=0xcf => return lua.push_number(unsigned(1 << (marker - 0xcc))? as i64 as f64),
        0xd0..=0xd3 => {
            let len = 1 << (marker - 0xd0);
            let unused = 64 - 8 * len;
            return lua.push_number((((unsigned(len)? << unused) as i64) >> unused) as f64);
        }
        0x80..0xa0 => u64::from(marker & 0x0f),
        0xa0..0xc0 => u64::from(marker & 0x1f),
        0xd9 => unsigned(1)?,
        0xda | 0xdc | 0xde => unsigned(2)?,
        0xdb | 0xdd | 0xdf => unsigned(4)?,
        _ => return Err(Error::new("Bad data format in input.")),
    };
    if matches!(marker, 0xa0..0xc0 | 0xd9..=0xdb) {
        return lua.push_string(take(rest, len as usize)?);
    }
    lua.push_table(0)?;
    (1..=len).try_for_each(|index| {
        unpack_value(lua, rest, depth + 1)?;
        if matches!(marker, 0x90..0xa0 | 0xdc | 0xdd) {
            return lua.set_item(-2, index as i32);
        }
        unpack_value(lua, rest, depth + 1)?;
        lua.set(-3)
    })
}

fn take<'b>(rest: &mut &'b [u8], len: usize) -> Result<&'b [u8]> {
    rest.split_off(..len).ok_or_else(|| Error::new("Missing bytes in input."))
}
