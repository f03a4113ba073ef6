//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are all 1.

use foldhash::HashMap;
use localcached_syntax::double;

use super::scores::{ZSET, decode, encode, write_score};
use crate::cache::{AllElements, Value};
use crate::command::collections::{self, Names, STORED};
use crate::command::prelude::*;
use crate::command::table::Handler;

pub(in crate::command) const COMMANDS: &[Command] = &[
    listing("zunion", |k, a, o| list(k, a, o, Kind::Union)),
    listing("zinter", |k, a, o| list(k, a, o, Kind::Intersection)),
    listing("zdiff", |k, a, o| list(k, a, o, Kind::Difference)),
    storing("zunionstore", |k, a, o| store(k, a, o, Kind::Union)),
    storing("zinterstore", |k, a, o| store(k, a, o, Kind::Intersection)),
    storing("zdiffstore", |k, a, o| store(k, a, o, Kind::Difference)),
    ZSET.read("zintercard", -3, zintercard).counted_keys(1, false),
];

const fn listing(name: &'static str, run: Handler) -> Command {
    ZSET.read(name, -3, run).counted_keys(1, false)
}

const fn storing(name: &'static str, run: Handler) -> Command {
    ZSET.write(name, -4, run).counted_keys(2, true).uses(STORED)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Union,
    Intersection,
    Difference,
}

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Listed,
    Stored,
    Counted,
}

/// One key of the command.
#[derive(Clone, Copy)]
struct Source<'k> {
    /// `None` if it is missing.
    members: Option<AllElements<'k>>,
    weight: f64,
}

impl<'k> Source<'k> {
    fn read(keys: &'k Transaction<'_>, key: &[u8]) -> Result<Self> {
        let members = match keys.read(key)?.map(|entry| (entry.format, entry.value)) {
            None => None,
            Some((Format::Set | Format::SortedSet, Value::Collection(it))) => Some(it.all()?),
            Some(_) => return Err(Refusal::IsNot(Format::SortedSet)),
        };
        Ok(Self { members, weight: 1.0 })
    }

    fn score(&self, value: &[u8]) -> f64 {
        self.weight * if value.is_empty() { 1.0 } else { decode(value) }
    }

    fn get(&self, member: &[u8]) -> Option<f64> {
        Some(self.score(self.members?.get(member)?))
    }

    fn iter(self) -> impl Iterator<Item = (&'k [u8], f64)> {
        let members = self.members.into_iter().flat_map(AllElements::iter);
        members.map(move |(member, value)| (member, or_zero(self.score(value))))
    }
}

/// For infinity times zero, and for the sum of both infinities.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Combination<'k> {
    kind: Kind,
    sources: Vec<Source<'k>>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    limit: usize,
}

impl<'k> Combination<'k> {
    fn parse(
        keys: &'k Transaction<'_>,
        args: Args<'_>,
        kind: Kind,
        output: Output,
    ) -> Result<Self, Failure> {
        let words = args.from(if output == Output::Stored { 2 } else { 1 });
        let Ok(count @ 1..) = usize::try_from(integer(words.at(0))?) else {
            let before = "at least 1 input key is needed for '";
            return Err(Failure::quoting(before, &Word::of(args.at(0)), "' command"));
        };
        if count >= words.len() {
            return Err(Failure::SYNTAX);
        }
        let sources = words.from(1).take(count).map(|key| Source::read(keys, key));
        let (sources, sum) = (sources.collect::<Result<_>>()?, |a: f64, b: f64| or_zero(a + b));
        let mut it = Self { kind, sources, aggregate: sum, with_scores: false, limit: usize::MAX };
        let is_scored = kind != Kind::Difference && output != Output::Counted;
        let mut options = words.from(1 + count);
        while let Some(option) = options.next() {
            match (&*Word::of(option), options.len()) {
                (b"weights", left) if is_scored && left >= count => {
                    for (source, text) in it.sources.iter_mut().zip(&mut options) {
                        let error = Failure::new("weight value is not a float");
                        source.weight = double::parse(text).ok_or(error)?;
                    }
                }
                (b"aggregate", 1..) if is_scored => {
                    it.aggregate = match options.next().map(Word::of).as_deref() {
                        Some(b"sum") => sum,
                        // Of the two zeros the earlier stays, which `f64::min` does not promise.
                        Some(b"min") => |a, b| if b < a { b } else { a },
                        Some(b"max") => |a, b| if b > a { b } else { a },
                        _ => return Err(Failure::SYNTAX),
                    }
                }
                (b"withscores", _) if output == Output::Listed => it.with_scores = true,
                (b"limit", 1..) if output == Output::Counted => {
                    it.limit = collections::limit(options.next().unwrap_or_default())?
                }
                _ => return Err(Failure::SYNTAX),
            }
        }
        // An intersection goes through the smallest. Sums are rounded in this order too, as in Redis.
        if kind != Kind::Difference {
            it.sources.sort_by_key(|source| source.members.map(|members| members.len()));
        }
        Ok(it)
    }

    /// The members with their scores, in no order.
    fn members(&self) -> Vec<(&'k [u8], f64)> {
        let (first, others, aggregate) = (self.sources[0], &self.sources[1..], self.aggregate);
        match self.kind {
            Kind::Union => {
                let mut scores = HashMap::default();
                for (member, score) in self.sources.iter().flat_map(|source| source.iter()) {
                    scores
                        .entry(member)
                        .and_modify(|it| *it = aggregate(*it, score))
                        .or_insert(score);
                }
                scores.into_iter().collect()
            }
            Kind::Intersection => {
                let in_all = |(member, score)| {
                    let fold =
                        |score, other: &Source<'_>| Some(aggregate(score, other.get(member)?));
                    Some((member, others.iter().try_fold(score, fold)?))
                };
                first.iter().filter_map(in_all).take(self.limit).collect()
            }
            Kind::Difference => first
                .iter()
                .filter(|it| others.iter().all(|other| other.get(it.0).is_none()))
                .collect(),
        }
    }
}

fn list(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, kind: Kind) -> Replied {
    let combination = Combination::parse(keys, args, kind, Output::Listed)?;
    let mut members = combination.members();
    members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then(a.0.cmp(b.0)));
    let members: Vec<_> = members.into_iter().map(|(name, it)| (name, it.to_be_bytes())).collect();
    let pairs = (members.len(), members.iter().map(|(member, score)| (*member, &score[..])));
    collections::write_pairs(out, pairs, combination.with_scores.then_some(write_score))
}

fn store(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>, kind: Kind) -> Replied {
    let members = Combination::parse(keys, args, kind, Output::Stored)?.members();
    let scores: Vec<_> = members.iter().map(|&(_, score)| encode(score)).collect();
    let names: Names = members.into_iter().map(|(member, _)| member).collect();
    let elements = names.iter().zip(scores.iter().map(|score| &score[..]));
    out.integer(collections::store(keys, args.at(1), Format::SortedSet, elements)?)
}

fn zintercard(keys: &mut Transaction<'_>, args: Args<'_>, out: &mut Out<'_>) -> Replied {
    out.integer(
        Combination::parse(keys, args, Kind::Intersection, Output::Counted)?.members().len(),
    )
}
