//! Reads a function's arguments, with the errors that Lua's own functions give.

use crate::lua::{Error, Frame, Result, Type};
use crate::reply::to_integer;

pub fn is_absent(lua: &Frame<'_>, at: i32) -> bool {
    matches!(lua.type_of(at), Type::None | Type::Nil)
}

pub fn expected(lua: &Frame<'_>, at: i32, wanted: Type) -> Error {
    Error::argument(at, format!("{} expected, got {}", wanted.name(), lua.type_of(at).name()))
}

pub fn any(lua: &Frame<'_>, at: i32) -> Result<()> {
    if at <= lua.top() { Ok(()) } else { Err(Error::argument(at, "value expected")) }
}

pub fn table(lua: &Frame<'_>, at: i32) -> Result<()> {
    if lua.type_of(at) == Type::Table { Ok(()) } else { Err(expected(lua, at, Type::Table)) }
}

pub fn string<'a>(lua: &mut Frame<'a>, at: i32) -> Result<&'a [u8]> {
    lua.lend(at).ok_or_else(|| expected(lua, at, Type::String))
}

pub fn number(lua: &Frame<'_>, at: i32) -> Result<f64> {
    lua.number(at).ok_or_else(|| expected(lua, at, Type::Number))
}

pub fn integer(lua: &Frame<'_>, at: i32) -> Result<i64> {
    number(lua, at).map(to_integer)
}

pub fn integer_or(lua: &Frame<'_>, at: i32, default: i64) -> Result<i64> {
    if is_absent(lua, at) { Ok(default) } else { integer(lua, at) }
}

/// One of these names.
pub fn option(lua: &mut Frame<'_>, at: i32, names: &[&'static str]) -> Result<&'static str> {
    let given = string(lua, at)?;
    names.iter().copied().find(|name| name.as_bytes() == given).ok_or_else(|| {
        let quoted = String::from_utf8_lossy(&given[..given.len().min(128)]);
        Error::argument(at, format!("invalid option '{quoted}'"))
    })
}
