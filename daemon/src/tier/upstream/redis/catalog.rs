//! The server's own table of its commands, which says where the keys are in one that we do not offer.
//!
//! A key that is not found would reach the server without its region's prefix. So a command is refused
//! unless the table accounts for all of its keys.

use foldhash::HashMap;
use localcached_syntax::integer;

use crate::model::Effect;
use crate::tier::upstream::{RedisCommand, Response, Unfit};

const NO_KEYS: Unfit = Unfit::Refused("only commands on keys are passed on to the upstream");
const REACHES_OUT: Unfit =
    Unfit::Refused("it could reach outside the region, so it is not passed on to the upstream");
const UNPLACED: Unfit =
    Unfit::Refused("the upstream does not say which of these arguments are keys");

/// What the reply to COMMAND says, by each command's name in lower case, as in `xinfo|stream`.
#[derive(Debug, Default)]
pub(super) struct Catalog(HashMap<Vec<u8>, Entry>);

#[derive(Debug)]
struct Entry {
    /// The number of words, or the least number, negated.
    arity: i64,
    has_subcommands: bool,
    is_write: bool,
    may_block: bool,
    /// Whether it is about the server, a channel or the cluster, even if it names a key.
    is_barred: bool,
    /// `None` if they do not account for every key.
    specs: Option<Vec<KeySpec>>,
}

/// A run of keys among a command's words.
#[derive(Debug)]
struct KeySpec {
    start: Start,
    end: End,
    step: usize,
    is_read_only: bool,
}

#[derive(Debug)]
enum Start {
    At(usize),
    /// After this word, which is looked for from that place on.
    After(String, usize),
}

/// Places are counted from the start, or from the command's end if they are negative.
#[derive(Debug)]
enum End {
    /// With a `share` above 1, only one in so many of the words up to there is in the run.
    Last {
        at: i64,
        share: usize,
    },
    Counted {
        count_at: usize,
        first: usize,
    },
}

impl Catalog {
    /// `None` if the server has refused to list its commands.
    pub(super) fn of(reply: &Response) -> Option<Self> {
        let mut catalog = Self::default();
        for row in reply.items()? {
            catalog.add(row);
        }
        Some(catalog)
    }

    /// A row that is not understood is left out.
    fn add(&mut self, row: &Response) -> Option<()> {
        let [name, Response::Integer(arity), flags, first, last, step, rest @ ..] = row.items()?
        else {
            return None;
        };
        let list = |at: usize| rest.get(at).and_then(Response::items).unwrap_or_default();
        let (categories, specs, subcommands) = (list(0), list(2), list(3));
        let flags = flags.items()?;
        let specs = match specs {
            // Redis 6, and a module that gives no key specifications.
            [] if has(flags, "movablekeys") => None,
            [] => Some(Vec::from_iter(KeySpec::of_range(first, last, step))),
            specs => specs.iter().map(KeySpec::of).collect(),
        };
        let entry = Entry {
            arity: *arity,
            has_subcommands: !subcommands.is_empty(),
            is_write: !has(flags, "readonly"),
            may_block: has(flags, "blocking") || has(categories, "@blocking"),
            is_barred: ["admin", "pubsub", "asking"].iter().any(|flag| has(flags, flag)),
            specs,
        };
        self.0.insert(name.text()?.to_ascii_lowercase().into(), entry);
        subcommands.iter().for_each(|row| _ = self.add(row));
        Some(())
    }

    pub(super) fn describe(&self, words: Vec<Vec<u8>>) -> Result<RedisCommand, Unfit> {
        let mut name = words[0].to_ascii_lowercase();
        let mut entry = self.0.get(&name).ok_or(Unfit::Unknown)?;
        if entry.has_subcommands {
            name.push(b'|');
            name.extend(words.get(1).ok_or(NO_KEYS)?.to_ascii_lowercase());
            entry = self.0.get(&name).ok_or(NO_KEYS)?;
        }
        if entry.specs.as_ref().is_some_and(Vec::is_empty) {
            return Err(NO_KEYS);
        }
        if entry.is_barred || matches!(&*name, b"migrate" | b"move") {
            return Err(REACHES_OUT);
        }
        let (len, arity) = (words.len() as i64, entry.arity);
        if if arity < 0 { len < arity.saturating_neg() } else { len != arity } {
            return Err(Unfit::Arity(String::from_utf8_lossy(&name).into()));
        }
        let mut keys = match &*name {
            b"sort" | b"sort_ro" => keys_of_sort(&words)?,
            _ => entry.keys(&words).ok_or(UNPLACED)?,
        };
        // Two runs may hold the same word, which must get only one prefix.
        keys.sort_by_key(|&(at, effect)| (at, effect == Effect::Read));
        keys.dedup_by_key(|key| key.0);
        if keys.is_empty() {
            return Err(NO_KEYS);
        }
        let has_block = || words.iter().any(|word| option(word).eq_ignore_ascii_case(b"block"));
        let may_block = entry.may_block && (!name.starts_with(b"xread") || has_block());
        Ok(RedisCommand { words, keys, is_write: entry.is_write, may_block })
    }
}

impl Entry {
    fn keys(&self, words: &[Vec<u8>]) -> Option<Vec<(usize, Effect)>> {
        let mut keys = Vec::new();
        for spec in self.specs.as_ref()? {
            let is_written = self.is_write && !spec.is_read_only;
            let effect = if is_written { Effect::AlwaysWritten } else { Effect::Read };
            keys.extend(spec.places(words)?.step_by(spec.step).map(|at| (at, effect)));
        }
        Some(keys)
    }
}

impl KeySpec {
    fn of(spec: &Response) -> Option<Self> {
        let flags = spec.get("flags")?.items()?;
        if has(flags, "incomplete") || has(flags, "not_key") {
            return None;
        }
        let [begin, find] = ["begin_search", "find_keys"].map(|it| spec.get(it)?.get("spec"));
        let (begin, find) = begin.zip(find)?;
        let count = |map: &Response, name| map.get(name)?.count();
        let start = match begin.field("keyword") {
            Some(keyword) => Start::After(keyword.into(), count(begin, "startfrom")?),
            None => Start::At(count(begin, "index").filter(|&at| at > 0)?),
        };
        let end = match find.get("lastkey") {
            Some(&Response::Integer(at)) => End::Last { at, share: count(find, "limit")? },
            _ => End::Counted {
                count_at: count(find, "keynumidx")?,
                first: count(find, "firstkey")?,
            },
        };
        let step = count(find, "keystep")?.max(1);
        Some(Self { start, end, step, is_read_only: has(flags, "RO") })
    }

    /// `None` for a command with no keys.
    fn of_range(first: &Response, last: &Response, step: &Response) -> Option<Self> {
        let (first, &Response::Integer(last)) = (first.count().filter(|&it| it > 0)?, last) else {
            return None;
        };
        let end = End::Last { at: if last < 0 { last } else { last - first as i64 }, share: 0 };
        Some(Self { start: Start::At(first), end, step: step.count()?.max(1), is_read_only: false })
    }

    /// `None` if the words are not what it expects.
    fn places(&self, words: &[Vec<u8>]) -> Option<std::ops::Range<usize>> {
        let start = match &self.start {
            Start::At(at) => *at,
            Start::After(keyword, from) => {
                let is_keyword =
                    |&at: &usize| option(&words[at]).eq_ignore_ascii_case(keyword.as_bytes());
                let mut found = (*from..words.len()).filter(is_keyword);
                match (found.next(), found.next()) {
                    (None, _) => return Some(0..0),
                    (Some(at), None) => at + 1,
                    // GEORADIUS, for one, obeys its last STORE, and its table names the first.
                    _ => return None,
                }
            }
        };
        let left = words.len().saturating_sub(start);
        let (first, len) = match self.end {
            End::Last { at: at @ 0.., .. } => (start, left.min(at as usize + 1)),
            End::Last { at, share } => {
                (start, (left / share.max(1)).saturating_add_signed(at as isize + 1))
            }
            End::Counted { count_at, first } => {
                let count = usize::try_from(integer(words.get(start + count_at)?)?).ok()?;
                (start + first, count.checked_mul(self.step)?.saturating_sub(self.step - 1))
            }
        };
        Some(first..first.checked_add(len)?).filter(|run| len == 0 || run.end <= words.len())
    }
}

/// Redis reads the name of an option only up to a zero byte.
fn option(word: &[u8]) -> &[u8] {
    word.split(|&byte| byte == 0).next().unwrap_or_default()
}

fn has(list: &[Response], name: &str) -> bool {
    list.iter().any(|item| item.text() == Some(name))
}

/// No key specification can describe SORT. A pattern with a star names keys after the elements.
fn keys_of_sort(words: &[Vec<u8>]) -> Result<Vec<(usize, Effect)>, Unfit> {
    let (mut keys, mut at) = (vec![(1, Effect::Read)], 2);
    while let [name, value, ..] = words.get(at..).unwrap_or_default() {
        at += match &*option(name).to_ascii_lowercase() {
            b"by" | b"get" if value.contains(&b'*') => return Err(REACHES_OUT),
            b"by" | b"get" => 2,
            b"limit" => 3,
            b"store" => {
                keys.push((at + 1, Effect::AlwaysWritten));
                2
            }
            _ => 1,
        };
    }
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A row as Redis 6 gives it, and as later versions do for a module with no key specifications.
    fn row(name: &str, flag: &str, [first, last, step]: [i64; 3]) -> Response {
        let head = [Response::Bytes(name.into()), Response::Integer(-2)];
        let flags = Response::Set(vec![Response::Status(flag.into())]);
        let range = [first, last, step].map(Response::Integer);
        Response::Array(head.into_iter().chain([flags]).chain(range).collect())
    }

    #[test]
    fn without_key_specifications_only_a_plain_range_of_keys_is_believed() {
        let catalog = Catalog::of(&Response::Array(vec![
            row("JSON.GET", "readonly", [1, 1, 1]),
            row("JSON.MGET", "readonly", [1, -2, 1]),
            row("JSON.MSET", "write", [1, -1, 3]),
            row("odd", "movablekeys", [1, 1, 1]),
            row("FT.SEARCH", "readonly", [0, 0, 0]),
            Response::Nil,
        ]));
        let (read, written) = (Effect::Read, Effect::AlwaysWritten);
        for (command, expected) in [
            ("json.get a $", Ok(vec![(1, read)])),
            ("JSON.MGET a b $", Ok(vec![(1, read), (2, read)])),
            ("JSON.MSET a $ 1 b $ 2", Ok(vec![(1, written), (4, written)])),
            ("JSON.GET", Err(Unfit::Arity("json.get".into()))),
            ("odd a", Err(UNPLACED)),
            ("FT.SEARCH index *", Err(NO_KEYS)),
            ("other a", Err(Unfit::Unknown)),
        ] {
            let words = command.split(' ').map(Vec::from).collect();
            let described = catalog.as_ref().unwrap().describe(words);
            assert_eq!(described.map(|it| it.keys), expected, "{command}");
        }
    }
}
