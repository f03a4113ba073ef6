//! `bit`: operations on numbers as signed 32-bit integers, as in LuaBitOp.

use super::{Functions, arguments};
use crate::lua::{Frame, Result};

pub const FUNCTIONS: Functions = &[
    ("tobit", |lua| give(lua, bits(lua, 1)?)),
    ("bnot", |lua| give(lua, !bits(lua, 1)?)),
    ("bswap", |lua| give(lua, bits(lua, 1)?.swap_bytes())),
    ("band", |lua| fold(lua, |a, b| a & b)),
    ("bor", |lua| fold(lua, |a, b| a | b)),
    ("bxor", |lua| fold(lua, |a, b| a ^ b)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", tohex),
];

/// Adding this rounds a number to an integer, and leaves that in the low bits of the sum.
const ROUNDER: f64 = (3u64 << 51) as f64;

fn bits(lua: &Frame<'_>, at: i32) -> Result<u32> {
    Ok((arguments::number(lua, at)? + ROUNDER).to_bits() as u32)
}

fn give(lua: &mut Frame<'_>, bits: u32) -> Result<i32> {
    lua.push_number((bits as i32).into()).map(|()| 1)
}

fn fold(lua: &mut Frame<'_>, combine: fn(u32, u32) -> u32) -> Result<i32> {
    let mut rest = (2..=lua.top()).rev();
    let result =
        rest.try_fold(bits(lua, 1)?, |all, at| bits(lua, at).map(|it| combine(all, it)))?;
    give(lua, result)
}

fn shift(lua: &mut Frame<'_>, shift: fn(u32, u32) -> u32) -> Result<i32> {
    give(lua, shift(bits(lua, 1)?, bits(lua, 2)?))
}

/// A negative number of digits asks for upper case.
fn tohex(lua: &mut Frame<'_>) -> Result<i32> {
    let value = bits(lua, 1)?;
    let digits = if lua.top() < 2 { 8 } else { bits(lua, 2)? as i32 };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    lua.push_string(&text[8 - digits.unsigned_abs().min(8) as usize..]).map(|()| 1)
}
