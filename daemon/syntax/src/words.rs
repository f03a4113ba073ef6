//! Splits a line into words, with the quotes and escapes of `redis-cli`.

use crate::args::Span;
use crate::request::{Dialect, Error};

/// Appends the words to `bytes`, and their places to `spans`.
pub(crate) fn split(
    mut line: &[u8],
    dialect: Dialect,
    max_words: usize,
    bytes: &mut Vec<u8>,
    spans: &mut Vec<Span>,
) -> Result<(), Error> {
    loop {
        while line.first().is_some_and(is_space) {
            line = &line[1..];
        }
        if line.is_empty() {
            return Ok(());
        }
        if spans.len() == max_words {
            return Err(Error::LongLine);
        }
        let start = bytes.len();
        line = match dialect {
            Dialect::Redis => redis_word(line, bytes).ok_or(Error::Quotes)?,
            Dialect::Text => text_word(line, bytes),
        };
        spans.push(Span::new(start, bytes.len()));
    }
}

/// A quote may open anywhere in a word, and must then end it. Returns the rest of the line.
fn redis_word<'a>(line: &'a [u8], bytes: &mut Vec<u8>) -> Option<&'a [u8]> {
    match take_until(line, bytes, |byte| b" \t\r\n\"'".contains(byte)) {
        [quote @ (b'"' | b'\''), rest @ ..] => quoted(rest, *quote, bytes),
        rest => Some(rest),
    }
}

/// Only a word that is wholly in double quotes is unquoted, so that JSON can be typed as it is.
fn text_word<'a>(line: &'a [u8], bytes: &mut Vec<u8>) -> &'a [u8] {
    let start = bytes.len();
    // A failed try ends at the next quote, so no part of the line is gone over more than twice.
    line.strip_prefix(b"\"").and_then(|rest| quoted(rest, b'"', bytes)).unwrap_or_else(|| {
        bytes.truncate(start);
        take_until(line, bytes, is_space)
    })
}

fn take_until<'a>(line: &'a [u8], bytes: &mut Vec<u8>, is_end: fn(&u8) -> bool) -> &'a [u8] {
    let (word, rest) = line.split_at(line.iter().position(is_end).unwrap_or(line.len()));
    bytes.extend_from_slice(word);
    rest
}

fn quoted<'a>(mut line: &'a [u8], quote: u8, bytes: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).unwrap_or(0) as u8;
    loop {
        let (byte, rest) = match (quote, line) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex(*high) << 4 | hex(*low), rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescaped(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest.first().is_none_or(is_space).then_some(rest);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
            (_, []) => return None,
        };
        bytes.push(byte);
        line = rest;
    }
}

fn unescaped(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}
