//! Equality and order of JSON values, for filters and conditions alike.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::decimal;
use crate::document::{Kind, Value};
use crate::meter::{ALLOCATION_STEPS, Halt, Meter};

/// Taking two numbers apart, beyond reading their digits.
const NUMBER_STEPS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Relation {
    /// The relation that `text` starts with, and its length.
    pub fn leading(text: &[u8]) -> Option<(Self, usize)> {
        Some(match text {
            [b'=', b'=', ..] => (Self::Equal, 2),
            [b'!', b'=', ..] => (Self::NotEqual, 2),
            [b'<', b'=', ..] => (Self::LessOrEqual, 2),
            [b'>', b'=', ..] => (Self::GreaterOrEqual, 2),
            [b'<', ..] => (Self::Less, 1),
            [b'>', ..] => (Self::Greater, 1),
            _ => return None,
        })
    }

    /// `None` stands for values that differ and have no order.
    pub fn holds(self, order: Option<Ordering>) -> bool {
        order.map_or(self == Self::NotEqual, |order| match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        })
    }
}

/// Numbers and strings have an order among themselves. Anything else is equal or unordered.
pub(crate) fn values(left: Value, right: Value, meter: &Meter) -> Result<Option<Ordering>, Halt> {
    meter.spend(1)?;
    let equal = match left.kind() {
        kind if kind != right.kind() => false,
        Kind::Number => return numbers(left.text(), right.text(), meter).map(Some),
        Kind::String => return Ok(Some(left.read(meter)?.cmp(&right.read(meter)?))),
        Kind::Word => left.text() == right.text(),
        Kind::Array => arrays_equal(left, right, meter)?,
        Kind::Object => objects_equal(left, right, meter)?,
    };
    Ok(equal.then_some(Ordering::Equal))
}

pub(crate) fn numbers(left: &[u8], right: &[u8], meter: &Meter) -> Result<Ordering, Halt> {
    meter.spend(NUMBER_STEPS + (left.len() + right.len()) / 2)?;
    Ok(decimal::compare(left, right))
}

fn equal(left: Value, right: Value, meter: &Meter) -> Result<bool, Halt> {
    Ok(values(left, right, meter)? == Some(Ordering::Equal))
}

fn arrays_equal(left: Value, right: Value, meter: &Meter) -> Result<bool, Halt> {
    let (mut left, mut right) = (left.children(), right.children());
    loop {
        match (left.next(), right.next()) {
            (None, None) => return Ok(true),
            (Some(left), Some(right)) if equal(left, right, meter)? => {}
            _ => return Ok(false),
        }
    }
}

fn objects_equal(left: Value, right: Value, meter: &Meter) -> Result<bool, Halt> {
    let (left, right) = (sorted_members(left, meter)?, sorted_members(right, meter)?);
    if left.len() != right.len() {
        return Ok(false);
    }
    for (left, right) in left.iter().zip(&right) {
        if left.0 != right.0 || !equal(left.1, right.1, meter)? {
            return Ok(false);
        }
    }
    Ok(true)
}

type Member<'a> = (Cow<'a, [u8]>, Value<'a>);

/// The last member of each name, by name.
fn sorted_members<'a>(object: Value<'a>, meter: &Meter) -> Result<Vec<Member<'a>>, Halt> {
    meter.spend(ALLOCATION_STEPS)?;
    let count = object.child_count(meter)?;
    let sorting_steps = 2 * (count + 1).ilog2() as usize;
    meter.spend(count.saturating_mul(sorting_steps))?;
    let mut members = Vec::with_capacity(count);
    for (name, value) in object.members() {
        members.push((name.read(meter)?, value));
    }
    members.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(b.1.index().cmp(&a.1.index())));
    members.dedup_by(|a, b| a.0 == b.0);
    Ok(members)
}
