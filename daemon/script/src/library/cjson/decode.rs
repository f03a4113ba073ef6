//! `cjson.decode`. It is not serde_json, since it takes any bytes in strings, C's forms of numbers, and has
//! errors that scripts look for.

use std::borrow::Cow;

use super::settings::JsonSettings;
use crate::MAX_DEPTH;
use crate::library::arguments;
use crate::lua::{Error, Frame, Result, scan_number};
use crate::reply::before_zero;

pub(super) fn decode(lua: &mut Frame<'_>) -> Result<i32> {
    if lua.top() != 1 {
        return Err(Error::argument(1, "expected 1 argument"));
    }
    let text = arguments::string(lua, 1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Error::new("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder =
        Decoder { settings: JsonSettings::of(lua), text: before_zero(text), at: 0, start: 0 };
    let first = decoder.next();
    decoder.value(lua, first, 1)?;
    match decoder.next() {
        Token::End => Ok(1),
        other => Err(decoder.expected("the end", &other)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    settings: JsonSettings,
    text: &'a [u8],
    at: usize,
    /// Where the last token starts, or where it went wrong.
    start: usize,
}

impl<'a> Decoder<'a> {
    fn value(&mut self, lua: &mut Frame<'_>, token: Token<'_>, depth: i32) -> Result<()> {
        lua.spend(1 + self.at - self.start)?;
        match token {
            Token::String(text) => lua.push_string(text),
            Token::Number(number) => lua.push_number(number),
            Token::Boolean(value) => lua.push_boolean(value),
            Token::Null => lua.push_null(),
            Token::Mark(b'{' | b'[')
                if depth > self.settings.decode_depth.min(MAX_DEPTH as i32) =>
            {
                let at = self.at;
                Err(Error::new(format!(
                    "Found too many nested data structures ({depth}) at character {at}"
                )))
            }
            Token::Mark(b'{') => self.object(lua, depth + 1),
            Token::Mark(b'[') => self.array(lua, depth + 1),
            other => Err(self.expected("value", &other)),
        }
    }

    fn object(&mut self, lua: &mut Frame<'_>, depth: i32) -> Result<()> {
        lua.push_table(0)?;
        let mut token = self.next();
        if matches!(token, Token::Mark(b'}')) {
            return Ok(());
        }
        loop {
            let Token::String(key) = token else {
                return Err(self.expected("object key string", &token));
            };
            lua.push_string(key)?;
            match self.next() {
                Token::Mark(b':') => token = self.next(),
                other => return Err(self.expected("colon", &other)),
            }
            self.value(lua, token, depth)?;
            lua.set(-3)?;
            match self.next() {
                Token::Mark(b'}') => return Ok(()),
                Token::Mark(b',') => token = self.next(),
                other => return Err(self.expected("comma or object end", &other)),
            }
        }
    }

    fn array(&mut self, lua: &mut Frame<'_>, depth: i32) -> Result<()> {
        lua.push_table(0)?;
        let (mut token, mut index) = (self.next(), 0);
        if matches!(token, Token::Mark(b']')) {
            return Ok(());
        }
        loop {
            self.value(lua, token, depth)?;
            index += 1;
            lua.set_item(-2, index)?;
            match self.next() {
                Token::Mark(b']') => return Ok(()),
                Token::Mark(b',') => token = self.next(),
                other => return Err(self.expected("comma or array end", &other)),
            }
        }
    }

    fn expected(&self, wanted: &str, token: &Token<'_>) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        Error::new(format!("Expected {wanted} but found {found} at character {}", self.start + 1))
    }

    fn next(&mut self) -> Token<'a> {
        self.at += self.text[self.at..].iter().take_while(|it| b" \t\n\r".contains(it)).count();
        self.start = self.at;
        let (token, len) = match &self.text[self.at..] {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => {
                return self.string().map(Token::String).unwrap_or_else(|fault| {
                    self.start = self.at;
                    Token::Invalid(fault)
                });
            }
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => self.number(rest),
        };
        self.at += len;
        token
    }

    fn number(&self, rest: &[u8]) -> (Token<'a>, usize) {
        let is_lax = match rest.strip_prefix(b"-").unwrap_or(rest) {
            [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
            [a, b, c, ..] if matches!(&[a | 32, b | 32, c | 32], b"inf" | b"nan") => true,
            _ => rest[0] == b'+',
        };
        let is_allowed = !is_lax || self.settings.decodes_invalid != 0;
        if !(matches!(rest[0], b'-' | b'0'..=b'9') || is_lax && is_allowed) {
            return (Token::Invalid("invalid token"), 0);
        }
        let len =
            rest.iter().take_while(|it| it.is_ascii_alphanumeric() || b"+-.".contains(it)).count();
        match scan_number(&rest[..len]).filter(|_| is_allowed) {
            Some((number, len)) => (Token::Number(number), len),
            None => (Token::Invalid("invalid number"), 0),
        }
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        let (text, mut unescaped) = (self.text, Vec::new());
        self.at += 1;
        loop {
            let rest = &text[self.at..];
            let plain = &rest[..memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len())];
            self.at += plain.len();
            let escape = match &text[self.at..] {
                [] => return Err("unexpected end of string"),
                [b'"', ..] => {
                    self.at += 1;
                    if unescaped.is_empty() {
                        return Ok(plain.into());
                    }
                    unescaped.extend_from_slice(plain);
                    return Ok(unescaped.into());
                }
                escape => escape,
            };
            let (letter, len) = match escape.get(1) {
                Some(b'u') => unicode_escape(escape).ok_or("invalid unicode escape code")?,
                code => {
                    let nth = b"\"\\/btnfr".iter().position(|it| Some(it) == code);
                    (b"\"\\/\x08\t\n\x0c\r"[nth.ok_or("invalid escape code")?].into(), 2)
                }
            };
            unescaped.extend_from_slice(plain);
            unescaped.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
            self.at += len;
        }
    }
}

/// The character of one `\u` escape, or of a surrogate pair, and the length of that.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |escape: &[u8]| {
        let digits = escape.strip_prefix(b"\\u")?.get(..4)?;
        digits.iter().try_fold(0, |unit, &it| Some(unit << 4 | char::from(it).to_digit(16)? as u16))
    };
    let letter = char::decode_utf16(text.chunks(6).map_while(unit)).next()?.ok()?;
    Some((letter, 6 * letter.len_utf16()))
}
