//! Lua 5.1's patterns. Unlike Lua's own matcher, this one can be stopped, and its recursion is bounded.

use std::ops::Range;

use crate::lua::{Error, Frame, Result};

const MAX_CAPTURES: usize = 32;
/// Each capture and each repeated item of a pattern takes one level.
const MAX_DEPTH: usize = 200;

#[derive(Clone, Debug)]
pub enum Capture {
    Open(usize),
    Closed(Range<usize>),
    /// What `()` captures.
    Position(usize),
}

pub struct Matcher<'a> {
    pub text: &'a [u8],
    pattern: &'a [u8],
    /// Those of the last match.
    pub captures: Vec<Capture>,
}

impl<'a> Matcher<'a> {
    pub fn new(text: &'a [u8], pattern: &'a [u8]) -> Self {
        Self { text, pattern, captures: Vec::new() }
    }

    /// The end of the match that starts here.
    pub fn match_at(&mut self, lua: &Frame<'_>, start: usize) -> Result<Option<usize>> {
        self.captures.clear();
        self.rest(lua, start, self.pattern, 0)
    }

    fn rest(
        &mut self,
        lua: &Frame<'_>,
        mut at: usize,
        mut pattern: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err(Error::new("pattern too complex"));
        }
        let (text, depth) = (self.text, depth + 1);
        loop {
            lua.spend(1)?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(lua, Capture::Position(at), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(lua, Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(lua, at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => {
                    (self.balanced(lua, at, *open, *close)?, rest)
                }
                [b'%', b'b', ..] => return Err(Error::new("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => {
                    if !rest.starts_with(b"[") {
                        return Err(Error::new("missing '[' after '%f' in pattern"));
                    }
                    let (set, rest) = split_item(lua, rest)?;
                    let has = |at: usize| is_in(set, text.get(at).copied().unwrap_or(0));
                    ((!has(at.wrapping_sub(1)) && has(at)).then_some(at), rest)
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(lua, at, *digit)?, rest),
                _ => {
                    let (item, rest) = split_item(lua, pattern)?;
                    let fits = |at: usize| {
                        lua.spend(item.len())?;
                        Ok(text.get(at).is_some_and(|&byte| is_in(item, byte)))
                    };
                    match rest {
                        [b'?', rest @ ..] => {
                            if fits(at)?
                                && let end @ Some(_) = self.rest(lua, at + 1, rest, depth)?
                            {
                                return Ok(end);
                            }
                            (Some(at), rest)
                        }
                        [repeat @ (b'*' | b'+'), rest @ ..] => {
                            let mut longest = at;
                            while fits(longest)? {
                                longest += 1;
                            }
                            for next in (at + usize::from(*repeat == b'+')..=longest).rev() {
                                if let end @ Some(_) = self.rest(lua, next, rest, depth)? {
                                    return Ok(end);
                                }
                            }
                            return Ok(None);
                        }
                        [b'-', rest @ ..] => loop {
                            let end = self.rest(lua, at, rest, depth)?;
                            if end.is_some() || !fits(at)? {
                                return Ok(end);
                            }
                            at += 1;
                        },
                        _ => (fits(at)?.then_some(at + 1), rest),
                    }
                }
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
    }

    fn open(
        &mut self,
        lua: &Frame<'_>,
        capture: Capture,
        at: usize,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::new("too many captures"));
        }
        self.captures.push(capture);
        let end = self.rest(lua, at, rest, depth)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(
        &mut self,
        lua: &Frame<'_>,
        at: usize,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        let open =
            self.captures.iter().enumerate().rev().find_map(|(nth, capture)| match capture {
                Capture::Open(start) => Some((nth, *start)),
                _ => None,
            });
        let (nth, start) = open.ok_or_else(|| Error::new("invalid pattern capture"))?;
        self.captures[nth] = Capture::Closed(start..at);
        let end = self.rest(lua, at, rest, depth)?;
        if end.is_none() {
            self.captures[nth] = Capture::Open(start);
        }
        Ok(end)
    }

    /// `%b()`
    fn balanced(&self, lua: &Frame<'_>, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        if self.text.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut level = 1;
        for (end, &byte) in (at + 2..).zip(&self.text[at + 1..]) {
            lua.spend(1)?;
            level += if byte == close { -1 } else { i64::from(byte == open) };
            if level == 0 {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    /// `%1`
    fn repeated(&self, lua: &Frame<'_>, at: usize, digit: u8) -> Result<Option<usize>> {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(Capture::Closed(range)) => {
                lua.spend(range.len())?;
                Ok(self.text[at..].starts_with(&self.text[range.clone()]).then(|| at + range.len()))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Error::new("invalid capture index")),
        }
    }
}

/// The first character, class or set of a pattern that is not empty, and the rest.
fn split_item<'p>(lua: &Frame<'_>, pattern: &'p [u8]) -> Result<(&'p [u8], &'p [u8])> {
    let len = match pattern {
        [b'%'] => return Err(Error::new("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', rest @ ..] => {
            // The first member may be a `]`.
            let mut at = 1 + usize::from(rest.starts_with(b"^"));
            loop {
                let member = pattern.get(at);
                let member = member.ok_or_else(|| Error::new("malformed pattern (missing ']')"))?;
                at += if *member == b'%' { 2 } else { 1 };
                if pattern.get(at) == Some(&b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    lua.spend(len).map(|()| pattern.split_at(len))
}

fn is_in(item: &[u8], byte: u8) -> bool {
    match item {
        [b'.'] => true,
        [b'%', class] => is_in_class(*class, byte),
        [b'[', b'^', members @ .., _] => !is_in_set(members, byte),
        [b'[', members @ .., _] => is_in_set(members, byte),
        _ => item == [byte],
    }
}

fn is_in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_member, rest) = match members {
            [] => return false,
            [b'%', class, rest @ ..] => (is_in_class(*class, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
        members = rest;
    }
}

fn is_in_class(class: u8, byte: u8) -> bool {
    let is_member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    is_member == class.is_ascii_lowercase()
}
