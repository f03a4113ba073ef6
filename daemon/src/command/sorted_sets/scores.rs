//! What all the commands of sorted sets share: finding a set, and the form of its scores.

use crate::cache::Ordered;
use crate::command::collections::{self, Family};
use crate::command::prelude::*;

pub(super) const ZSET: Family = Family(Format::SortedSet, Operation::SortedSet);

pub(super) fn read<'k>(keys: &'k Transaction<'_>, key: &[u8]) -> Result<Option<&'k Ordered>> {
    collections::read_ordered(keys, key, Format::SortedSet)
}

pub(super) fn peek<'k>(keys: &'k Transaction<'_>, key: &[u8]) -> Result<Option<&'k Ordered>> {
    collections::peek_ordered(keys, key, Format::SortedSet)
}

/// Redis keeps no negative zero in a small set.
pub(super) fn encode(score: f64) -> [u8; 8] {
    (score + 0.0).to_be_bytes()
}

pub(super) fn decode(value: &[u8]) -> f64 {
    f64::from_be_bytes(value.try_into().expect("a sorted set holds only scores"))
}

pub(super) fn write_score(out: &mut Out<'_>, value: &[u8]) -> Replied {
    out.double(decode(value))
}
