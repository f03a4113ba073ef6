//! Turns the replies of commands into Lua values, and a script's result into a reply.

use crate::MAX_DEPTH;
use crate::engine::Call;
use crate::lua::{Error, Frame, Result, Type, print_number};

const MALFORMED: Error = Error::Bare("a command gave a reply that is not RESP");
const TOO_LONG: Error = Error::Bare(
    "the script's reply is too long for the daemon's buffers; return less, or see --max-buffered",
);

/// Where Redis handles a string as C does.
pub fn before_zero(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

/// As C converts it on x86-64.
pub fn to_integer(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

#[inline]
pub fn write_header(out: &mut Vec<u8>, marker: u8, number: impl itoa::Integer) {
    write_line(out, marker, itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
pub fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn write_line(out: &mut Vec<u8>, marker: u8, line: &[u8]) {
    out.push(marker);
    out.extend_from_slice(line);
    out.extend_from_slice(b"\r\n");
}

/// Pushes `{name = text}`.
pub fn push_tagged(lua: &mut Frame<'_>, name: &str, text: &[u8]) -> Result<()> {
    tagged(lua, name, |lua| lua.push_string(text))
}

fn tagged(
    lua: &mut Frame<'_>,
    name: &str,
    push: impl FnOnce(&mut Frame<'_>) -> Result<()>,
) -> Result<()> {
    lua.push_table(0)?;
    lua.push_string(name)?;
    push(lua)?;
    lua.set(-3)
}

/// Pushes the reply that `input` starts with, and moves past it. The host's replies nest only a few deep.
pub fn push(lua: &mut Frame<'_>, input: &mut &[u8]) -> Result<()> {
    let end = memchr::memchr(b'\r', input).ok_or(MALFORMED)?;
    let (&marker, line) = take(input, end)?.split_first().ok_or(MALFORMED)?;
    let integer = || localcached_syntax::integer(line).ok_or(MALFORMED);
    let len = || usize::try_from(integer()?).map_err(|_| MALFORMED);
    lua.spend(1)?;
    match marker {
        b':' => lua.push_number(integer()? as f64),
        b'$' | b'*' if line == b"-1" => lua.push_boolean(false),
        b'$' => lua.push_string(take(input, len()?)?),
        b'+' => push_tagged(lua, "ok", line),
        b'-' => push_tagged(lua, "err", line),
        b'_' => lua.push_nil(),
        b'#' => lua.push_boolean(line == b"t"),
        b'(' => push_tagged(lua, "big_number", line),
        b',' => {
            let number = str::from_utf8(line).ok().and_then(|text| text.parse().ok());
            tagged(lua, "double", |lua| lua.push_number(number.ok_or(MALFORMED)?))
        }
        b'=' => tagged(lua, "verbatim_string", |lua| {
            let (format, text) = take(input, len()?)?.split_at_checked(4).ok_or(MALFORMED)?;
            push_tagged(lua, "string", text)?;
            lua.push_string(&format[..3])?;
            lua.set_field(lua.top() - 1, "format")
        }),
        b'*' => {
            let len = len()?;
            lua.push_table(len)?;
            (1..=len as i32).try_for_each(|at| push(lua, input).and_then(|()| lua.set_item(-2, at)))
        }
        b'%' | b'~' => tagged(lua, if marker == b'%' { "map" } else { "set" }, |lua| {
            lua.push_table(0)?;
            (0..len()?).try_for_each(|_| {
                push(lua, input)?;
                if marker == b'%' { push(lua, input) } else { lua.push_boolean(true) }?;
                lua.set(-3)
            })
        }),
        _ => Err(MALFORMED),
    }
}

/// Takes so many bytes, and the line's end after them.
fn take<'i>(input: &mut &'i [u8], len: usize) -> Result<&'i [u8]> {
    Ok(&input.split_off(..len + 2).ok_or(MALFORMED)?[..len])
}

/// Appends the value on top of the stack as a reply.
pub fn write(lua: &mut Frame<'_>, call: Call<'_>, out: &mut Vec<u8>) -> Result<()> {
    let end = out.len().saturating_add(call.max_reply_bytes);
    Writer { out, is_resp3: call.is_resp3, end }.value(lua, lua.top(), 0)
}

struct Writer<'o> {
    out: &'o mut Vec<u8>,
    is_resp3: bool,
    /// The length that `out` may reach.
    end: usize,
}

impl Writer<'_> {
    fn value(&mut self, lua: &mut Frame<'_>, at: i32, depth: usize) -> Result<()> {
        self.check_room(0).and(lua.spend(1))?;
        match lua.type_of(at) {
            Type::String => {
                let text = lua.string(at).unwrap_or_default();
                self.check_room(text.len())?;
                write_bulk(self.out, text);
            }
            Type::Number => write_header(self.out, b':', to_integer(lua.number(at).unwrap_or(0.0))),
            Type::Boolean if lua.run().is_resp3.get() && self.is_resp3 => {
                write_line(self.out, b'#', if lua.is_true(at) { b"t" } else { b"f" });
            }
            Type::Boolean if lua.run().is_resp3.get() || lua.is_true(at) => {
                write_header(self.out, b':', u8::from(lua.is_true(at)));
            }
            Type::Table if depth == MAX_DEPTH => {
                write_line(self.out, b'-', b"ERR reached lua stack limit");
            }
            Type::Table => {
                let top = lua.top();
                if !self.tagged(lua, at, depth + 1)? {
                    lua.truncate(top);
                    self.array(lua, at, depth + 1)?;
                }
                lua.truncate(top);
            }
            _ => self.out.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" }),
        }
        Ok(())
    }

    /// False if the table has none of the fields that stand for a type of reply.
    fn tagged(&mut self, lua: &mut Frame<'_>, table: i32, depth: usize) -> Result<bool> {
        let field = lua.top() + 1;
        let has = |lua: &mut Frame<'_>, name, wanted| {
            lua.truncate(field - 1);
            lua.push_field(table, name).map(|found| found == wanted)
        };
        if has(lua, "err", Type::String)? {
            let mut text = before_zero(lua.string(field).unwrap_or_default());
            while let [rest @ .., b'\r' | b'\n'] = text {
                text = rest;
            }
            self.line(b'-', text)?;
        } else if has(lua, "ok", Type::String)? {
            self.line(b'+', before_zero(lua.string(field).unwrap_or_default()))?;
        } else if has(lua, "double", Type::Number)? {
            let mut text = Vec::new();
            print_number(lua.number(field).unwrap_or(0.0), 17, &mut text);
            self.line(b',', &text)?;
        } else if has(lua, "big_number", Type::String)? {
            self.line(b'(', lua.string(field).unwrap_or_default())?;
        } else if has(lua, "verbatim_string", Type::Table)?
            && lua.push_field(field, "format")? == Type::String
            && lua.push_field(field, "string")? == Type::String
        {
            self.verbatim(lua.string(-2).unwrap_or_default(), lua.string(-1).unwrap_or_default())?;
        } else if has(lua, "map", Type::Table)? {
            self.entries(lua, field, true, depth)?;
        } else if has(lua, "set", Type::Table)? {
            self.entries(lua, field, false, depth)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) -> Result<()> {
        self.check_room(text.len())?;
        if !self.is_resp3 {
            write_bulk(self.out, text);
            return Ok(());
        }
        write_header(self.out, b'=', text.len() + 4);
        self.out.extend(before_zero(format).iter().chain(b"   ").take(3));
        write_line(self.out, b':', text);
        Ok(())
    }

    fn entries(
        &mut self,
        lua: &mut Frame<'_>,
        table: i32,
        is_map: bool,
        depth: usize,
    ) -> Result<()> {
        let mut count = 0usize;
        lua.for_each(table, |_, _| {
            count += 1;
            Ok(true)
        })?;
        match (self.is_resp3, is_map) {
            (true, _) => write_header(self.out, if is_map { b'%' } else { b'~' }, count),
            (false, _) => write_header(self.out, b'*', count << u8::from(is_map)),
        }
        lua.for_each(table, |lua, key| {
            (key..=key + i32::from(is_map)).try_for_each(|at| self.value(lua, at, depth))?;
            Ok(true)
        })
    }

    /// It ends at the first nil.
    fn array(&mut self, lua: &mut Frame<'_>, table: i32, depth: usize) -> Result<()> {
        let mut len = 0;
        while lua.push_item(table, len + 1)? != Type::Nil {
            lua.pop(1);
            len += 1;
        }
        lua.pop(1);
        lua.spend(len as usize)?;
        write_header(self.out, b'*', len);
        (1..=len).try_for_each(|index| {
            lua.push_item(table, index)?;
            self.value(lua, lua.top(), depth).map(|()| lua.pop(1))
        })
    }

    /// A reply of one line, which the text must not end. RESP2 has strings for the kinds that it lacks.
    fn line(&mut self, marker: u8, text: &[u8]) -> Result<()> {
        self.check_room(text.len())?;
        let is_break = |byte| byte == b'\r' || byte == b'\n';
        let line: Vec<_> = text.iter().map(|&it| if is_break(it) { b' ' } else { it }).collect();
        match marker {
            b',' | b'(' if !self.is_resp3 => write_bulk(self.out, &line),
            _ => write_line(self.out, marker, &line),
        }
        Ok(())
    }

    fn check_room(&self, bytes: usize) -> Result<()> {
        if self.out.len() + bytes <= self.end { Ok(()) } else { Err(TOO_LONG) }
    }
}
