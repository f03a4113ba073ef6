//! The arguments that the scanning commands share.

use localcached_syntax::Glob;

use super::keys::type_name;
use super::prelude::*;
use crate::cache::Listed;

/// The options of SCAN and HSCAN.
pub struct Filter {
    pub count: usize,
    /// The glob as it was written.
    pub pattern: Option<Vec<u8>>,
    glob: Option<Glob>,
    kind: Option<Word>,
}

impl Filter {
    /// For KEYS.
    pub fn all(pattern: &[u8]) -> Result<Self, Failure> {
        Ok(Self {
            count: usize::MAX,
            pattern: Some(pattern.into()),
            glob: Glob::filter(pattern)?,
            kind: None,
        })
    }

    pub fn parse(mut options: Args<'_>, takes_type: bool) -> Result<Self, Failure> {
        let mut filter = Self { count: 10, pattern: None, glob: None, kind: None };
        while let Some(option) = options.next() {
            match (&*Word::of(option), options.next().ok_or(Failure::SYNTAX)?) {
                (b"match", pattern) => {
                    (filter.glob, filter.pattern) = (Glob::filter(pattern)?, Some(pattern.into()))
                }
                (b"type", kind) if takes_type => filter.kind = Some(Word::of(kind)),
                (b"count", count) => {
                    let count = usize::try_from(integer(count)?).ok().filter(|&count| count > 0);
                    filter.count = count.ok_or(Failure::SYNTAX)?;
                }
                _ => return Err(Failure::SYNTAX),
            }
        }
        Ok(filter)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.glob.as_ref().is_none_or(|glob| glob.matches(name))
    }

    pub fn takes(&self, entry: &Listed) -> bool {
        let name = match entry.format {
            Format::Foreign => &entry.value,
            format => type_name(format).as_bytes(),
        };
        self.kind.is_none_or(|kind| kind.eq_ignore_ascii_case(name)) && self.matches(&entry.key)
    }
}

/// An empty cursor is zero, and a negative one wraps, for clients that hold it in a signed number.
pub fn cursor(text: &[u8]) -> Result<u64, Failure> {
    let number = |digits| str::from_utf8(digits).ok()?.parse::<u64>().ok();
    let cursor = match text {
        [] => Some(0),
        [b'-', b'0'..=b'9', ..] => number(&text[1..]).map(u64::wrapping_neg),
        _ => number(text),
    };
    cursor.ok_or(Failure::new("invalid cursor"))
}
