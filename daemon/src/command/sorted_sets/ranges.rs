//! The commands on a range of a sorted set. Every kind of range comes down to one of ranks.

use std::ops::Range;

use localcached_syntax::double;

use super::scores::{ZSET, peek, read, write_score};
use crate::cache::Ordered;
use crate::command::collections::{self, STORED, directed};
use crate::command::prelude::*;

pub(in crate::command) const COMMANDS: &[Command] = &[
    ZSET.read("zcount", 4, |k, a, o| count(k, a, o, By::Score)),
    ZSET.read("zlexcount", 4, |k, a, o| count(k, a, o, By::Name)),
    ZSET.read("zrange", -4, |k, a, o| list(k, a, o, None)),
    ZSET.read("zrevrange", -4, |k, a, o| list(k, a, o, Some((By::Rank, true)))),
    ZSET.read("zrangebyscore", -4, |k, a, o| list(k, a, o, Some((By::Score, false)))),
    ZSET.read("zrevrangebyscore", -4, |k, a, o| list(k, a, o, Some((By::Score, true)))),
    ZSET.read("zrangebylex", -4, |k, a, o| list(k, a, o, Some((By::Name, false)))),
    ZSET.read("zrevrangebylex", -4, |k, a, o| list(k, a, o, Some((By::Name, true)))),
    ZSET.write("zrangestore", -5, zrangestore).keys(1, 2, 1).uses(STORED),
    ZSET.write("zremrangebyrank", 4, |k, a, o| remove(k, a, o, By::Rank)),
    ZSET.write("zremrangebyscore", 4, |k, a, o| remove(k, a, o, By::Score)),
    ZSET.write("zremrangebylex", 4, |k, a, o| remove(k, a, o, By::Name)),
];

/// What the ends of a range are.
#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

/// One end of a range of scores or names. The flag says whether a member that is at it lies below it.
#[derive(Clone, Copy)]
enum Cut<'a> {
    Score(f64, bool),
    Name(&'a [u8], bool),
    BelowAll,
    AboveAll,
}

impl<'a> Cut<'a> {
    fn parse(text: &'a [u8], by: By, is_upper: bool) -> Result<Self, Failure> {
        let score = |text, is_above| double::parse_bound(text).map(|it| Self::Score(it, is_above));
        let (cut, error) = match by {
            By::Score => {
                let cut = match text {
                    [b'(', rest @ ..] => score(rest, !is_upper),
                    _ => score(text, is_upper),
                };
                (cut, "min or max is not a float")
            }
            _ => {
                let cut = match text {
                    [b'(', name @ ..] => Some(Self::Name(name, !is_upper)),
                    [b'[', name @ ..] => Some(Self::Name(name, is_upper)),
                    [b'-'] | [b'-', 0, ..] => Some(Self::BelowAll),
                    [b'+'] | [b'+', 0, ..] => Some(Self::AboveAll),
                    _ => None,
                };
                (cut, "min or max not valid string range item")
            }
        };
        cut.ok_or(Failure::coded("ERR", error))
    }

    /// How many members lie below it.
    fn rank(self, set: &Ordered) -> usize {
        set.partition_point(|score, name| match self {
            Self::Score(cut, is_above) => score < cut || is_above && score == cut,
            Self::Name(cut, is_above) => name < cut || is_above && name == cut,
            Self::BelowAll => false,
            Self::AboveAll => true,
        })
    }
}

#[derive(Clone, Copy)]
enum Span<'a> {
    Ranks(i64, i64),
    Between(Cut<'a>, Cut<'a>),
}

impl<'a> Span<'a> {
    fn parse(lower: &'a [u8], upper: &'a [u8], by: By) -> Result<Self, Failure> {
        Ok(match by {
            By::Rank => Self::Ranks(integer(lower)?, integer(upper)?),
            _ => Self::Between(Cut::parse(lower, by, false)?, Cut::parse(upper, by, true)?),
        })
    }

    fn ranks(self, set: &Ordered) -> Range<usize> {
        match self {
            Self::Ranks(first, last) => collections::ranks(first, last, set.len()),
            Self::Between(lower, upper) => {
                let end = upper.rank(set);
                lower.rank(set).min(end)..end
            }
        }
    }
}

/// What ZRANGE and its older forms ask for.
struct Query<'a> {
    span: Span<'a>,
    is_reversed: bool,
    with_scores: bool,
    /// How many members to pass over, and how many to take, which is all if it is negative.
    limit: (i64, i64),
}

impl<'a> Query<'a> {
    /// `words` follow the key. `fixed` is the kind and the direction, where the command's name gives them.
    fn parse(words: Args<'a>, fixed: Option<(By, bool)>, stores: bool) -> Result<Self, Failure> {
        let (mut by, mut is_reversed) = fixed.unzip();
        let (mut options, mut with_scores, mut limit) = (words.from(2), false, (0, -1));
        while let Some(option) = options.next() {
            match &*Word::of(option) {
                b"withscores" if !stores => with_scores = true,
                b"limit" if options.len() >= 2 => {
                    limit = (integer(options.at(0))?, integer(options.at(1))?);
                    options = options.from(2);
                }
                b"rev" if is_reversed.is_none() => is_reversed = Some(true),
                b"byscore" if by.is_none() => by = Some(By::Score),
                b"bylex" if by.is_none() => by = Some(By::Name),
                _ => return Err(Failure::SYNTAX),
            }
        }
        let (by, is_reversed) = (by.unwrap_or(By::Rank), is_reversed.unwrap_or(false));
        if by == By::Rank && limit.1 != -1 {
            return Err(Failure::new(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Failure::new(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let lower_at = usize::from(is_reversed && by != By::Rank);
        let span = Span::parse(words.at(lower_at), words.at(1 - lower_at), by)?;
        Ok(Self { span, is_reversed, with_scores, limit })
    }

    fn ranks(&self, set: &Ordered) -> Range<usize> {
        let all = self.span.ranks(set);
        // A part of `within`, counted from the end at which the query starts.
        let (within, part) = match self.span {
            Span::Ranks(..) => (0..set.len(), all),
            Span::Between(..) => {
                let [skipped, taken] =
                    [self.limit.0, self.limit.1].map(|it| it.try_into().unwrap_or(usize::MAX));
                (all.clone(), skipped.min(all.len())..skipped.saturating_add(taken).min(all.len()))
            }
        };
        match self.is_reversed {
            true => within.end - part.end..within.end - part.start,
            false => within.start + part.start..within.start + part.end,
        }
    }
}

fn count(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, by: By) -> Replied {
    let span = Span::parse(args.at(2), args.at(3), by)?;
    out.integer(read(keys, args.at(1))?.map_or(0, |set| span.ranks(set).len()))
}

fn list(
    keys: &mut Transaction<'_>,
    args: Args<'_>,
    out: &mut Out<'_>,
    fixed: Option<(By, bool)>,
) -> Replied {
    let query = Query::parse(args.from(2), fixed, false)?;
    let Some(set) = read(keys, args.at(1))? else { return out.empty_array() };
    let members = set.range(query.ranks(set));
    let members = (members.len(), directed(members, query.is_reversed));
    collections::write_pairs(out, members, query.with_scores.then_some(write_score))
}

fn zrangestore(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let query = Query::parse(args.from(3), None, true)?;
    let source = read(keys, args.at(2))?.cloned();
    let members = source.iter().flat_map(|set| set.range(query.ranks(set)));
    out.integer(collections::store(keys, args.at(1), Format::SortedSet, members)?)
}

fn remove(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, by: By) -> Replied {
    let span = Span::parse(args.at(2), args.at(3), by)?;
    let ranks = peek(keys, args.at(1))?.map(|set| span.ranks(set));
    out.integer(collections::remove_ranks(keys, args.at(1), Format::SortedSet, ranks.as_slice())?)
}
