//! Sorted sets. A member is an element's name, and its score is the value.
//!
//! The commands on single members and on the two ends are here. Those on `ranges`, and the `algebra` of several
//! sets, have files of their own. All three read and write `scores` alike.

pub(super) mod algebra;
pub(super) mod ranges;
mod scores;

use foldhash::HashMap;
use localcached_syntax::double;

use self::scores::{ZSET, decode, encode, peek, read, write_score};
use super::collections::{self, ALWAYS_WRITTEN, MultiPop, directed, end_ranks};
use super::prelude::*;
use crate::cache::Ordered;

pub(super) const COMMANDS: &[Command] = &[
    ZSET.read("zcard", 2, zcard),
    ZSET.read("zscore", 3, zscore),
    ZSET.read("zmscore", -3, zmscore),
    ZSET.read("zrank", 3, |k, a, o| rank(k, a, o, false)),
    ZSET.read("zrevrank", 3, |k, a, o| rank(k, a, o, true)),
    ZSET.read("zrandmember", -2, zrandmember).rewritten(collections::check_picks),
    ZSET.read("zscan", -3, zscan),
    ZSET.write("zadd", -4, |k, a, o| add(k, a, o, false)).uses(ALWAYS_WRITTEN),
    ZSET.write("zincrby", 4, |k, a, o| add(k, a, o, true)).uses(ALWAYS_WRITTEN),
    ZSET.write("zrem", -3, zrem),
    ZSET.write("zpopmin", -2, |k, a, o| pop(k, a, o, false)),
    ZSET.write("zpopmax", -2, |k, a, o| pop(k, a, o, true)),
    ZSET.write("zmpop", -4, zmpop).counted_keys(1, false),
    ZSET.write("bzpopmin", -3, |k, a, o| pop_first(k, a, o, false))
        .keys(1, -2, 1)
        .blocking(ZSET.blocking(-1)),
    ZSET.write("bzpopmax", -3, |k, a, o| pop_first(k, a, o, true))
        .keys(1, -2, 1)
        .blocking(ZSET.blocking(-1)),
    ZSET.write("bzmpop", -5, bzmpop).counted_keys(2, false).blocking(ZSET.blocking(1)),
];

const ENDS: [&[u8]; 2] = [b"min", b"max"];

/// The options of ZADD.
#[derive(Default)]
struct AddOptions {
    only_new: bool,
    only_old: bool,
    only_greater: bool,
    only_less: bool,
    counts_changed: bool,
    increments: bool,
}

impl AddOptions {
    /// Gives the scores and members that follow them too.
    fn parse(mut words: Args<'_>, increments: bool) -> Result<(Self, Args<'_>), Failure> {
        let mut it = Self { increments, ..Self::default() };
        while let Some(word) = words.get(0) {
            *match &*Word::of(word) {
                b"nx" => &mut it.only_new,
                b"xx" => &mut it.only_old,
                b"gt" => &mut it.only_greater,
                b"lt" => &mut it.only_less,
                b"ch" => &mut it.counts_changed,
                b"incr" => &mut it.increments,
                _ => break,
            } = true;
            words.next();
        }
        let conditions = [it.only_new, it.only_greater, it.only_less];
        Err(Failure::new(if words.is_empty() || words.len() % 2 == 1 {
            return Err(Failure::SYNTAX);
        } else if it.only_new && it.only_old {
            "XX and NX options at the same time are not compatible"
        } else if conditions.into_iter().filter(|&is_set| is_set).count() > 1 {
            "GT, LT, and/or NX options at the same time are not compatible"
        } else if it.increments && words.len() > 2 {
            "INCR option supports a single increment-element pair"
        } else {
            return Ok((it, words));
        }))
    }

    /// The score that a member gets, unless the options leave it alone.
    fn new_score(&self, old: Option<f64>, given: f64) -> Result<Option<f64>, Failure> {
        let Some(old) = old else { return Ok((!self.only_old).then_some(given)) };
        let new = if self.increments { old + given } else { given };
        if new.is_nan() && !self.only_new {
            return Err(Failure::new("resulting score is not a number (NaN)"));
        }
        let is_barred =
            self.only_new || self.only_greater && new <= old || self.only_less && new >= old;
        Ok((!is_barred).then_some(new))
    }
}

fn write_score_of(out: &mut Out<'_>, set: Option<&Ordered>, member: &[u8]) -> Replied {
    match set.and_then(|set| set.get(member)) {
        Some(score) => write_score(out, score),
        None => out.null(),
    }
}

fn zcard(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(read(keys, args.at(1))?.map_or(0, Ordered::len))
}

fn zscore(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    write_score_of(out, read(keys, args.at(1))?, args.at(2))
}

fn zmscore(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let set = read(keys, args.at(1))?;
    out.array(args.len() - 2);
    args.from(2).try_for_each(|member| write_score_of(out, set, member))
}

fn rank(
    keys: &mut Transaction<'_>,
    args: Args<'_>,
    out: &mut Out<'_>,
    is_reversed: bool,
) -> Replied {
    let (set, member) = (read(keys, args.at(1))?, args.at(2));
    let Some((set, score)) = set.and_then(|set| Some((set, decode(set.get(member)?)))) else {
        return out.null();
    };
    let rank = set.partition_point(|other, name| (other, name) < (score, member));
    out.integer(if is_reversed { set.len() - 1 - rank } else { rank })
}

fn zrandmember(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    collections::random_pairs(keys, args, out, (Format::SortedSet, b"withscores"), write_score)
}

fn zscan(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let found = collections::scan(keys, args, out, Format::SortedSet)?;
    out.array(2 * found.len());
    found.into_iter().try_for_each(|(member, score)| {
        out.bulk(member).and_then(|()| out.text(double::print(decode(score))))
    })
}

/// ZADD or ZINCRBY.
fn add(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, increments: bool) -> Replied {
    let (options, words) = AddOptions::parse(args.from(2), increments)?;
    let parse = |(score, member)| Some((member, double::parse(score)?));
    let given: Vec<_> =
        words.pairs().map(parse).collect::<Option<_>>().ok_or(Failure::NOT_A_FLOAT)?;
    let set = peek(keys, args.at(1))?;
    let (mut changes, mut earlier, mut last) = (Vec::new(), HashMap::default(), None);
    for &(member, score) in &given {
        let old = earlier.get(member).copied().or_else(|| set?.get(member).map(decode));
        last = options.new_score(old, score)?;
        if let Some(new) = last.filter(|&new| Some(new) != old) {
            changes.push((member, encode(new)));
            earlier.extend((given.len() > 1).then_some((member, new)));
        }
    }
    let edits: Vec<_> = changes.iter().map(|(member, score)| (*member, Some(&score[..]))).collect();
    let naming = Naming::As(if options.increments { "zincr" } else { "zadd" });
    let edit =
        |keys: &mut Transaction<'_>| collections::edit(keys, args.at(1), Format::SortedSet, &edits);
    let added = match edits.is_empty() {
        true => 0,
        false => keys.announcing(naming, edit)?.added,
    };
    match last {
        _ if !options.increments => {
            out.integer(if options.counts_changed { changes.len() } else { added })
        }
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zrem(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(collections::remove(keys, args.at(1), Format::SortedSet, args.from(2))?)
}

/// Removes members from one end, and writes each with its score. `begin` is told how many there are.
fn take(
    keys: &mut Transaction<'_>,
    key: &[u8],
    (is_highest, count): (bool, usize),
    (out, is_nested): (&mut Out<'_>, bool),
    begin: impl FnOnce(&mut Out<'_>, usize),
) -> Replied {
    let set = peek(keys, key)?;
    let ranks = end_ranks(set.map_or(0, Ordered::len), count, is_highest);
    begin(out, ranks.len());
    for (member, score) in set.iter().flat_map(|it| directed(it.range(ranks.clone()), is_highest)) {
        if is_nested { out.array(2) } else { &mut *out }.bulk(member)?;
        write_score(out, score)?;
    }
    let naming = Naming::As(if is_highest { "zpopmax" } else { "zpopmin" });
    keys.announcing(naming, |keys| {
        collections::remove_ranks(keys, key, Format::SortedSet, &[ranks])
    })?;
    Ok(())
}

fn pop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, is_highest: bool) -> Replied {
    if args.len() > 3 {
        return Err(Failure::SYNTAX);
    }
    let count = args.get(2).map(word::count).transpose()?;
    let is_nested = count.is_some() && out.is_resp3;
    take(keys, args.at(1), (is_highest, count.unwrap_or(1)), (out, is_nested), |out, len| {
        out.array(if is_nested { len } else { 2 * len });
    })
}

/// BZPOPMIN or BZPOPMAX.
fn pop_first(
    keys: &mut Transaction<'_>,
    args: Args<'_>,
    out: &mut Out<'_>,
    is_highest: bool,
) -> Replied {
    word::timeout(args.at(args.len() - 1))?;
    let names = args.from(1).take(args.len() - 2);
    let Some(key) = collections::first_filled(keys, names, Format::SortedSet)? else {
        return out.null_array();
    };
    out.array(3).bulk(key)?;
    take(keys, key, (is_highest, 1), (out, false), |_, _| {})
}

fn zmpop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    let pop = MultiPop::parse(args.from(1), ENDS)?;
    let Some(key) = collections::first_filled(keys, pop.keys, Format::SortedSet)? else {
        return out.null_array();
    };
    out.array(2).bulk(key)?;
    take(keys, key, (pop.is_from_back, pop.count), (out, true), |out, len| _ = out.array(len))
}

fn bzmpop(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    MultiPop::parse(args.from(2), ENDS)?;
    word::timeout(args.at(1))?;
    zmpop(keys, args.from(1), out)
}
