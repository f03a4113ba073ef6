//! Values that are not hashes: reading them, editing them, and counters.

use localcached_store::{Entry, Format};
use localcached_syntax::{Float, integer};

use super::{Expiry, Keyspace, Refusal, Value};

impl Keyspace<'_> {
    /// [`Keyspace::read`] for a key that must not be a hash.
    #[inline]
    pub fn read_bytes(&self, key: &[u8]) -> Result<Option<Entry<&[u8]>>, Refusal> {
        self.read(key).map(bytes_of).transpose()
    }

    /// [`Keyspace::peek`] for a key that must not be a hash.
    #[inline]
    pub fn peek_bytes(&self, key: &[u8]) -> Result<Option<Entry<&[u8]>>, Refusal> {
        self.peek(key).map(bytes_of).transpose()
    }

    /// Adds to a decimal integer. `if_new` applies only to a counter that this makes.
    pub fn increment(&mut self, key: &[u8], delta: i64, if_new: Expiry) -> Result<i64, Refusal> {
        let (text, format, expiry) = self.counter(key, if_new)?;
        let sum = add_integer(text, delta)?;
        self.put(key, itoa::Buffer::new().format(sum).as_bytes(), format, expiry)?;
        Ok(sum)
    }

    /// Adds to a decimal number, and returns the sum as it is stored.
    pub fn increment_float(&mut self, key: &[u8], delta: Float) -> Result<String, Refusal> {
        let (text, format, expiry) = self.counter(key, Expiry::Default)?;
        let sum = add_float(text, delta)?;
        self.put(key, sum.as_bytes(), format, expiry)?;
        Ok(sum)
    }

    /// Overwrites part of a value, padding it with zeros if it is too short, or appends to it where
    /// there is no `offset`. Returns the new length.
    pub fn patch(
        &mut self,
        key: &[u8],
        offset: Option<usize>,
        part: &[u8],
    ) -> Result<usize, Refusal> {
        let old = self.peek_bytes(key)?.map_or(&[][..], |entry| entry.value);
        let start = offset.unwrap_or(old.len());
        let end = start.saturating_add(part.len());
        if end > self.state.settings.max_value_bytes {
            return Err(Refusal::LongValue);
        }
        self.check_size(key, end)?;
        let mut value = Vec::with_capacity(end.max(old.len()));
        value.extend_from_slice(old);
        value.resize(end.max(old.len()), 0);
        value[start..end].copy_from_slice(part);
        // Whatever format it had, it may not have now.
        self.put(key, &value, Format::Raw, Expiry::Keep)?;
        Ok(value.len())
    }

    /// A counter's text, and the format and deadline that it is to keep.
    fn counter(
        &self,
        key: &[u8],
        if_new: Expiry,
    ) -> Result<(Option<&[u8]>, Format, Expiry), Refusal> {
        match self.peek_bytes(key)? {
            // A decimal number is also a JSON text, so a new counter is readable as one.
            None => Ok((None, Format::Json, if_new)),
            Some(entry) if entry.format == Format::MessagePack => Err(Refusal::NotANumber),
            Some(entry) => Ok((Some(entry.value), entry.format, Expiry::of(&entry))),
        }
    }
}

pub(super) fn add_integer(text: Option<&[u8]>, delta: i64) -> Result<i64, Refusal> {
    let old = text.map_or(Some(0), integer).ok_or(Refusal::NotANumber)?;
    old.checked_add(delta).ok_or(Refusal::Overflow)
}

pub(super) fn add_float(text: Option<&[u8]>, delta: Float) -> Result<String, Refusal> {
    let old = text.map_or(Some(Float::ZERO), Float::parse).ok_or(Refusal::NotANumber)?;
    Ok(old.checked_add(delta).ok_or(Refusal::Overflow)?.to_string())
}

#[inline]
fn bytes_of(entry: Entry<Value<'_>>) -> Result<Entry<&[u8]>, Refusal> {
    entry.value.bytes().map(|bytes| entry.with_value(bytes)).ok_or(Refusal::IsHash)
}
