//! Requests in RESP, and as lines of words.

use crate::args::{Args, Span};
use crate::{integer, words};

/// A marker, a 64-bit number and a line end.
const MAX_HEADER_BYTES: usize = 23;
/// Room that a parser keeps between requests, in words and in bytes.
const KEPT_CAPACITY: (usize, usize) = (256, 4096);

/// How a line is split into words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// As an inline command of Redis.
    Redis,
    /// At spaces, except within a word that is wholly in double quotes.
    Text,
}

/// How large a request may be. The lengths must be below 4 GiB.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// Words in one request.
    pub words: usize,
    /// Bytes of one request in RESP.
    pub request_bytes: usize,
    /// Bytes of one line.
    pub line_bytes: usize,
}

/// Why a stream cannot go on. The words are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("invalid multibulk length")]
    Count,
    #[error("invalid multibulk length")]
    TooManyWords,
    #[error("too big mbulk count string")]
    LongCount,
    #[error("too big bulk count string")]
    LongLength,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    Marker(u8),
    #[error("invalid bulk length")]
    Length,
    #[error("invalid bulk length")]
    TooLong,
    #[error("expected CRLF after the bulk data")]
    Terminator,
    #[error("too big inline request")]
    LongLine,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("this port does not speak HTTP")]
    Http,
}

/// A whole request.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The command and its arguments. An empty request has none, and gets no reply.
    pub words: Args<'a>,
    /// The bytes that it takes in the stream.
    pub len: usize,
}

/// Reads one request at a time. It remembers how far it got, so no byte of a valid request is
/// looked at twice.
#[derive(Debug, Default)]
pub struct Parser {
    spans: Vec<Span>,
    /// The words of a line, without their quotes.
    unquoted: Vec<u8>,
    /// How much of the input has been understood.
    at: usize,
    announced_words: usize,
    is_whole: bool,
}

impl Parser {
    /// The request that `input` starts with, or `None` if it has not all arrived. Until
    /// [`Parser::advance`], each call must be given the input of the last, with or without more.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        dialect: Dialect,
        bounds: Bounds,
    ) -> Result<Option<Request<'a>>, Error> {
        let is_resp = input.first() == Some(&b'*');
        self.is_whole = self.is_whole
            || if is_resp {
                self.read_array(input, bounds)?
            } else {
                self.read_line(input, dialect, bounds)?
            };
        let bytes = if is_resp { input } else { &self.unquoted };
        let words = Args { bytes, spans: &self.spans };
        Ok(self.is_whole.then_some(Request { words, len: self.at }))
    }

    /// Moves on to the next request.
    #[inline]
    pub fn advance(&mut self) {
        (self.at, self.announced_words, self.is_whole) = (0, 0, false);
        self.spans.clear();
        self.spans.shrink_to(KEPT_CAPACITY.0);
        self.unquoted.clear();
        self.unquoted.shrink_to(KEPT_CAPACITY.1);
    }

    #[inline]
    fn read_array(&mut self, input: &[u8], bounds: Bounds) -> Result<bool, Error> {
        if self.at == 0 {
            let count = header(input, 0, Error::Count).or_else(|it| explain(it, input, 0, bounds));
            let Some((count, end)) = count? else { return Ok(false) };
            (self.announced_words, self.at) = (count.max(0) as usize, end);
        }
        if self.announced_words > bounds.words {
            return Err(Error::TooManyWords);
        }
        while self.spans.len() < self.announced_words {
            let word = bulk(input, self.at, bounds.request_bytes);
            let Some((start, end)) = word.or_else(|it| explain(it, input, self.at, bounds))? else {
                return Ok(false);
            };
            self.spans.push(Span::new(start, end));
            self.at = end + 2;
        }
        Ok(true)
    }

    fn read_line(&mut self, input: &[u8], dialect: Dialect, bounds: Bounds) -> Result<bool, Error> {
        let allowed = &input[..input.len().min(bounds.line_bytes)];
        let Some(end) = memchr::memchr(b'\n', allowed.get(self.at..).unwrap_or_default()) else {
            self.at = allowed.len();
            return if self.at < bounds.line_bytes { Ok(false) } else { Err(Error::LongLine) };
        };
        self.at += end + 1;
        let line = &input[..self.at - 1];
        if is_http(line) {
            return Err(Error::Http);
        }
        words::split(line, dialect, bounds.words, &mut self.unquoted, &mut self.spans)?;
        Ok(true)
    }
}

/// The second word of each short RESP request that `input` starts with, which is usually its key.
#[inline]
pub fn likely_keys(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    const MAX_WORDS: i64 = 8;
    let mut at = 0;
    std::iter::from_fn(move || {
        input.get(at).filter(|&&marker| marker == b'*')?;
        let (count @ 2..=MAX_WORDS, end) = header(input, at, Error::Count).ok()?? else {
            return None;
        };
        at = end;
        let mut key = None;
        for word in 0..count {
            let (start, end) = bulk(input, at, input.len()).ok()??;
            key = key.or((word == 1).then(|| &input[start..end]));
            at = end + 2;
        }
        key
    })
}

/// Where the bytes of the bulk string at `at` start and end.
#[inline(always)]
fn bulk(input: &[u8], at: usize, max_end: usize) -> Result<Option<(usize, usize)>, Error> {
    match input.get(at) {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(Error::Marker(other)),
    }
    let Some((len, start)) = header(input, at, Error::Length)? else { return Ok(None) };
    let end = start + usize::try_from(len).map_err(|_| Error::Length)?;
    if end + 2 > max_end {
        return Err(Error::TooLong);
    }
    match input.get(end..end + 2) {
        None => Ok(None),
        Some(b"\r\n") => Ok(Some((start, end))),
        Some(_) => Err(Error::Terminator),
    }
}

/// The number after the marker at `at`, and where its line ends.
#[inline(always)]
fn header(input: &[u8], at: usize, invalid: Error) -> Result<Option<(i64, usize)>, Error> {
    let line = &input[at..];
    let digit = |byte: &u8| i64::from(byte - b'0');
    match line {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => return Ok(Some((digit(ones), at + 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            return Ok(Some((10 * digit(tens) + digit(ones), at + 5)));
        }
        _ => {}
    }
    let Some(end) = line.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') else {
        return if line.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(invalid) };
    };
    let number = line[1..end].strip_suffix(b"\r").and_then(integer).ok_or(invalid)?;
    Ok(Some((number, at + end + 1)))
}

/// The error for a bad header at `at` depends on whether its line ends, so it waits to see that.
#[cold]
fn explain<T>(error: Error, input: &[u8], at: usize, bounds: Bounds) -> Result<Option<T>, Error> {
    let endless = match error {
        Error::Count => Error::LongCount,
        Error::Length => Error::LongLength,
        _ => return Err(error),
    };
    let limit = bounds.request_bytes.min(at + bounds.line_bytes);
    match memchr::memchr(b'\n', input.get(at..limit.min(input.len())).unwrap_or_default()) {
        Some(_) => Err(error),
        None if input.len() < limit => Ok(None),
        None => Err(endless),
    }
}

/// A web page can make a browser send a request to any port, with commands in its body.
fn is_http(line: &[u8]) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let first = words.next().unwrap_or_default();
    let starts_request = match (words.next(), words.next(), words.next()) {
        (Some(target), Some([b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', ..]), None) => {
            matches!(target, [b'/', ..] | b"*")
                || target.windows(3).any(|bytes| bytes == b"://")
                || first == b"CONNECT"
        }
        _ => false,
    };
    starts_request
        || first.eq_ignore_ascii_case(b"post")
        || first.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"host:"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { words: 5, request_bytes: 64, line_bytes: 48 };

    /// The words, joined by bars. The input arrives a byte at a time, and then all at once.
    fn parsed(input: &[u8], dialect: Dialect) -> Result<Option<String>, Error> {
        let read = |parser: &mut Parser, len: usize| {
            let request = parser.parse(&input[..len], dialect, BOUNDS)?;
            Ok(request.map(|request| {
                let words = request.words.map(|word| word.escape_ascii().to_string());
                (words.collect::<Vec<_>>().join("|"), request.len)
            }))
        };
        let mut parser = Parser::default();
        let piecewise =
            (0..=input.len()).map(|len| read(&mut parser, len)).find(|read| *read != Ok(None));
        let whole = read(&mut Parser::default(), input.len());
        assert_eq!(piecewise.unwrap_or(Ok(None)), whole);
        whole.map(|request| request.map(|(words, _)| words))
    }

    #[test]
    fn requests_give_the_same_words_however_they_arrive() {
        for (input, words) in [
            (&b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$2\r\n\r\n\r\n*1"[..], r"SET||\r\n"),
            (b"*0\r\n", ""),
            (b"*-1\r\n", ""),
            (b"\r\n", ""),
            (b" get  a\tb \n", "get|a|b"),
            (b"set \"a \\x41\\n\" 'b\\'\\n' k\"ey\"\r\n", r"set|a A\n|b\'\\n|key"),
            (b"SET version HTTP/1.1\n", "SET|version|HTTP/1.1"),
        ] {
            assert_eq!(parsed(input, Dialect::Redis), Ok(Some(words.into())));
        }
    }

    #[test]
    fn text_keeps_quotes_that_do_not_enclose_a_word() {
        let words = parsed(b"SET {\"a\":1} it's \"b c\" \"d\n", Dialect::Text);
        assert_eq!(words.unwrap().unwrap().replace('\\', ""), r#"SET|{"a":1}|it's|b c|"d"#);
    }

    #[test]
    fn faults_are_found_before_what_was_announced_arrives() {
        for (input, error) in [
            (&b"*x\r\n"[..], Error::Count),
            (b"*1\n", Error::Count),
            (b"*11111111111111111111111\r\n", Error::Count),
            (&[b'*'; 48], Error::LongCount),
            (b"*6\r\n", Error::TooManyWords),
            (b"*1\r\n:", Error::Marker(b':')),
            (b"*1\r\n$-1\r\n", Error::Length),
            (b"*1\r\n$9223372036854775807\r\n", Error::TooLong),
            (b"*1\r\n$1\r\nabc", Error::Terminator),
            (&[b'a'; 48], Error::LongLine),
            (b"a b c d e f\n", Error::LongLine),
            (b"get \"a\n", Error::Quotes),
            (b"get 'a'b\n", Error::Quotes),
        ] {
            assert_eq!(parsed(input, Dialect::Redis), Err(error), "{}", input.escape_ascii());
        }
    }

    #[test]
    fn http_is_known_by_its_first_line() {
        for line in ["GET /a HTTP/1.1", "SET /'a HTTP/1.0", "OPTIONS * HTTP/1.1", "post", "Host:a"]
        {
            for dialect in [Dialect::Redis, Dialect::Text] {
                assert_eq!(parsed(format!("{line}\r\n").as_bytes(), dialect), Err(Error::Http));
            }
        }
    }

    #[test]
    fn likely_keys_stop_at_an_unfinished_request() {
        let input =
            b"*2\r\n$3\r\nGET\r\n$1\r\na\r\n*3\r\n$3\r\nSET\r\n$1\r\nb\r\n$0\r\n\r\n*2\r\n$1";
        assert!(likely_keys(input).eq([b"a", b"b"]));
    }
}
