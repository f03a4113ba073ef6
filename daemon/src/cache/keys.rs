//! What can be done with an entry of any format.

use localcached_store::{Entry, Format};

use super::state::Change;
use super::{Expiry, Keyspace, Refusal, Value};

/// An entry's contents, taken out of the cache to be stored under another key.
pub struct Copied {
    contents: Contents,
    expiry: Expiry,
}

enum Contents {
    Bytes(Vec<u8>, Format),
    Hash(Vec<(Vec<u8>, Vec<u8>)>),
}

impl Copied {
    /// For a new entry, which gets its region's default TTL if the original has no deadline.
    pub fn made_anew(self) -> Self {
        let expiry = if self.expiry == Expiry::Never { Expiry::Default } else { self.expiry };
        Self { expiry, ..self }
    }
}

impl Keyspace<'_> {
    pub fn copy_out(&self, key: &[u8]) -> Option<Copied> {
        let entry = self.peek(key)?;
        let contents = match entry.value {
            Value::Bytes(bytes) => Contents::Bytes(bytes.to_vec(), entry.format),
            Value::Hash(fields) => Contents::Hash(
                fields.iter().map(|(field, value)| (field.into(), value.into())).collect(),
            ),
        };
        Some(Copied { contents, expiry: Expiry::of(&entry) })
    }

    pub fn copy_in(&mut self, key: &[u8], copied: &Copied) -> Result<(), Refusal> {
        match &copied.contents {
            Contents::Bytes(value, format) => {
                self.put(key, value, *format, copied.expiry).map(drop)
            }
            Contents::Hash(pairs) => {
                let fields: Vec<_> =
                    pairs.iter().map(|(field, value)| (&field[..], Some(&value[..]))).collect();
                self.put_hash(key, &fields, copied.expiry)
            }
        }
    }

    /// Whether `from` had an entry. The new key is written first, so a refusal loses nothing.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<bool, Refusal> {
        let Some(copied) = self.copy_out(from) else { return Ok(false) };
        if from != to {
            self.copy_in(to, &copied)?;
            // Not `remove`: its event is due even if the copy has just evicted it.
            self.change(from, Change::Remove)?;
        }
        Ok(true)
    }

    /// About how much of the arena the entry takes, or would take.
    pub fn memory_of(&self, key: &[u8]) -> Option<usize> {
        let entry = self.peek(key)?;
        let of = |value| {
            self.state
                .store
                .memory_of(key.len(), &Entry { format: Format::Raw, ..entry.with_value(value) })
        };
        Some(match entry.value {
            Value::Bytes(bytes) => of(bytes),
            Value::Hash(fields) => of(&[]) + fields.bytes(),
        })
    }
}
