//! The functions of `string` whose time does not follow the size of their result.

use std::ops::Range;

use super::pattern::{Capture, Matcher};
use super::{Functions, arguments, slot};
use crate::lua::{Buffer, CAPTURED, Error, Frame, REGISTRY, Result, Type};
use crate::reply::before_zero;

pub const FUNCTIONS: Functions = &[
    ("find", |lua| search(lua, true)),
    ("match", |lua| search(lua, false)),
    ("gmatch", gmatch),
    ("gfind", gmatch),
    ("gsub", gsub),
    ("rep", rep),
];

fn rep(lua: &mut Frame<'_>) -> Result<i32> {
    let text = arguments::string(lua, 1)?;
    let count = usize::try_from(arguments::integer(lua, 2)? as i32).unwrap_or(0);
    let len = text.len().saturating_mul(count);
    lua.check_room(len).and(lua.spend(len))?;
    lua.push_string(text.repeat(if len == 0 { 0 } else { count })).map(|()| 1)
}

/// `find`, which also gives the place of the match, and `match`.
fn search(lua: &mut Frame<'_>, is_find: bool) -> Result<i32> {
    let (text, whole_pattern) = (arguments::string(lua, 1)?, arguments::string(lua, 2)?);
    let first = arguments::integer_or(lua, 3, 1)?;
    let first = if first < 0 { first + text.len() as i64 } else { first - 1 };
    let first = first.clamp(0, text.len() as i64) as usize;
    let push_place = |lua: &mut Frame<'_>, found: Range<usize>| {
        lua.push_number((found.start + 1) as f64).and(lua.push_number(found.end as f64)).map(|()| 2)
    };
    let pattern = before_zero(whole_pattern);
    if is_find && (lua.is_true(4) || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte))) {
        return match memchr::memmem::find(&text[first..], whole_pattern) {
            Some(at) => push_place(lua, first + at..first + at + whole_pattern.len()),
            None => lua.push_nil().map(|()| 1),
        };
    }
    let unanchored = pattern.strip_prefix(b"^");
    let mut matcher = Matcher::new(text, unanchored.unwrap_or(pattern));
    for start in first..=if unanchored.is_some() { first } else { text.len() } {
        match matcher.match_at(lua, start)? {
            Some(end) if is_find => {
                return Ok(push_place(lua, start..end)? + push_captures(lua, &matcher, None)?);
            }
            Some(end) => return push_captures(lua, &matcher, Some(start..end)),
            None => {}
        }
    }
    lua.push_nil().map(|()| 1)
}

/// The iterator keeps the text, the pattern and the next start in a table.
fn gmatch(lua: &mut Frame<'_>) -> Result<i32> {
    arguments::string(lua, 1).and(arguments::string(lua, 2))?;
    lua.push_table(3)?;
    (1..=2).try_for_each(|at| lua.push_copy(at).and_then(|()| lua.set_item(-2, at)))?;
    lua.push_closure(|lua| {
        lua.truncate(0);
        (1..=3).try_for_each(|at| lua.push_item(CAPTURED, at).map(drop))?;
        let (text, pattern) = (arguments::string(lua, 1)?, arguments::string(lua, 2)?);
        let mut matcher = Matcher::new(text, before_zero(pattern));
        for start in lua.number(3).unwrap_or(0.0) as usize..=text.len() {
            if let Some(end) = matcher.match_at(lua, start)? {
                lua.push_number(end.max(start + 1) as f64)?;
                lua.set_item(CAPTURED, 3)?;
                return push_captures(lua, &matcher, Some(start..end));
            }
        }
        Ok(0)
    })
    .map(|()| 1)
}

fn gsub(lua: &mut Frame<'_>) -> Result<i32> {
    let (text, pattern) = (arguments::string(lua, 1)?, before_zero(arguments::string(lua, 2)?));
    let max_count = arguments::integer_or(lua, 4, text.len() as i64 + 1)? as i32;
    let template = lua.lend(3);
    if template.is_none() && !matches!(lua.type_of(3), Type::Function | Type::Table) {
        return Err(Error::argument(3, "string/function/table expected"));
    }
    let unanchored = pattern.strip_prefix(b"^");
    let mut matcher = Matcher::new(text, unanchored.unwrap_or(pattern));
    let (mut out, mut at, mut count) = (lua.buffer(), 0, 0);
    while count < max_count {
        let end = matcher.match_at(lua, at)?;
        if let Some(end) = end {
            count += 1;
            match template {
                Some(template) => expand(lua, &matcher, at..end, template, &mut out)?,
                None => look_up(lua, &matcher, at..end, &mut out)?,
            }
        }
        match (end, text.get(at)) {
            (Some(end), _) if end > at => at = end,
            (_, Some(&byte)) => at += out.add(&[byte]).map(|()| 1)?,
            _ => break,
        }
        if unanchored.is_some() {
            break;
        }
    }
    out.add(&text[at..])?;
    lua.push_string(out.into_bytes())?;
    lua.push_number(count.into()).map(|()| 2)
}

/// Appends a replacement such as `<%1>`.
fn expand(
    lua: &mut Frame<'_>,
    matcher: &Matcher<'_>,
    found: Range<usize>,
    template: &[u8],
    out: &mut Buffer<'_>,
) -> Result<()> {
    lua.spend(template.len())?;
    let mut bytes = template.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte == b'%').then(|| bytes.next().unwrap_or(0)) {
            Some(b'0') => out.add(&matcher.text[found.clone()])?,
            Some(digit @ b'1'..=b'9') => {
                push_capture(lua, matcher, usize::from(digit - b'1'), found.clone())?;
                pop_into(lua, out)?;
            }
            escaped => out.add(&[escaped.unwrap_or(byte)])?,
        }
    }
    Ok(())
}

/// Appends what the function or the table has for a match.
fn look_up(
    lua: &mut Frame<'_>,
    matcher: &Matcher<'_>,
    found: Range<usize>,
    out: &mut Buffer<'_>,
) -> Result<()> {
    let arguments = if lua.type_of(3) == Type::Function {
        lua.push_copy(3)?;
        push_captures(lua, matcher, Some(found.clone()))?
    } else {
        lua.push_item(REGISTRY, slot::INDEX)?;
        lua.push_copy(3)?;
        push_capture(lua, matcher, 0, found.clone()).map(|()| 2)?
    };
    lua.check()?;
    lua.call(arguments, Some(1), None)?;
    if lua.is_true(-1) {
        return pop_into(lua, out);
    }
    lua.pop(1);
    out.add(&matcher.text[found])
}

fn pop_into(lua: &mut Frame<'_>, out: &mut Buffer<'_>) -> Result<()> {
    match (lua.string(-1), lua.number(-1)) {
        (Some(text), _) => out.add(text)?,
        (_, Some(number)) => out.add_number(number, 14)?,
        _ => {
            let name = lua.type_of(-1).name();
            return Err(Error::new(format!("invalid replacement value (a {name})")));
        }
    }
    lua.pop(1);
    Ok(())
}

/// A pattern without captures gives the `whole` match, if that is wanted.
fn push_captures(
    lua: &mut Frame<'_>,
    matcher: &Matcher<'_>,
    whole: Option<Range<usize>>,
) -> Result<i32> {
    let (count, whole) =
        (matcher.captures.len().max(whole.is_some().into()), whole.unwrap_or(0..0));
    (0..count).try_for_each(|nth| push_capture(lua, matcher, nth, whole.clone()))?;
    Ok(count as i32)
}

fn push_capture(
    lua: &mut Frame<'_>,
    matcher: &Matcher<'_>,
    nth: usize,
    whole: Range<usize>,
) -> Result<()> {
    let range = match matcher.captures.get(nth) {
        Some(Capture::Closed(range)) => range.clone(),
        Some(Capture::Position(at)) => return lua.push_number((at + 1) as f64),
        Some(Capture::Open(_)) => return Err(Error::new("unfinished capture")),
        None if nth == 0 => whole,
        None => return Err(Error::new("invalid capture index")),
    };
    lua.spend(range.len())?;
    lua.push_string(&matcher.text[range])
}
