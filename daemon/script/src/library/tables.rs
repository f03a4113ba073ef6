//! `table.insert` and `table.remove`. A table with a few keys can have a length of billions, so they count
//! their steps.

use super::base::require_writable;
use super::{Functions, arguments};
use crate::lua::{Error, Frame, Result};

pub const FUNCTIONS: Functions = &[("insert", insert), ("remove", remove)];

fn writable_len(lua: &mut Frame<'_>) -> Result<i32> {
    arguments::table(lua, 1)?;
    require_writable(lua)?;
    Ok(lua.len(1).min(i32::MAX as usize - 1) as i32)
}

fn copy_item(lua: &mut Frame<'_>, from: i32, to: i32) -> Result<()> {
    lua.spend(1).and(lua.check_room(0))?;
    lua.push_item(1, from)?;
    lua.set_item(1, to)
}

fn insert(lua: &mut Frame<'_>) -> Result<i32> {
    let end = writable_len(lua)? + 1;
    let at = match lua.top() {
        2 => end,
        3 => arguments::integer(lua, 2)? as i32,
        _ => return Err(Error::new("wrong number of arguments to 'insert'")),
    };
    (at..end).rev().try_for_each(|from| copy_item(lua, from, from + 1))?;
    lua.set_item(1, at).map(|()| 0)
}

fn remove(lua: &mut Frame<'_>) -> Result<i32> {
    let len = writable_len(lua)?;
    let at = arguments::integer_or(lua, 2, len.into())? as i32;
    if !(1..=len).contains(&at) {
        return Ok(0);
    }
    lua.push_item(1, at)?;
    (at..len).try_for_each(|to| copy_item(lua, to + 1, to))?;
    lua.push_nil()?;
    lua.set_item(1, len).map(|()| 1)
}
