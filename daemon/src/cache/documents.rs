//! JSON documents. Any value that is valid JSON is one, whatever its format says.

use localcached_json::{Mapping, Path};
use localcached_store::Format;

use super::{Action, Cache, Condition, Expiry, Keyspace, Need, Op, Outcome, Peer, Refusal, Role};

/// How often an edit starts again when another host has changed the document meanwhile.
const MAX_EDIT_ATTEMPTS: usize = 32;

impl Keyspace<'_> {
    /// What the path selects, or `None` if the key or that part is missing.
    pub fn read_json(&self, key: &[u8], path: &Path) -> Result<Option<Vec<u8>>, Refusal> {
        let Some(entry) = self.read_bytes(key)? else { return Ok(None) };
        Ok(localcached_json::get(entry.value, path, self.state.settings.max_value_bytes)?)
    }

    /// Stores a document or a part of one, under the region's attribute mapping.
    pub fn put_json(
        &mut self,
        key: &[u8],
        path: &Path,
        value: &[u8],
        expiry: Expiry,
    ) -> Result<(), Refusal> {
        let (document, _) = self.edited(key, path, value)?;
        self.put(key, &document, Format::Json, expiry).map(drop)
    }

    /// The document with that part in it, and the condition on which it is right.
    fn edited(
        &self,
        key: &[u8],
        path: &Path,
        value: &[u8],
    ) -> Result<(Vec<u8>, Condition), Refusal> {
        let current = if path.is_root() { None } else { self.peek_bytes(key)? };
        let none = Mapping::default();
        let mapping = self.settings().map_or(&none, |settings| &settings.mapping);
        let max_bytes = self.state.settings.max_value_bytes;
        let document = localcached_json::set(
            current.map(|entry| entry.value),
            path,
            value,
            mapping,
            max_bytes,
        )?;
        let unchanged =
            current.map_or(Condition::Absent, |entry| Condition::Version(entry.version));
        Ok((document, if path.is_root() { Condition::Always } else { unchanged }))
    }
}

impl Cache {
    /// [`Keyspace::put_json`] with an upstream, which takes a part only if the document is still
    /// the one that it was put into.
    pub async fn put_json_upstream(
        &self,
        peer: &Peer,
        (region, key): (&str, &[u8]),
        path: &Path,
        value: &[u8],
        expiry: Expiry,
    ) -> Result<(), Refusal> {
        let keys = if path.is_root() { &[][..] } else { &[(region, key)] };
        for _ in 0..MAX_EDIT_ATTEMPTS {
            let answer = self.run(peer, Need::Write, keys, |turn| {
                let (document, condition) =
                    turn.keyspace(region, Role::Writer)?.edited(key, path, value)?;
                let action =
                    Action::Put { value: &document, format: Format::Json, expiry, condition };
                Ok(turn.submit(region, &Op::new(key, action)))
            });
            if answer.await?.reply().await? != Outcome::Conflict {
                return Ok(());
            }
        }
        Err(Refusal::Limit("the document keeps changing upstream; try again"))
    }
}
