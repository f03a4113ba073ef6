//! All that a script can call.
//!
//! `sandbox.lua` picks the harmless parts of Lua's own library, and hides each table behind a read-only proxy.
//! `base`, `tables` and `strings` replace the functions that could change a proxy, catch a stop, or run long
//! where Lua's hook does not fire. `redis`, `cjson`, `cmsgpack`, `packing` (`struct`), `bit` and `random` are
//! what Redis adds.

mod arguments;
mod base;
mod bit;
mod cjson;
mod cmsgpack;
mod packing;
mod pattern;
mod random;
mod redis;
mod strings;
mod tables;

pub use self::cjson::JsonSettings;
pub use self::random::Random;
use crate::lua::{Frame, Native, REGISTRY, Result};

/// What the registry holds.
pub mod slot {
    /// The table behind the proxy of the globals.
    pub const GLOBALS: i32 = 1;
    /// From each proxy to the table behind it.
    pub const PROXIES: i32 = 2;
    /// A function that indexes a table, with its metamethods.
    pub const INDEX: i32 = 3;
    pub const ERROR_HANDLER: i32 = 4;
    pub const FIRST_SCRIPT: i32 = 5;
}

/// A collection that frees less than this is the last.
const WORTH_COLLECTING_BYTES: usize = 256 << 10;

type Functions = &'static [(&'static str, Native)];

/// Leaves the interpreter with the globals that scripts have.
pub fn open(lua: &mut Frame<'_>) -> Result<()> {
    // The place of Lua's own globals.
    const STOCK: i32 = 1;
    lua.compile(b"return _G", c"=library")?;
    lua.call(0, Some(1), None)?;

    // Lua makes these strings where a refusal of memory would end the process, so they must exist already.
    for message in
        ["C stack overflow", "cannot resume non-suspended coroutine", "error in error handling"]
    {
        lua.push_boolean(true)?;
        lua.set_field(REGISTRY, message)?;
    }

    base::open(lua, STOCK)?;
    for (name, functions) in
        [("table", tables::FUNCTIONS), ("string", strings::FUNCTIONS), ("math", random::FUNCTIONS)]
    {
        lua.push_field(STOCK, name)?;
        add(lua, functions)?;
        lua.pop(1);
    }
    let pushes: [(_, Native); 5] = [
        ("redis", redis::push),
        ("cjson", cjson::push),
        ("cmsgpack", cmsgpack::push),
        ("struct", |lua| push_library(lua, packing::FUNCTIONS)),
        ("bit", |lua| push_library(lua, bit::FUNCTIONS)),
    ];
    for (name, push) in pushes {
        push(lua)?;
        lua.set_field(STOCK, name)?;
    }

    lua.compile(include_bytes!("sandbox.lua"), c"=library")?;
    lua.push_function(base::refuse_change)?;
    lua.push_function(base::refuse_global)?;
    lua.call(2, Some(4), None)?;
    lua.set_globals();
    lua.set_item(REGISTRY, slot::INDEX)?;
    lua.set_item(REGISTRY, slot::PROXIES)?;
    lua.set_item(REGISTRY, slot::GLOBALS)?;
    lua.push_function(|lua| {
        lua.run().error_line.set(lua.script_line());
        Ok(1)
    })?;
    lua.set_item(REGISTRY, slot::ERROR_HANDLER)
}

/// Frees all that the last script has left. It needs memory beyond the script's limit.
pub fn release(lua: &mut Frame<'_>) -> Result<()> {
    lua.push_item(REGISTRY, slot::GLOBALS)?;
    for name in ["KEYS", "ARGV"] {
        lua.push_boolean(false)?;
        lua.set_field(1, name)?;
    }
    // Each collection only halves Lua's own buffer and its table of strings.
    let mut before = usize::MAX;
    while before - lua.used_bytes().min(before) > WORTH_COLLECTING_BYTES {
        before = lua.used_bytes();
        lua.collect_garbage();
    }
    Ok(())
}

fn push_library(lua: &mut Frame<'_>, functions: Functions) -> Result<i32> {
    lua.push_table(0).and_then(|()| add(lua, functions)).map(|()| 1)
}

/// Puts the functions into the table on top of the stack.
fn add(lua: &mut Frame<'_>, functions: Functions) -> Result<()> {
    let table = lua.top();
    functions.iter().try_for_each(|&(name, function)| {
        lua.push_function(function).and_then(|()| lua.set_field(table, name))
    })
}

fn add_texts(lua: &mut Frame<'_>, texts: &[(&str, &str)]) -> Result<()> {
    let table = lua.top();
    texts.iter().try_for_each(|(name, text)| {
        lua.push_string(text).and_then(|()| lua.set_field(table, name))
    })
}
