//! Finding, reading and writing one bit of a string.

use crate::command::prelude::*;

/// A bit's place, given in units of so many bits. It lies within the longest value.
pub(super) fn offset(keys: &Transaction<'_>, text: &[u8], unit: usize) -> Result<usize, Failure> {
    localcached_syntax::integer(text)
        .and_then(|number| usize::try_from(number).ok()?.checked_mul(unit))
        .filter(|offset| offset / 8 < keys.max_value_bytes())
        .ok_or(Failure::new("bit offset is not an integer or out of range"))
}

pub(super) fn read<'k>(keys: &'k Transaction<'_>, key: &[u8]) -> Result<Option<&'k [u8]>> {
    Ok(keys.read_bytes(key)?.map(|entry| entry.value))
}

pub(super) fn bit(value: &[u8], at: usize) -> bool {
    value.get(at / 8).is_some_and(|byte| byte & (0x80 >> (at % 8)) != 0)
}

pub(super) fn set_bit(value: &mut [u8], at: usize, is_set: bool) {
    let (byte, mask) = (&mut value[at / 8], 0x80 >> (at % 8));
    *byte = if is_set { *byte | mask } else { *byte & !mask };
}
