//! The right side of a condition, and how it compares with stored values.
//!
//! Imported cells are strings, so an operand without quotes also meets the strings that spell it.

use std::cmp::Ordering;

use super::like;
use crate::compare::{self, Relation};
use crate::document::{Document, Kind, Value};
use crate::meter::{Halt, Meter, any};
use crate::scan;

#[derive(Clone, Debug)]
pub(super) struct Operand {
    /// What it is as a string.
    text: Vec<u8>,
    /// What else it is, if it has no quotes and is JSON.
    literal: Option<Document<'static>>,
}

impl Operand {
    pub fn quoted(text: Vec<u8>) -> Self {
        Self { text, literal: None }
    }

    pub fn bare(text: &[u8]) -> Self {
        Self { text: text.to_vec(), literal: Document::parse(text.to_vec()).ok() }
    }

    pub fn is_container(&self) -> bool {
        matches!(self.kind(), Kind::Array | Kind::Object)
    }

    /// Whether `value relation self` holds.
    pub fn relates(&self, value: Value, relation: Relation, meter: &Meter) -> Result<bool, Halt> {
        let order = match (value.kind(), &self.literal) {
            (Kind::String, _) => self.order_string(&value.read(meter)?, relation, meter)?,
            (_, Some(literal)) => compare::values(value, literal.root(), meter)?,
            (_, None) => None,
        };
        Ok(relation.holds(order))
    }

    /// Whether it is an element of an array, part of a string or a name in an object.
    pub fn is_in(&self, value: Value, meter: &Meter) -> Result<bool, Halt> {
        match value.kind() {
            Kind::Array => any(value.children(), |element| {
                meter.spend(1)?;
                self.relates(element, Relation::Equal, meter)
            }),
            Kind::String => Ok(like::find(&value.read(meter)?, &self.text, meter)?.is_some()),
            Kind::Object => Ok(value.member(&self.text, meter)?.is_some()),
            Kind::Number | Kind::Word => Ok(false),
        }
    }

    fn order_string(
        &self,
        string: &[u8],
        relation: Relation,
        meter: &Meter,
    ) -> Result<Option<Ordering>, Halt> {
        if self.kind() != Kind::Number {
            return Ok(Some(string.cmp(&self.text)));
        }
        // The code "01234" is not 1234, but it does lie between 1000 and 2000.
        let is_equality = matches!(relation, Relation::Equal | Relation::NotEqual);
        let number = if is_equality { string } else { without_leading_zeros(string) };
        if scan::number_len(number) != Some(number.len()) {
            return Ok(None);
        }
        compare::numbers(number, &self.text, meter).map(Some)
    }

    fn kind(&self) -> Kind {
        self.literal.as_ref().map_or(Kind::String, |literal| literal.root().kind())
    }
}

fn without_leading_zeros(mut text: &[u8]) -> &[u8] {
    while let [b'0', b'0'..=b'9', ..] = text {
        text = &text[1..];
    }
    text
}
