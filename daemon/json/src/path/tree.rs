//! A parsed path. Only well-typed filters (RFC 9535, 2.4.3) can be expressed.

use crate::compare::Relation;
use crate::document::Document;

#[derive(Clone, Debug)]
pub(super) struct Segment {
    /// Whether it is written with `..`.
    pub descends: bool,
    pub selectors: Vec<Selector>,
}

#[derive(Clone, Debug)]
pub(super) enum Selector {
    Name(String),
    Index(i64),
    Wildcard,
    Slice(Slice),
    Filter(Test),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Slice {
    pub start: Option<i64>,
    pub end: Option<i64>,
    pub step: i64,
}

#[derive(Clone, Debug)]
pub(super) enum Test {
    Any(Vec<Test>),
    All(Vec<Test>),
    Not(Box<Test>),
    Exists(Subquery),
    Compare(Box<Term>, Relation, Box<Term>),
    Matches(Box<Term>, Pattern),
}

/// What gives one value, or nothing.
#[derive(Clone, Debug)]
pub(super) enum Term {
    Literal(Document<'static>),
    /// A singular query, or `value()` of any query.
    Only(Subquery),
    Count(Subquery),
    Length(Box<Term>),
}

#[derive(Clone, Debug)]
pub(super) enum Pattern {
    /// A position among the path's regular expressions.
    Compiled(usize),
    /// `whole` is true for `match()`, false for `search()`.
    Computed { source: Box<Term>, whole: bool },
}

#[derive(Clone, Debug)]
pub(super) struct Subquery {
    /// Whether it starts at `$` rather than `@`.
    pub from_root: bool,
    pub segments: Vec<Segment>,
}

/// A segment that selects at most one value.
#[derive(Clone, Copy)]
pub(crate) enum Step<'a> {
    Name(&'a str),
    Index(i64),
}

impl Segment {
    pub fn step(&self) -> Option<Step<'_>> {
        match (self.descends, &self.selectors[..]) {
            (false, [Selector::Name(name)]) => Some(Step::Name(name)),
            (false, [Selector::Index(index)]) => Some(Step::Index(*index)),
            _ => None,
        }
    }
}
