//! Redis's types of key as our formats, and their contents as elements.

use localcached_store::Format;
use localcached_syntax::double;

use crate::tier::upstream::Response;

/// The position of a list's first element, and the gap to the next, which leave room as our own lists do.
const FIRST_POSITION: u64 = 1 << 63;
const POSITION_GAP: u64 = 1 << 20;

/// A name and a value.
pub(super) type Element = (Vec<u8>, Vec<u8>);

/// The commands that read one type of collection.
#[derive(Clone, Copy)]
pub(super) struct Reads {
    pub format: Format,
    pub len: &'static str,
    /// It gives some elements of a hash or a set.
    pub named: Option<&'static str>,
    /// A list has none.
    pub scan: Option<&'static str>,
    /// The command, and what follows the key.
    all: (&'static str, &'static [&'static str]),
}

impl Reads {
    /// `None` for a value, and for a type that we do not have.
    pub(super) fn of(format: Format) -> Option<Self> {
        let (len, named, scan, all): (_, _, _, (_, &[_])) = match format {
            Format::Hash => ("HLEN", Some("HMGET"), Some("HSCAN"), ("HGETALL", &[])),
            Format::Set => ("SCARD", Some("SMISMEMBER"), Some("SSCAN"), ("SMEMBERS", &[])),
            Format::List => ("LLEN", None, None, ("LRANGE", &["0", "-1"])),
            Format::SortedSet => {
                ("ZCARD", None, Some("ZSCAN"), ("ZRANGE", &["0", "-1", "WITHSCORES"]))
            }
            _ => return None,
        };
        Some(Self { format, len, named, scan, all })
    }

    pub(super) fn all(self, key: &[u8]) -> Vec<&[u8]> {
        let (name, rest) = self.all;
        [name.as_bytes(), key].into_iter().chain(rest.iter().map(|it| it.as_bytes())).collect()
    }
}

/// By the reply to TYPE. `None` for a missing key.
pub(super) fn format_of(kind: &Response) -> Option<Format> {
    Some(match kind.text()? {
        "none" => return None,
        "string" => Format::Raw,
        "hash" => Format::Hash,
        "set" => Format::Set,
        "list" => Format::List,
        "zset" => Format::SortedSet,
        _ => Format::Foreign,
    })
}

/// An item of the reply to [`Reads::named`].
pub(super) fn value_of(item: Response) -> Option<Vec<u8>> {
    match item {
        Response::Integer(1) => Some(Vec::new()),
        item => item.into_bytes(),
    }
}

/// The elements in a reply that has all of them, or a step of a scan. A list's start at this `rank`.
pub(super) fn elements_of(reply: Response, format: Format, rank: u64) -> Option<Vec<Element>> {
    let items = match reply {
        Response::Map(pairs) => pairs.into_iter().flat_map(|(name, value)| [name, value]).collect(),
        Response::Array(items) | Response::Set(items) => items,
        _ => return None,
    };
    let (mut words, mut elements) = (Vec::with_capacity(items.len()), Vec::new());
    for item in items {
        match item {
            Response::Bytes(word) => words.push(word),
            Response::Array(pair) => match <[_; 2]>::try_from(pair).ok()? {
                [Response::Bytes(name), Response::Double(text)] => words.extend([name, text]),
                _ => return None,
            },
            _ => return None,
        }
    }
    let mut words = words.into_iter();
    while let Some(word) = words.next() {
        let position = || FIRST_POSITION + (rank + elements.len() as u64) * POSITION_GAP;
        elements.push(match format {
            Format::List => (position().to_be_bytes().into(), word),
            Format::Set => (word, Vec::new()),
            Format::SortedSet => (word, score(&words.next()?)?),
            _ => (word, words.next()?),
        });
    }
    Some(elements)
}

fn score(text: &[u8]) -> Option<Vec<u8>> {
    double::parse(text).map(|score| score.to_be_bytes().into())
}
