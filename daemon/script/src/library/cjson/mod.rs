//! `cjson`, as Lua CJSON 2.1.0 behaves. Its settings last for one run of a script.

mod decode;
mod encode;
mod settings;

pub use self::settings::JsonSettings;
use super::{Functions, add_texts};
use crate::lua::{Error, Frame, Result};

/// How many tables with their own settings one run may make.
const MAX_INSTANCES: usize = 1024;

const FUNCTIONS: Functions =
    &[("encode", encode::encode), ("decode", decode::decode), ("new", new)];

pub fn push(lua: &mut Frame<'_>) -> Result<i32> {
    push_instance(lua, 0)
}

fn new(lua: &mut Frame<'_>) -> Result<i32> {
    let mut all = lua.run().json.borrow_mut();
    let number = all.len().max(1);
    if number > MAX_INSTANCES {
        return Err(Error::new("a script may call cjson.new at most 1,024 times"));
    }
    all.resize(number + 1, JsonSettings::default());
    push_instance(lua, number)
}

/// Each function captures the number of its settings.
fn push_instance(lua: &mut Frame<'_>, number: usize) -> Result<i32> {
    lua.push_table(0)?;
    let table = lua.top();
    for &(name, function) in FUNCTIONS.iter().chain(settings::FUNCTIONS) {
        lua.push_number(number as f64)?;
        lua.push_closure(function)?;
        lua.set_field(table, name)?;
    }
    lua.push_null()?;
    lua.set_field(table, "null")?;
    add_texts(lua, &[("_NAME", "cjson"), ("_VERSION", "2.1.0")]).map(|()| 1)
}
