//! The grammar of segments and selectors.

use super::cursor::{Cursor, invalid};
use super::parse_filter;
use super::tree::{Segment, Selector, Slice};
use crate::Error;

/// As many segments as follow. Blanks after the last are left alone.
pub(super) fn segments(cursor: &mut Cursor) -> Result<Vec<Segment>, Error> {
    let mut segments = Vec::new();
    loop {
        let end = cursor.at;
        cursor.skip_blanks();
        let descends = cursor.eat("..");
        let selectors = if cursor.eat("[") {
            bracketed(cursor)?
        } else if descends || cursor.eat(".") {
            vec![shorthand(cursor)?]
        } else {
            cursor.at = end;
            return Ok(segments);
        };
        segments.push(Segment { descends, selectors });
    }
}

fn shorthand(cursor: &mut Cursor) -> Result<Selector, Error> {
    if cursor.eat("*") {
        return Ok(Selector::Wildcard);
    }
    let start = cursor.at;
    let name = cursor.word();
    if name.bytes().next().is_none_or(|first| first.is_ascii_digit()) {
        return Err(invalid(start, "expected a name or '*'; write an unusual name as ['1st']"));
    }
    Ok(Selector::Name(name.to_owned()))
}

fn bracketed(cursor: &mut Cursor) -> Result<Vec<Selector>, Error> {
    cursor.skip_blanks();
    let mut selectors = vec![selector(cursor)?];
    while cursor.eat_spaced(",") {
        selectors.push(selector(cursor)?);
    }
    cursor.expect("]", "expected ',' or ']'")?;
    Ok(selectors)
}

fn selector(cursor: &mut Cursor) -> Result<Selector, Error> {
    if cursor.eat("*") {
        return Ok(Selector::Wildcard);
    }
    if cursor.eat("?") {
        return cursor.nested(parse_filter::test).map(Selector::Filter);
    }
    if let Some(name) = cursor.string()? {
        return Ok(Selector::Name(name));
    }
    let start = cursor.integer()?;
    if !cursor.eat_spaced(":") {
        let reason = "expected a quoted name, an index, a slice, '*' or '?'";
        return start.map(Selector::Index).ok_or(invalid(cursor.at, reason));
    }
    let end = cursor.integer()?;
    let step = if cursor.eat_spaced(":") { cursor.integer()? } else { None };
    Ok(Selector::Slice(Slice { start, end, step: step.unwrap_or(1) }))
}
