//! A key's value as a request sees it, wherever it is: in the arena, loaded from a tier, or in the journal.

use foldhash::HashMap;
use localcached_store::{
    Entry, Format, Hash, MAX_FIELD_BYTES, Ordered, Region, Store, Time, element_bytes,
    is_valid_element,
};

use crate::model::{Edited, ElementEdit, NOT_LOADED, Refusal, Result};
use crate::tier::{Collection, Record};

type Pair<'a> = (&'a [u8], &'a [u8]);

/// What a key holds.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Bytes(&'a [u8]),
    Collection(Elements<'a>),
}

/// A collection, of which memory may hold only a part. Asking for any other part is an error.
#[derive(Clone, Copy)]
pub struct Elements<'a> {
    store: &'a Store,
    /// The newest first. Each hides what the later ones, and the arena, say of its elements.
    layers: [Option<&'a Collection>; 3],
    in_arena: Option<Hash<'a>>,
    /// All of a list or sorted set. There is then nothing else.
    ordered: Option<&'a Ordered>,
}

/// A collection that is all in memory.
#[derive(Clone, Copy)]
pub struct AllElements<'a>(Elements<'a>);

impl<'a> Value<'a> {
    #[inline(always)]
    pub(in crate::cache) fn in_arena(
        store: &'a Store,
        region: Region,
        key: &[u8],
        warm: bool,
        now: Time,
    ) -> Option<Entry<Option<Self>>> {
        let key = store.key(region, key);
        let entry = if warm { store.get(&key, now) } else { store.peek(&key, now) }?;
        Some(entry.with_value(Some(match entry.format.is_collection() {
            true => Self::Collection(Elements::stored(store, entry)),
            false => Self::Bytes(entry.value),
        })))
    }

    pub(super) fn of_record(store: &'a Store, record: &'a Record) -> Option<Entry<Option<Self>>> {
        let value = match record {
            Record::Absent => return None,
            Record::Bytes(entry) => Self::Bytes(&entry.value),
            Record::Collection(entry) => Self::Collection(Elements::none(store).amended_by(entry)),
        };
        Some(record.head()?.with_value(Some(value)))
    }

    /// `None` for a collection.
    #[inline]
    pub fn bytes(self) -> Option<&'a [u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }
}

impl<'a> Elements<'a> {
    fn none(store: &'a Store) -> Self {
        Self { store, layers: [None; 3], in_arena: None, ordered: None }
    }

    fn stored(store: &'a Store, entry: Entry<&'a [u8]>) -> Self {
        match entry.format.is_ordered() {
            true => Self { ordered: Some(store.ordered(entry.value)), ..Self::none(store) },
            false => Self { in_arena: Some(store.hash(entry.value)), ..Self::none(store) },
        }
    }

    /// There is room for the two batches of a journal over what was loaded.
    pub(super) fn amended_by(self, entry: &'a Entry<Collection>) -> Self {
        match entry.value.ordered(entry.format).or(self.ordered) {
            None => Self { layers: [Some(&entry.value), self.layers[0], self.layers[1]], ..self },
            ordered => Self { ordered, ..Self::none(self.store) },
        }
    }

    pub fn len(&self) -> usize {
        let below = || self.in_arena.map(|tree| tree.len()).or(self.ordered.map(Ordered::len));
        self.layers[0].map(|top| top.len).or_else(below).unwrap_or(0)
    }

    /// About how much of the arena the collection takes.
    pub fn bytes(&self) -> usize {
        let below = || self.in_arena.map(|tree| tree.bytes()).or(self.ordered.map(Ordered::bytes));
        self.layers[0].map(|top| top.bytes).or_else(below).unwrap_or(0)
    }

    pub fn get(&self, name: &[u8]) -> Result<Option<&'a [u8]>> {
        if let Some(ordered) = self.ordered {
            return Ok(ordered.get(name));
        }
        match self.layers.iter().flatten().find_map(|layer| layer.elements.get(name)) {
            Some(value) => Ok(value.as_deref()),
            None => self.all().map(|_| self.in_arena?.get(name)),
        }
    }

    /// For a list or a sorted set.
    pub fn ordered(self) -> Result<&'a Ordered> {
        self.ordered.ok_or(NOT_LOADED)
    }

    pub fn all(self) -> Result<AllElements<'a>> {
        let is_whole = self.in_arena.is_some()
            || self.ordered.is_some()
            || self.layers.iter().flatten().any(|layer| layer.is_whole);
        if is_whole { Ok(AllElements(self)) } else { Err(NOT_LOADED) }
    }
}

impl<'a> AllElements<'a> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, name: &[u8]) -> Option<&'a [u8]> {
        self.0.get(name).ok()?
    }

    /// A list or a sorted set comes in its order.
    pub fn iter(self) -> impl Iterator<Item = Pair<'a>> {
        let in_arena = self.0.in_arena.into_iter().flat_map(|tree| tree.iter());
        in_arena
            .filter(move |(name, _)| !self.is_hidden(name, self.0.layers.len()))
            .chain(self.layered())
            .chain(self.0.ordered.into_iter().flat_map(|ordered| ordered.range(0..ordered.len())))
    }

    /// One step of a scan, which starts and ends at cursor zero.
    pub fn scan(self, cursor: u64, mut visit: impl FnMut(&'a [u8], &'a [u8])) -> u64 {
        if let Some(ordered) = self.0.ordered {
            return ordered.scan(cursor, visit);
        }
        let next = self.0.in_arena.map_or(0, |tree| {
            tree.scan(cursor, |name, value| {
                if !self.is_hidden(name, self.0.layers.len()) {
                    visit(name, value);
                }
            })
        });
        let is_in_step = |position| position >= cursor && (next == 0 || position < next);
        self.layered()
            .filter(|(name, _)| is_in_step(self.0.store.field_position(name)))
            .for_each(|(name, value)| visit(name, value));
        next
    }

    /// Elements picked at random for ever, with repeats.
    pub fn random(self) -> impl Iterator<Item = Pair<'a>> {
        let tree = self.0.in_arena.filter(|_| self.0.layers[0].is_none());
        let all: Vec<_> =
            if self.0.layers[0].is_none() { Vec::new() } else { self.iter().collect() };
        std::iter::from_fn(move || match (tree, self.0.ordered) {
            (Some(tree), _) => Some(tree.random(fastrand::u64(..))),
            (_, Some(ordered)) => {
                ordered.range(fastrand::usize(..ordered.len())..usize::MAX).next()
            }
            _ => fastrand::choice(&all).copied(),
        })
    }

    /// The elements that the layers give a value, the oldest first.
    fn layered(self) -> impl Iterator<Item = Pair<'a>> {
        let layers = self.0.layers.into_iter().enumerate().rev();
        layers.filter_map(|(depth, layer)| Some((depth, layer?))).flat_map(move |(depth, layer)| {
            let shown = layer.elements.iter().filter(move |(name, _)| !self.is_hidden(name, depth));
            shown.filter_map(|(name, value)| Some((&**name, value.as_deref()?)))
        })
    }

    fn is_hidden(&self, name: &[u8], depth: usize) -> bool {
        self.0.layers[..depth].iter().flatten().any(|layer| layer.elements.contains_key(name))
    }
}

/// What a collection will be like after some edits.
pub struct Tally {
    pub edited: Edited,
    pub sets_any: bool,
    pub len: usize,
    pub bytes: usize,
}

impl Tally {
    pub fn of(
        format: Format,
        old: Option<Elements<'_>>,
        edits: &[ElementEdit<'_>],
    ) -> Result<Self> {
        let (len, bytes) = old.map_or((0, 0), |old| (old.len(), old.bytes()));
        let mut tally = Self { edited: Edited::default(), sets_any: false, len, bytes };
        let mut earlier = HashMap::default();
        for (at, &(name, new)) in edits.iter().enumerate() {
            if new.is_some() && name.len() > MAX_FIELD_BYTES {
                return Err(Refusal::LongKey);
            }
            if new.is_some_and(|value| !is_valid_element(format, name, value)) {
                return Err(Refusal::Invalid(
                    "an element does not suit the type of its collection",
                ));
            }
            // The last edit is only looked up, so that a single one allocates nothing.
            let repeated =
                if at + 1 < edits.len() { earlier.insert(name, new) } else { earlier.remove(name) };
            let was = match (repeated, old) {
                (None, Some(old)) => old.get(name)?,
                _ => repeated.flatten(),
            };
            let size = |value: Option<&[u8]>| {
                value.map_or(0, |value| element_bytes(format, name.len(), value.len()))
            };
            tally.bytes = (tally.bytes + size(new)).saturating_sub(size(was));
            tally.sets_any |= new.is_some();
            tally.edited.added += usize::from(was.is_none() && new.is_some());
            tally.edited.removed += usize::from(was.is_some() && new.is_none());
        }
        tally.len = tally.len + tally.edited.added - tally.edited.removed;
        Ok(tally)
    }
}
