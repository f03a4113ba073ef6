//! Evaluates a filter's test on one value.

use std::cmp::Ordering;

use super::Selection;
use super::tree::{Pattern, Term, Test};
use crate::compare;
use crate::document::{Kind, Value};
use crate::meter::{ALLOCATION_STEPS, Halt, any};

#[derive(Clone, Copy)]
enum Outcome<'a> {
    Nothing,
    Value(Value<'a>),
    Count(usize),
}

impl<'a> Selection<'a> {
    pub(super) fn passes(&self, test: &'a Test, current: Value<'a>) -> Result<bool, Halt> {
        self.meter.spend(1)?;
        match test {
            Test::Any(tests) => any(tests, |test| self.passes(test, current)),
            Test::All(tests) => Ok(!any(tests, |test| Ok(!self.passes(test, current)?))?),
            Test::Not(test) => Ok(!self.passes(test, current)?),
            Test::Exists(query) => self.any_of(query, current, &mut |_| Ok(true)),
            Test::Compare(left, relation, right) => {
                let order = self.order(self.term(left, current)?, self.term(right, current)?)?;
                Ok(relation.holds(order))
            }
            Test::Matches(subject, pattern) => self.matches(subject, pattern, current),
        }
    }

    fn term(&self, term: &'a Term, current: Value<'a>) -> Result<Outcome<'a>, Halt> {
        Ok(match term {
            Term::Literal(literal) => Outcome::Value(literal.root()),
            Term::Only(query) if query.segments.is_empty() && !query.from_root => {
                Outcome::Value(current)
            }
            Term::Only(query) => {
                let mut found = None;
                let many = self.any_of(query, current, &mut |v| Ok(found.replace(v).is_some()))?;
                found.filter(|_| !many).map_or(Outcome::Nothing, Outcome::Value)
            }
            Term::Count(query) => {
                let mut count = 0;
                self.any_of(query, current, &mut |_| {
                    count += 1;
                    Ok(false)
                })?;
                Outcome::Count(count)
            }
            Term::Length(term) => self.length(self.term(term, current)?)?,
        })
    }

    fn length(&self, of: Outcome<'a>) -> Result<Outcome<'a>, Halt> {
        self.meter.spend(1)?;
        let Outcome::Value(value) = of else { return Ok(Outcome::Nothing) };
        let starts_character = |byte: &&u8| **byte & 0xC0 != 0x80;
        Ok(match value.kind() {
            Kind::String => {
                Outcome::Count(value.read(self.meter)?.iter().filter(starts_character).count())
            }
            Kind::Array | Kind::Object => Outcome::Count(value.child_count(self.meter)?),
            Kind::Number | Kind::Word => Outcome::Nothing,
        })
    }

    fn order(&self, left: Outcome, right: Outcome) -> Result<Option<Ordering>, Halt> {
        Ok(match (left, right) {
            (Outcome::Nothing, Outcome::Nothing) => Some(Ordering::Equal),
            (Outcome::Count(left), Outcome::Count(right)) => Some(left.cmp(&right)),
            (Outcome::Value(left), Outcome::Value(right)) => {
                compare::values(left, right, self.meter)?
            }
            (Outcome::Count(count), Outcome::Value(value)) if value.kind() == Kind::Number => {
                self.meter.spend(ALLOCATION_STEPS)?;
                Some(compare::numbers(count.to_string().as_bytes(), value.text(), self.meter)?)
            }
            (Outcome::Value(_), Outcome::Count(_)) => {
                self.order(right, left)?.map(Ordering::reverse)
            }
            _ => None,
        })
    }

    fn matches(
        &self,
        subject: &'a Term,
        pattern: &'a Pattern,
        current: Value<'a>,
    ) -> Result<bool, Halt> {
        let string = |term| match self.term(term, current)? {
            Outcome::Value(value) if value.kind() == Kind::String => {
                value.read(self.meter).map(Some)
            }
            _ => Ok(None),
        };
        let Some(subject) = string(subject)? else { return Ok(false) };
        match pattern {
            Pattern::Compiled(position) => self.matcher.compiled(*position, &subject),
            Pattern::Computed { source, whole } => match string(source)? {
                Some(source) => self.matcher.computed(&source, *whole, &subject),
                None => Ok(false),
            },
        }
    }
}
