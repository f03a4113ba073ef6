//! The first line of a script, such as `#!lua flags=no-writes`.

use localcached_syntax::request::{Bounds, Dialect, Parser};

use crate::run::ErrorLine;

const BOUNDS: Bounds = Bounds { words: 64, request_bytes: 4096, line_bytes: 4096 };
/// How much of a word an error quotes.
const QUOTED_BYTES: usize = 128;

/// Whether the script says that it writes, if it has such a line, and its code. That keeps the line's end, so
/// that errors give the right line numbers.
pub fn parse(body: &[u8]) -> Result<(Option<bool>, &[u8]), ErrorLine> {
    if !body.starts_with(b"#!") {
        return Ok((None, body));
    }
    let end = memchr::memchr(b'\n', body).ok_or("ERR Invalid script shebang")?;
    let (mut parser, mut writes) = (Parser::default(), true);
    let line = parser.parse(&body[..=end], Dialect::Redis, BOUNDS).ok().flatten();
    let words = line.ok_or("ERR Invalid engine in script shebang")?.words;
    let unexpected = |what: &str, word: &[u8]| {
        format!("ERR {what}: {}", String::from_utf8_lossy(&word[..word.len().min(QUOTED_BYTES)]))
    };
    if words.at(0) != b"#!lua" {
        return Err(unexpected("Unexpected engine in script shebang", words.at(0)));
    }
    for option in words.from(1) {
        let flags = option.strip_prefix(b"flags=");
        let flags = flags.ok_or_else(|| unexpected("Unknown lua shebang option", option))?;
        for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
            match flag {
                b"no-writes" => writes = false,
                // These are about replicas, clusters and Redis's memory limit.
                b"allow-oom" | b"allow-stale" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                _ => return Err(unexpected("Unexpected flag in script shebang", flag)),
            }
        }
    }
    Ok((Some(writes), &body[end..]))
}
