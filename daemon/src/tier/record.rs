//! Entries and regions, as they pass between the cache and a tier.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::fast::RandomState;
use indexmap::{Equivalent, IndexMap};
use localcached_json::Mapping;
use localcached_store::{Entry, Format, Ordered, Region, Time, Version};

/// A *keyspace*: a region from one purge to the next. Its floor is a version, so no two ever share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub floor: Version,
    /// The region's number in this run's arena.
    pub number: Region,
}

/// A key in a keyspace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub space: Space,
    pub key: Box<[u8]>,
}

/// A borrowed [`Name`], which finds one in a map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NameRef<'a> {
    pub space: Space,
    pub key: &'a [u8],
}

impl Name {
    pub fn as_ref(&self) -> NameRef<'_> {
        NameRef { space: self.space, key: &self.key }
    }
}

impl NameRef<'_> {
    pub fn to_owned(self) -> Name {
        Name { space: self.space, key: self.key.into() }
    }
}

impl Hash for NameRef<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.space.floor, self.key).hash(hasher);
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.as_ref().hash(hasher);
    }
}

impl Equivalent<Name> for NameRef<'_> {
    fn equivalent(&self, name: &Name) -> bool {
        *self == name.as_ref()
    }
}

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Absent,
    Bytes(Entry<Box<[u8]>>),
    /// The entry's format says which type of collection it is.
    Collection(Box<Entry<Collection>>),
}

/// Each element's name and value. The value is `None` for one that is removed, or known to be missing.
type ElementMap = IndexMap<Box<[u8]>, Option<Box<[u8]>>, RandomState>;

/// A value that is made of elements, such as a hash, or some of its elements.
///
/// The journal, the disk, backups, exports and sinks know a collection only in this form.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Collection {
    /// Whether these are all the elements. Otherwise they are a part that was loaded, or an
    /// *amendment*: changes to the collection that the key held.
    pub is_whole: bool,
    pub elements: ElementMap,
    /// How many elements the whole collection has.
    pub len: usize,
    /// About how much of the arena the whole collection takes.
    pub bytes: usize,
    pub view: OrderedView,
}

/// All of a list or sorted set, in the form that commands read. An amendment has one unless it changes no
/// element. It follows from the rest of a [`Collection`], so it is left out of comparisons.
#[derive(Clone, Debug, Default)]
pub struct OrderedView(pub OnceLock<Ordered>);

impl PartialEq for OrderedView {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for OrderedView {}

impl Collection {
    /// Its view, which is built now if it has none, is whole and has an ordered format.
    pub fn ordered(&self, format: Format) -> Option<&Ordered> {
        if !(self.is_whole && format.is_ordered()) {
            return self.view.0.get();
        }
        Some(self.view.0.get_or_init(|| {
            let mut ordered = Ordered::new(format);
            self.elements.iter().for_each(|(name, value)| ordered.set(name, value.as_deref()));
            ordered
        }))
    }
}

impl Record {
    /// The entry without its value.
    pub fn head(&self) -> Option<Entry<()>> {
        match self {
            Self::Absent => None,
            Self::Bytes(entry) => Some(entry.with_value(())),
            Self::Collection(entry) => Some(entry.with_value(())),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.head()?.deadline
    }

    pub fn as_amendment(&self) -> Option<&Entry<Collection>> {
        if let Self::Collection(entry) = self { Some(&**entry) } else { None }
            .filter(|entry| !entry.value.is_whole)
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Absent => 0,
            Self::Bytes(entry) => entry.value.len(),
            Self::Collection(entry) if entry.value.is_whole => entry.value.bytes,
            Self::Collection(entry) => {
                let elements = entry.value.elements.iter();
                elements
                    .map(|(name, value)| name.len() + value.as_deref().map_or(0, <[u8]>::len))
                    .sum()
            }
        }
    }

    /// Takes in a later change to its key. Doing so twice changes nothing.
    pub fn update(&mut self, change: &Self) {
        match (&mut *self, change.as_amendment()) {
            (_, None) => *self = change.clone(),
            (Self::Collection(entry), Some(amendment)) => {
                let mut old = std::mem::take(&mut entry.value);
                old.elements.extend(amendment.value.elements.clone());
                let Collection { len, bytes, ref view, .. } = amendment.value;
                view.0.get().inspect(|_| old.view = view.clone());
                **entry = amendment.with_value(Collection { len, bytes, ..old });
            }
            _ => {}
        }
    }
}

/// A region and its settings.
#[derive(Clone, Debug, PartialEq)]
pub struct RegionRecord {
    pub name: Arc<str>,
    /// Entries with lower versions have been purged.
    pub floor: Version,
    pub description: String,
    pub default_ttl: Option<Duration>,
    pub mapping: Mapping,
}

impl RegionRecord {
    pub fn new(name: &str, floor: Version) -> Self {
        let (description, mapping) = Default::default();
        Self { name: name.into(), floor, description, default_ttl: None, mapping }
    }
}

/// A region made, purged, configured or dropped.
#[derive(Clone, Debug)]
pub struct RegionChange {
    pub number: Region,
    pub before: Option<Arc<RegionRecord>>,
    pub after: Option<Arc<RegionRecord>>,
}

impl RegionChange {
    /// The region as it was, if the change ends its entries.
    pub fn emptied(&self) -> Option<&RegionRecord> {
        let floor = self.after.as_ref().map(|after| after.floor);
        self.before.as_deref().filter(|before| Some(before.floor) != floor)
    }
}

/// Changes that are committed together.
#[derive(Debug, Default)]
pub struct Batch {
    /// In order. An entry may belong to a keyspace that one of these ends.
    pub regions: Vec<RegionChange>,
    /// What each changed key holds at the end.
    pub entries: IndexMap<Name, Record, RandomState>,
    /// No version above this has been given out.
    pub last_version: u64,
}
