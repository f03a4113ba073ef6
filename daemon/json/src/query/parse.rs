//! The grammar of conditions.

use super::like::Like;
use super::operand::Operand;
use super::{Check, Condition};
use crate::bounds::{MAX_CONDITIONS, MAX_REGEXES};
use crate::compare::Relation;
use crate::document::Document;
use crate::error::at_most;
use crate::scan::{Fault, is_blank};
use crate::{Error, Path};

pub(super) fn conditions(text: &str) -> Result<Vec<Condition>, Error> {
    let mut parser = Parser { text: text.as_bytes(), at: 0 };
    let mut conditions = Vec::new();
    let mut regexes_left = MAX_REGEXES;
    loop {
        at_most(MAX_CONDITIONS, conditions.len() + 1, "conditions")?;
        parser.skip_blanks();
        if !parser.rest().starts_with(b"$") {
            return Err(invalid(parser.at, "expected '$'; put a value with a comma in quotes"));
        }
        let (path, end) = Path::parse_from(text, parser.at, regexes_left)?;
        regexes_left -= path.regex_count();
        parser.at = end;
        conditions.push(Condition { path, check: parser.check()? });
        parser.skip_blanks();
        match parser.rest() {
            [] => return Ok(conditions),
            [b',', ..] => parser.at += 1,
            _ => return Err(invalid(parser.at, "expected ',' after the closing quote")),
        }
    }
}

/// An operand as it is written.
enum Written<'a> {
    Bare(&'a [u8]),
    /// With its escapes still in it.
    SingleQuoted(&'a [u8]),
    Json(Vec<u8>),
}

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
}

impl<'a> Parser<'a> {
    fn check(&mut self) -> Result<Check, Error> {
        self.skip_blanks();
        let start = self.at;
        let single_equals = self.rest().starts_with(b"=").then_some((Relation::Equal, 1));
        if let Some((relation, len)) = Relation::leading(self.rest()).or(single_equals) {
            self.at += len;
            // Otherwise `<>` and `=>` would quietly compare with text that starts with `>`.
            if let [b'<' | b'=' | b'>' | b'~', ..] = self.rest() {
                return Err(invalid(
                    start,
                    "unknown operator; if it is part of the value, use quotes",
                ));
            }
            return Ok(Check::Compare(relation, self.written()?.into_operand()));
        }
        self.at += self.rest().iter().take_while(|byte| byte.is_ascii_alphanumeric()).count();
        match &self.text[start..self.at].to_ascii_uppercase()[..] {
            b"CONTAINS" => Ok(Check::Contains(self.written()?.into_operand())),
            b"LIKE" => match self.written()? {
                Written::Bare(pattern) | Written::SingleQuoted(pattern) => Like::parse(pattern),
                Written::Json(pattern) => Like::parse(&pattern),
            }
            .map(Check::Like)
            .ok_or(invalid(self.at, "the pattern ends in a backslash that escapes nothing")),
            _ => Err(invalid(start, "expected =, !=, <, <=, >, >=, LIKE or CONTAINS")),
        }
    }

    fn written(&mut self) -> Result<Written<'a>, Error> {
        self.skip_blanks();
        let (start, rest) = (self.at, self.rest());
        let len = match rest {
            [] | [b',', ..] => return Err(invalid(start, "expected a value; write '' for none")),
            [b'"' | b'\'', ..] => quoted_len(rest).ok_or("the quote is not closed"),
            _ => bare_len(rest).ok_or("a bracket or quote is not closed; put the value in quotes"),
        }
        .map_err(|reason| invalid(start, reason))?;
        self.at += len;
        Ok(match &rest[..len] {
            [b'\'', inside @ .., _] => Written::SingleQuoted(inside),
            json @ [b'"', ..] => match Document::parse(json) {
                Ok(string) => Written::Json(string.root().contents().into_owned()),
                Err(Fault::Syntax { offset, reason }) => {
                    return Err(invalid(start + offset, reason));
                }
                Err(fault) => return Err(fault.into()),
            },
            bare => Written::Bare(bare.trim_ascii_end()),
        })
    }

    fn skip_blanks(&mut self) {
        self.at += self.rest().iter().take_while(|&&byte| is_blank(byte)).count();
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }
}

impl Written<'_> {
    fn into_operand(self) -> Operand {
        match self {
            Self::Bare(text) => Operand::bare(text),
            Self::Json(text) => Operand::quoted(text),
            Self::SingleQuoted(mut rest) => {
                let mut text = Vec::new();
                while let [b'\\', byte @ (b'\'' | b'\\'), tail @ ..] | [byte, tail @ ..] = rest {
                    text.push(*byte);
                    rest = tail;
                }
                Operand::quoted(text)
            }
        }
    }
}

/// Up to and with the quote that closes the first byte.
fn quoted_len(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    while *text.get(at)? != text[0] {
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    Some(at + 1)
}

/// Up to the first comma outside brackets and quotes. `None` if one that is never closed hides a
/// comma, since the conditions after it would be lost.
fn bare_len(text: &[u8]) -> Option<usize> {
    let unclosed = || (!text.contains(&b',')).then_some(text.len());
    let (mut at, mut depth) = (0, 0_usize);
    while let Some(byte) = text.get(at) {
        match byte {
            b',' if depth == 0 => break,
            b'[' | b'{' | b'(' => depth += 1,
            b']' | b'}' | b')' => depth = depth.saturating_sub(1),
            // Only at the start of a word: O'Brien and 5" open nothing.
            b'"' | b'\'' if text[..at].last().is_some_and(|b| b" \t\r\n[{(,:".contains(b)) => {
                let Some(len) = quoted_len(&text[at..]) else { return unclosed() };
                at += len - 1;
            }
            _ => {}
        }
        at += 1;
    }
    if depth == 0 { Some(at) } else { unclosed() }
}

fn invalid(offset: usize, reason: &'static str) -> Error {
    Error::InvalidQuery { offset, reason }
}
