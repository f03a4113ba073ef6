//! Takes the input as a stream of RESP requests and lines. It must read the same whole as in pieces,
//! within its bounds, and the words of each request must survive being written in either form.
//!
//! In `daemon/`: `cargo fuzz run -s none resp -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_syntax::request::{Bounds, Dialect, Error, Parser, likely_keys};

const TIGHT: Bounds = Bounds { words: 6, request_bytes: 160, line_bytes: 96 };
const LOOSE: Bounds = Bounds { words: 1 << 16, request_bytes: 1 << 24, line_bytes: 1 << 24 };

type Words = Vec<Vec<u8>>;

fuzz_target!(|input: &[u8]| {
    let [choice, input @ ..] = input else { return };
    let dialect = if choice & 1 == 0 { Dialect::Redis } else { Dialect::Text };
    let bounds = if choice & 2 == 0 { TIGHT } else { LOOSE };
    let whole = read(input, dialect, bounds, usize::MAX);
    for piece in [1, 2 + usize::from(choice >> 2)] {
        assert_eq!(read(input, dialect, bounds, piece), whole);
    }
    for (key, words) in likely_keys(input).zip(&whole.0) {
        assert_eq!(key, words[1]);
    }
    for words in whole.0 {
        for written in [array(&words), line(&words)] {
            assert_eq!(read(&written, dialect, LOOSE, usize::MAX), (vec![words.clone()], None));
        }
    }
});

/// The requests, and the error that ended them, when `piece` bytes arrive at a time.
fn read(
    input: &[u8],
    dialect: Dialect,
    bounds: Bounds,
    piece: usize,
) -> (Vec<Words>, Option<Error>) {
    let (mut parser, mut requests) = (Parser::default(), Vec::new());
    let (mut start, mut end) = (0, 0);
    loop {
        let arrived = &input[start..end];
        let max_bytes =
            if arrived.starts_with(b"*") { bounds.request_bytes } else { bounds.line_bytes };
        match parser.parse(arrived, dialect, bounds) {
            Err(error) => return (requests, Some(error)),
            Ok(None) if end == input.len() => return (requests, None),
            Ok(None) => end = end.saturating_add(piece).min(input.len()),
            Ok(Some(request)) => {
                assert!((1..=max_bytes.min(arrived.len())).contains(&request.len));
                assert!(request.words.len() <= bounds.words);
                assert!(request.words.to_owned().args().eq(request.words));
                requests.push(request.words.map(<[u8]>::to_vec).collect());
                start += request.len;
                parser.advance();
            }
        }
    }
}

fn array(words: &Words) -> Vec<u8> {
    let mut out = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        out.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    out
}

fn line(words: &Words) -> Vec<u8> {
    let mut out = Vec::new();
    for word in words {
        out.push(b'"');
        for &byte in word {
            match byte {
                b'"' | b'\\' => out.extend([b'\\', byte]),
                ..=b' ' => out.extend(format!("\\x{byte:02x}").bytes()),
                _ => out.push(byte),
            }
        }
        out.extend(b"\" ");
    }
    out.push(b'\n');
    out
}
