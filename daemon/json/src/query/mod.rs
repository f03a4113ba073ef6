//! The conditions of a search.

mod like;
mod operand;
mod parse;

use crate::bounds::MAX_QUERY_BYTES;
use crate::compare::Relation;
use crate::document::{Document, Kind, Value};
use crate::error::at_most;
use crate::meter::{Halt, Meter, any};
use crate::path::Selection;
use crate::{Error, Path};
use like::Like;
use operand::Operand;

/// Conditions that must all hold, such as `$.age>25,$.roles CONTAINS admin`.
#[derive(Clone, Debug)]
pub struct Query {
    conditions: Vec<Condition>,
    /// How many levels below a document's root the conditions can look.
    reach: usize,
}

#[derive(Clone, Debug)]
struct Condition {
    path: Path,
    check: Check,
}

#[derive(Clone, Debug)]
enum Check {
    Compare(Relation, Operand),
    Contains(Operand),
    Like(Like),
}

impl Query {
    /// Parses conditions joined by commas.
    pub fn parse(text: &[u8]) -> Result<Self, Error> {
        at_most(MAX_QUERY_BYTES, text.len(), "bytes of conditions")?;
        let text = str::from_utf8(text).map_err(|error| Error::InvalidQuery {
            offset: error.valid_up_to(),
            reason: "not UTF-8",
        })?;
        let conditions = parse::conditions(text)?;
        let reach = conditions.iter().map(Condition::reach).max().unwrap_or(0);
        Ok(Self { conditions, reach })
    }

    /// Whether every condition holds. Bytes that are not JSON match nothing.
    ///
    /// An error means that the answer would cost too much, so it is not known.
    pub fn matches(&self, document: &[u8]) -> Result<bool, Error> {
        let Ok(indexed) = Document::parse_to_depth(document, self.reach) else { return Ok(false) };
        Meter::run(document.len(), |meter| {
            let fails = |condition: &Condition| Ok(!condition.holds(indexed.root(), meter)?);
            Ok(!any(&self.conditions, fails)?)
        })
    }
}

impl Condition {
    fn holds(&self, root: Value, meter: &Meter) -> Result<bool, Halt> {
        Selection::new(&self.path, root, meter).any(&mut |value| match &self.check {
            Check::Compare(relation, operand) => operand.relates(value, *relation, meter),
            Check::Contains(operand) => operand.is_in(value, meter),
            Check::Like(like) => match value.kind() {
                Kind::String | Kind::Number => like.matches(&value.read(meter)?, meter),
                _ => Ok(false),
            },
        })
    }

    fn reach(&self) -> usize {
        self.path.reach().saturating_add(match &self.check {
            Check::Compare(_, operand) | Check::Contains(operand) if operand.is_container() => {
                usize::MAX
            }
            Check::Contains(_) => 1,
            Check::Compare(..) | Check::Like(_) => 0,
        })
    }
}
