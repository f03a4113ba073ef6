//! The functions that read and change the settings of `cjson`.

use crate::MAX_DEPTH;
use crate::library::{Functions, arguments};
use crate::lua::{CAPTURED, Error, Frame, Result, Type};

/// A switch is 0 for off, and otherwise the place of its name in [`SWITCH`].
#[derive(Clone, Copy)]
pub struct JsonSettings {
    pub(super) converts_sparse: i32,
    pub(super) sparse_ratio: i32,
    pub(super) sparse_safe_len: i32,
    pub(super) encode_depth: i32,
    pub(super) decode_depth: i32,
    pub(super) digits: i32,
    pub(super) encodes_invalid: i32,
    pub(super) decodes_invalid: i32,
    keeps_buffer: i32,
}

impl Default for JsonSettings {
    fn default() -> Self {
        Self {
            converts_sparse: 0,
            sparse_ratio: 2,
            sparse_safe_len: 10,
            encode_depth: MAX_DEPTH as i32,
            decode_depth: MAX_DEPTH as i32,
            digits: 14,
            encodes_invalid: 0,
            decodes_invalid: 1,
            keeps_buffer: 1,
        }
    }
}

impl JsonSettings {
    /// Those of the running function.
    pub(super) fn of(lua: &Frame<'_>) -> Self {
        lua.run().json.borrow().get(instance(lua)).copied().unwrap_or_default()
    }
}

const SWITCH: &[&str] = &["off", "on", "null"];

enum Values {
    /// So many of the names in [`SWITCH`].
    Switch(usize),
    Between(i32, i32),
}

use Values::{Between, Switch};

type Setting = (fn(&mut JsonSettings) -> &mut i32, Values);

pub(super) const FUNCTIONS: Functions = &[
    ("encode_sparse_array", |lua| {
        configure(
            lua,
            &[
                (|it| &mut it.converts_sparse, Switch(2)),
                (|it| &mut it.sparse_ratio, Between(0, i32::MAX)),
                (|it| &mut it.sparse_safe_len, Between(0, i32::MAX)),
            ],
        )
    }),
    ("encode_max_depth", |lua| {
        configure(lua, &[(|it| &mut it.encode_depth, Between(1, i32::MAX))])
    }),
    ("decode_max_depth", |lua| {
        configure(lua, &[(|it| &mut it.decode_depth, Between(1, i32::MAX))])
    }),
    ("encode_number_precision", |lua| configure(lua, &[(|it| &mut it.digits, Between(1, 14))])),
    ("encode_keep_buffer", |lua| configure(lua, &[(|it| &mut it.keeps_buffer, Switch(2))])),
    ("encode_invalid_numbers", |lua| configure(lua, &[(|it| &mut it.encodes_invalid, Switch(3))])),
    ("decode_invalid_numbers", |lua| configure(lua, &[(|it| &mut it.decodes_invalid, Switch(2))])),
];

fn instance(lua: &Frame<'_>) -> usize {
    lua.number(CAPTURED).unwrap_or(0.0) as usize
}

/// Sets those that have an argument, and gives them all.
fn configure(lua: &mut Frame<'_>, settings: &[Setting]) -> Result<i32> {
    let (given, count) = (lua.top(), settings.len() as i32);
    if given > count {
        return Err(Error::argument(count + 1, "found too many arguments"));
    }
    let (mut all, number) = (lua.run().json.borrow_mut(), instance(lua));
    let len = all.len().max(number + 1);
    all.resize(len, JsonSettings::default());
    for (at, (field, values)) in (1..).zip(settings) {
        let value = field(&mut all[number]);
        *value = match *values {
            _ if at > given || arguments::is_absent(lua, at) => *value,
            Switch(_) if lua.type_of(at) == Type::Boolean => lua.is_true(at).into(),
            Switch(names) => {
                let name = arguments::option(lua, at, &SWITCH[..names])?;
                SWITCH.iter().take_while(|&&other| other != name).count() as i32
            }
            Between(least, most) => Some(arguments::integer(lua, at)? as i32)
                .filter(|value| (least..=most).contains(value))
                .ok_or_else(|| {
                    Error::argument(1, format!("expected integer between {least} and {most}"))
                })?,
        };
        match (values, *value) {
            (Switch(_), value @ (0 | 1)) => lua.push_boolean(value == 1),
            (Switch(_), value) => lua.push_string(SWITCH[value as usize]),
            (Between(..), value) => lua.push_number(value.into()),
        }?;
    }
    Ok(count)
}
