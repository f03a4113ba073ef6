//! The global functions that must know of proxies, of stops or of the limits.

use super::{Functions, add, arguments, slot};
use crate::lua::{CAPTURED, Error, Frame, REGISTRY, Result, Type};

const READ_ONLY: &str = "Attempt to modify a readonly table";
/// Lua's limit on the values of one call.
const MAX_RESULTS: i64 = 8000;

const FUNCTIONS: Functions =
    &[("pcall", pcall), ("xpcall", xpcall), ("collectgarbage", collectgarbage)];

/// Each runs before Lua's own function of that name.
const GUARDS: Functions = &[
    ("next", see_through),
    ("rawget", see_through),
    ("rawset", |lua| require_writable(lua).map(|()| 0)),
    ("setmetatable", |lua| require_writable(lua).map(|()| 0)),
    ("unpack", limit_unpack),
];

/// Each coroutine counts its instructions from zero, so a tree of short ones would never reach the hook.
const COROUTINE_GUARDS: Functions = &[
    ("create", |lua| lua.check_often().map(|()| 0)),
    ("wrap", |lua| lua.check_often().map(|()| 0)),
];

pub fn open(lua: &mut Frame<'_>, globals: i32) -> Result<()> {
    lua.push_copy(globals)?;
    add(lua, FUNCTIONS)?;
    guard(lua, GUARDS)?;
    lua.push_field(globals, "coroutine")?;
    guard(lua, COROUTINE_GUARDS)?;
    lua.pop(2);
    lua.push_field(globals, "next")?;
    lua.push_closure(pairs)?;
    lua.set_field(globals, "pairs")
}

fn guard(lua: &mut Frame<'_>, guards: Functions) -> Result<()> {
    let table = lua.top();
    guards.iter().try_for_each(|&(name, guard)| {
        lua.push_field(table, name)?;
        lua.push_guarded(guard)?;
        lua.set_field(table, name)
    })
}

/// The `__newindex` of every proxy.
pub fn refuse_change(_: &mut Frame<'_>) -> Result<i32> {
    Err(Error::new(READ_ONLY))
}

/// The `__index` of the globals.
pub fn refuse_global(lua: &mut Frame<'_>) -> Result<i32> {
    let name = lua.lend(2).ok_or_else(|| {
        Error::new("Second argument to luaProtectedTableError must be a string or number")
    })?;
    let name = String::from_utf8_lossy(&name[..name.len().min(256)]);
    Err(Error::new(format!("Script attempted to access nonexistent global variable '{name}'")))
}

/// For a function that changes its first argument without its metamethods.
pub fn require_writable(lua: &mut Frame<'_>) -> Result<()> {
    if push_hidden(lua)? { Err(Error::Bare(READ_ONLY)) } else { Ok(()) }
}

/// If the first argument is a proxy, pushes the table behind it.
fn push_hidden(lua: &mut Frame<'_>) -> Result<bool> {
    if lua.type_of(1) != Type::Table || !lua.has_metatable(1)? {
        return Ok(false);
    }
    let top = lua.top();
    lua.push_item(REGISTRY, slot::PROXIES)?;
    lua.push_copy(1)?;
    let is_proxy = lua.get(top + 1) == Type::Table;
    lua.replace(top + 1);
    lua.pop((!is_proxy).into());
    Ok(is_proxy)
}

fn see_through(lua: &mut Frame<'_>) -> Result<i32> {
    if push_hidden(lua)? {
        lua.replace(1);
    }
    Ok(0)
}

fn pairs(lua: &mut Frame<'_>) -> Result<i32> {
    arguments::table(lua, 1)?;
    lua.push_copy(CAPTURED)?;
    lua.push_copy(1)?;
    lua.push_nil().map(|()| 3)
}

/// Lua's own check overflows for the widest ranges.
fn limit_unpack(lua: &mut Frame<'_>) -> Result<i32> {
    arguments::table(lua, 1)?;
    let first = arguments::integer_or(lua, 2, 1)? as i32;
    let last = arguments::integer_or(lua, 3, lua.len(1) as i64)? as i32;
    if i64::from(last) - i64::from(first) >= MAX_RESULTS {
        return Err(Error::new("too many results to unpack"));
    }
    Ok(0)
}

/// Calls the function at this place with all above it. False if it failed, unless the script was stopped.
fn try_call(lua: &mut Frame<'_>, function: i32) -> Result<bool> {
    match lua.call(lua.top() - function, None, None) {
        Err(Error::Top) => lua.with_host(|_| Ok(false)),
        result => result.map(|()| true),
    }
}

/// As in Redis 7, the error of a command is given as its text.
fn pcall(lua: &mut Frame<'_>) -> Result<i32> {
    arguments::any(lua, 1)?;
    let is_ok = try_call(lua, 1)?;
    if !is_ok && lua.type_of(1) == Type::Table && lua.push_field(1, "err")? == Type::String {
        lua.replace(1);
    }
    if !is_ok {
        lua.truncate(1);
    }
    lua.push_boolean(is_ok)?;
    lua.insert(1);
    Ok(lua.top())
}

/// The handler runs after the stack is unwound. Lua would run it within the hook, where nothing could stop it.
fn xpcall(lua: &mut Frame<'_>) -> Result<i32> {
    arguments::any(lua, 2)?;
    lua.truncate(2);
    lua.insert(1);
    let is_ok = try_call(lua, 2)?;
    if !is_ok {
        lua.push_copy(1)?;
        lua.insert(2);
        if !try_call(lua, 2)? {
            lua.truncate(1);
            lua.push_string("error in error handling")?;
        }
        lua.push_nil()?;
        lua.truncate(2);
    }
    lua.push_boolean(is_ok)?;
    lua.replace(1);
    Ok(lua.top())
}

/// The collector's settings would outlast the script, so they stay as they are.
fn collectgarbage(lua: &mut Frame<'_>) -> Result<i32> {
    let names = ["collect", "count", "step", "stop", "restart", "setpause", "setstepmul"];
    let is_plain = arguments::is_absent(lua, 1);
    let name = if is_plain { "collect" } else { arguments::option(lua, 1, &names)? };
    if matches!(name, "collect" | "step") {
        lua.check()?;
        lua.collect_garbage();
    }
    match name {
        "count" => lua.push_number(lua.used_bytes() as f64 / 1024.0),
        "step" => lua.push_boolean(true),
        "setpause" | "setstepmul" => lua.push_number(200.0),
        _ => lua.push_number(0.0),
    }
    .map(|()| 1)
}
