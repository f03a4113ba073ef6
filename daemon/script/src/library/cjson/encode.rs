//! `cjson.encode`.

use super::settings::JsonSettings;
use crate::MAX_DEPTH;
use crate::lua::{Buffer, Error, Frame, Result, Type};

pub(super) fn encode(lua: &mut Frame<'_>) -> Result<i32> {
    if lua.top() != 1 {
        return Err(Error::argument(1, "expected 1 argument"));
    }
    let mut encoder = Encoder { settings: JsonSettings::of(lua), out: lua.buffer() };
    encoder.value(lua, 1, 1)?;
    lua.push_string(encoder.out.into_bytes()).map(|()| 1)
}

struct Encoder<'a> {
    settings: JsonSettings,
    out: Buffer<'a>,
}

fn cannot(kind: Type, reason: &str) -> Error {
    Error::new(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder<'_> {
    fn value(&mut self, lua: &mut Frame<'_>, at: i32, depth: i32) -> Result<()> {
        lua.spend(1)?;
        match lua.type_of(at) {
            Type::Nil | Type::Null => self.out.add(b"null"),
            Type::Boolean => self.out.add(if lua.is_true(at) { b"true" } else { b"false" }),
            Type::Number => self.number(lua.number(at).unwrap_or(0.0)),
            Type::String => self.string(lua, at),
            Type::Table if depth > self.settings.encode_depth.min(MAX_DEPTH as i32) => {
                Err(Error::new(format!("Cannot serialise, excessive nesting ({depth})")))
            }
            Type::Table => match self.array_len(lua, at)? {
                0 => self.object(lua, at, depth + 1),
                len => self.array(lua, at, len, depth + 1),
            },
            other => Err(cannot(other, "type not supported")),
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match self.settings.encodes_invalid {
            0 if !number.is_finite() => Err(cannot(Type::Number, "must not be NaN or Inf")),
            1 if number.is_nan() => self.out.add(b"nan"),
            2 if !number.is_finite() => self.out.add(b"null"),
            _ => self.out.add_number(number, self.settings.digits as u8),
        }
    }

    fn string(&mut self, lua: &Frame<'_>, at: i32) -> Result<()> {
        let mut text = lua.string(at).unwrap_or_default();
        self.out.add(b"\"")?;
        let is_special = |byte: &u8| byte.is_ascii_control() || b"\"\\/".contains(byte);
        while let Some(special) = text.iter().position(is_special) {
            lua.spend(special + 1)?;
            self.out.add(&text[..special])?;
            let byte = text[special];
            match b"\"\\/\x08\t\n\x0c\r".iter().position(|&it| it == byte) {
                Some(nth) => self.out.add(&[b'\\', b"\"\\/btnfr"[nth]]),
                None => self.out.add(format!("\\u{byte:04x}").as_bytes()),
            }?;
            text = &text[special + 1..];
        }
        lua.spend(text.len())?;
        self.out.add(text)?;
        self.out.add(b"\"")
    }

    /// Zero for a table that is written as an object.
    fn array_len(&self, lua: &mut Frame<'_>, table: i32) -> Result<i32> {
        let (mut len, mut count) = (0, 0i64);
        lua.for_each(table, |lua, key| {
            let index = lua.number(key).filter(|_| lua.type_of(key) == Type::Number);
            let index = index.filter(|it| *it >= 1.0 && it.fract() == 0.0);
            (len, count) = (index.map_or(0, |it| len.max(it as i32)), count + 1);
            Ok(index.is_some())
        })?;
        let JsonSettings { converts_sparse, sparse_ratio, sparse_safe_len, .. } = self.settings;
        let is_sparse = sparse_ratio > 0
            && len > sparse_safe_len
            && i64::from(len) > count * i64::from(sparse_ratio);
        match (is_sparse, converts_sparse) {
            (false, _) => Ok(len),
            (true, 0) => Err(cannot(Type::Table, "excessively sparse array")),
            (true, _) => Ok(0),
        }
    }

    fn array(&mut self, lua: &mut Frame<'_>, table: i32, len: i32, depth: i32) -> Result<()> {
        for index in 1..=len {
            self.out.add(if index == 1 { b"[" } else { b"," })?;
            lua.push_item(table, index)?;
            self.value(lua, lua.top(), depth)?;
            lua.pop(1);
        }
        self.out.add(b"]")
    }

    fn object(&mut self, lua: &mut Frame<'_>, table: i32, depth: i32) -> Result<()> {
        self.out.add(b"{")?;
        let start = self.out.len();
        lua.for_each(table, |lua, key| {
            if self.out.len() > start {
                self.out.add(b",")?;
            }
            match lua.type_of(key) {
                Type::String => self.string(lua, key)?,
                Type::Number => {
                    self.out.add(b"\"")?;
                    self.number(lua.number(key).unwrap_or(0.0))?;
                    self.out.add(b"\"")?;
                }
                other => return Err(cannot(other, "table key must be a number or string")),
            }
            self.out.add(b":")?;
            self.value(lua, key + 1, depth).map(|()| true)
        })?;
        self.out.add(b"}")
    }
}
