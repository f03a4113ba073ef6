//! Renames the top-level attributes of documents as they are stored.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::iter;

use crate::bounds::{MAX_MAPPING_BYTES, MAX_RENAMES};
use crate::document::{Document, Kind, Value};
use crate::error::{abridged, at_most, fits};
use crate::splice::splice;
use crate::{Error, Path, scan, string};

/// New names for attributes. Two mappings are equal if they rename alike.
#[derive(Clone, Debug, Default)]
pub struct Mapping {
    /// In the order given.
    renames: Vec<Rename>,
    /// Positions in `renames`, by the old name.
    positions: BTreeMap<Vec<u8>, usize>,
}

#[derive(Clone, Debug)]
struct Rename {
    from: String,
    to: String,
    quoted_to: String,
}

impl Mapping {
    /// Parses an object such as `{"from":"to"}`.
    pub fn parse(json: &[u8]) -> Result<Self, Error> {
        at_most(MAX_MAPPING_BYTES, json.len(), "bytes in a mapping")?;
        let document = Document::parse_to_depth(json, 1)?;
        if document.root().kind() != Kind::Object {
            return Err(invalid(document.root(), r#"expected an object such as {"from":"to"}"#));
        }
        let mut mapping = Self::default();
        let mut targets = BTreeSet::new();
        for (old, new) in document.root().members() {
            let (from, to) = (name(old)?, name(new)?);
            if mapping.positions.insert(from.clone().into(), mapping.renames.len()).is_some() {
                return Err(invalid(old, "this name is renamed twice"));
            }
            if !targets.insert(to.clone()) {
                return Err(invalid(new, "two names are mapped to this one"));
            }
            mapping.renames.push(Rename { from, quoted_to: string::quote(&to), to });
            at_most(MAX_RENAMES, mapping.renames.len(), "renames in a mapping")?;
        }
        Ok(mapping)
    }

    /// The mapping as compact JSON, in the order in which it was given.
    pub fn to_json(&self) -> String {
        let member =
            |rename: &Rename| format!("{}:{}", string::quote(&rename.from), rename.quoted_to);
        format!("{{{}}}", self.renames.iter().map(member).collect::<Vec<_>>().join(","))
    }

    /// Whether it names no attribute.
    pub fn is_empty(&self) -> bool {
        self.renames.is_empty()
    }

    /// Checks that `json` is JSON, and renames its attributes all at once.
    pub(crate) fn rename_attributes(
        &self,
        json: &[u8],
        max_bytes: usize,
    ) -> Result<Vec<u8>, Error> {
        if self.is_empty() || !json.trim_ascii_start().starts_with(b"{") {
            fits(json.len(), max_bytes)?;
            scan::validate(json)?;
            return Ok(json.to_vec());
        }
        let document = Document::parse_to_depth(json, 1)?;
        let names = || document.root().members().map(|(name, _)| name);
        let mut edits = Vec::new();
        let mut is_used = vec![false; self.renames.len()];
        for name in names() {
            if let Some(&position) = self.positions.get(&*name.contents()) {
                edits.push((name.span(), self.renames[position].quoted_to.as_bytes()));
                is_used[position] = true;
            }
        }
        // New names differ from each other, so only a name that stays can be in the way.
        let contested: BTreeMap<_, _> = iter::zip(&self.renames, is_used)
            .filter(|(rename, is_used)| *is_used && self.find(rename.to.as_bytes()).is_none())
            .map(|(rename, _)| (rename.to.as_bytes(), rename))
            .collect();
        if let Some(rename) = names().find_map(|name| contested.get(&*name.contents())) {
            let (from, to) = (abridged(&rename.from), abridged(&rename.to));
            return Err(Error::RenameCollision { from, to });
        }
        splice(json, edits.iter().cloned(), max_bytes)
    }

    pub(crate) fn rename_path<'a>(&self, path: &'a Path) -> Cow<'a, Path> {
        if self.is_empty() {
            return Cow::Borrowed(path);
        }
        let mut path = path.clone();
        for name in path.first_names() {
            if let Some(rename) = self.find(name.as_bytes()) {
                name.clone_from(&rename.to);
            }
        }
        Cow::Owned(path)
    }

    fn find(&self, name: &[u8]) -> Option<&Rename> {
        self.positions.get(name).map(|&position| &self.renames[position])
    }
}

impl PartialEq for Mapping {
    fn eq(&self, other: &Self) -> bool {
        let is_shared = |a: &Rename| other.find(a.from.as_bytes()).is_some_and(|b| a.to == b.to);
        self.renames.len() == other.renames.len() && self.renames.iter().all(is_shared)
    }
}

impl Eq for Mapping {}

fn name(value: Value) -> Result<String, Error> {
    if value.kind() != Kind::String {
        return Err(invalid(value, "a new name must be a string"));
    }
    String::from_utf8(value.contents().into_owned())
        .map_err(|_| invalid(value, "the name holds a lone surrogate"))
}

fn invalid(at: Value, reason: &'static str) -> Error {
    Error::InvalidMapping { offset: at.span().start, reason }
}
