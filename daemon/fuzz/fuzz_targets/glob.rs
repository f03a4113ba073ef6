//! Takes the input as a pattern and a subject, and compares with a matcher that tries everything.
//!
//! In `daemon/`: `cargo fuzz run -s none glob -- -max_total_time=60`
#![no_main]

use libfuzzer_sys::fuzz_target;
use localcached_syntax::Glob;
use localcached_syntax::glob::MAX_SEARCHED_RUN;

const MAX_SUBJECT_BYTES: usize = 128;

fuzz_target!(|input: &[u8]| {
    let [pattern_len, rest @ ..] = input else { return };
    let (pattern, subject) = rest.split_at(rest.len().min(usize::from(*pattern_len)));
    let subject = &subject[..subject.len().min(MAX_SUBJECT_BYTES)];
    match Glob::new(pattern) {
        Ok(glob) => assert_eq!(glob.matches(subject), naive(pattern, subject)),
        Err(_) => assert!(pattern.len() > MAX_SEARCHED_RUN + 2),
    }
});

/// Keeps every length of the subject that the pattern so far can match.
fn naive(mut pattern: &[u8], subject: &[u8]) -> bool {
    let mut lengths = vec![0];
    while let Some(&shortest) = lengths.first()
        && !pattern.is_empty()
    {
        lengths = if pattern[0] == b'*' {
            (shortest..=subject.len()).collect()
        } else {
            let fits = |&len: &usize| subject.get(len).is_some_and(|&byte| place(pattern, byte).0);
            lengths.into_iter().filter(fits).map(|len| len + 1).collect()
        };
        pattern = &pattern[place(pattern, 0).1..];
    }
    lengths.contains(&subject.len())
}

/// Whether the pattern's first place takes the byte, and how long that place is.
fn place(pattern: &[u8], byte: u8) -> (bool, usize) {
    match pattern[0] {
        b'?' => (true, 1),
        b'[' => class(pattern, byte),
        b'\\' if pattern.len() > 1 => (pattern[1] == byte, 2),
        plain => (plain == byte, 1),
    }
}

fn class(pattern: &[u8], byte: u8) -> (bool, usize) {
    let negated = pattern.get(1) == Some(&b'^');
    let (mut at, mut found) = (1 + usize::from(negated), false);
    while at < pattern.len() && pattern[at] != b']' {
        if pattern[at] == b'\\' && at + 1 < pattern.len() {
            found |= pattern[at + 1] == byte;
            at += 2;
        } else if at + 2 < pattern.len() && pattern[at + 1] == b'-' {
            let (from, to) = (pattern[at], pattern[at + 2]);
            found |= (from..=to).contains(&byte) || (to..=from).contains(&byte);
            at += 3;
        } else {
            found |= pattern[at] == byte;
            at += 1;
        }
    }
    (found != negated, pattern.len().min(at + 1))
}
