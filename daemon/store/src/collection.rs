//! What all types of collection share. Hashes and sets are trees in the arena (see `hash`), and
//! lists and sorted sets are in the heap (see `ordered`).

use localcached_shm_layout::hash::MAX_FIELD_BYTES;
use localcached_shm_layout::item::{self, MAX_VALUE_BYTES};
use localcached_shm_layout::key::{Key, MAX_KEY_BYTES};
use localcached_shm_layout::{Format, Offset, Time, Version};

use crate::allowance::Allowance;
use crate::hash::field_bytes;
use crate::items::{item_at, root_of, value_of};
use crate::store::{Entry, PutError, Store};

/// A collection may take one part in this many of the budget, since an edit can need room for it twice.
const COLLECTION_SHARE: usize = 2;
/// Slabs that are partly empty are reckoned to add one part in this many to a collection.
const SLACK_SHARE: usize = 8;

/// Changes to a collection, which readers see all at once.
#[derive(Clone, Copy, Debug)]
pub struct CollectionEdit<'a> {
    /// The collection's type.
    pub format: Format,
    /// Whether to ignore what the key holds.
    pub fresh: bool,
    /// Elements to set or, with `None`, to remove, in order. A name may come more than once.
    pub elements: &'a [(&'a [u8], Option<&'a [u8]>)],
    /// When the collection is to expire.
    pub deadline: Option<Time>,
    /// Its new version.
    pub version: Version,
}

/// About what one element adds to the memory of its collection. For a hash or a set it is an upper bound.
pub fn element_bytes(format: Format, name_len: usize, value_len: usize) -> usize {
    /// An element's place in a leaf that is two thirds full, and its share of the branches.
    const TREE_BYTES: usize = 48;
    // The counts of an `Arc`, and the allocator's header and rounding.
    let allocated = |len: usize| (len + 24).next_multiple_of(16);
    match format {
        Format::List => TREE_BYTES + allocated(value_len),
        Format::SortedSet => 2 * TREE_BYTES + allocated(name_len),
        _ => field_bytes(name_len, value_len),
    }
}

/// Whether a collection of this type can hold such an element, whatever its size.
pub fn is_valid_element(format: Format, name: &[u8], value: &[u8]) -> bool {
    match format {
        Format::Set => value.is_empty(),
        Format::List => name.len() == size_of::<u64>(),
        Format::SortedSet => value.try_into().is_ok_and(|it| !f64::from_be_bytes(it).is_nan()),
        _ => true,
    }
}

impl Store {
    /// Whether a collection may be this large.
    pub fn check_collection_size(&self, key_len: usize, bytes: usize) -> Result<(), PutError> {
        let fits = key_len <= MAX_KEY_BYTES
            && key_len.saturating_add(bytes) <= self.config.max_memory / COLLECTION_SHARE;
        if fits { Ok(()) } else { Err(PutError::TooLarge) }
    }

    /// Edits the key's collection, evicting other entries if it must. A key that holds no live
    /// collection of that type counts as an empty one, and one that is left empty is removed.
    pub fn edit(
        &mut self,
        key: &Key<'_>,
        edit: &CollectionEdit<'_>,
        now: Time,
    ) -> Result<(), PutError> {
        let is_too_long = |&(name, value): &(&[u8], Option<&[u8]>)| {
            value.is_some_and(|value| name.len() > MAX_FIELD_BYTES || value.len() > MAX_VALUE_BYTES)
        };
        if edit.elements.iter().any(is_too_long) {
            Err(PutError::TooLarge)
        } else if edit.format.is_ordered() {
            self.edit_ordered(key, edit, now)
        } else {
            self.edit_hash(key, edit, now)
        }
    }

    /// All the memory that an entry takes: its chunk, its elements, the index and the bookkeeping.
    pub fn memory_of(&self, key_len: usize, entry: &Entry<&[u8]>) -> usize {
        let pages = if entry.format.is_collection() { root_of(entry.value).page_bytes } else { 0 };
        self.memory_for(item::size(key_len, entry.value.len())) + pages as usize
    }

    /// Refuses, before anything is evicted, to add what would not fit beside what a key holds.
    pub(crate) fn check_room_beside(
        &self,
        key: &Key<'_>,
        (held_bytes, added): (usize, usize),
        Allowance { ceiling, may_overdraw }: Allowance,
        now: Time,
    ) -> Result<(), PutError> {
        let excess = (self.used_bytes() + added).saturating_sub(ceiling);
        if excess == 0 || may_overdraw {
            return Ok(());
        }
        let protected = self.index.find(self.words(), key).map(|found| found.offset);
        let both = held_bytes + added;
        let least =
            self.unevictable_bytes() + self.retired.pinned_cost() + both + both / SLACK_SHARE;
        let cannot_fit = least > ceiling || self.mode_forbids_freeing(excess, protected, now);
        if cannot_fit { Err(PutError::NoRoom) } else { Ok(()) }
    }

    /// Hands the elements of an item that is leaving the index, if it has any, to `free_orphans`.
    #[inline(always)]
    pub(crate) fn release_collection_of(&mut self, offset: Offset) {
        let item = item_at(self.segment.words(), offset);
        match item.shape().collection() {
            Some(format) if format.is_ordered() => self.ordered.release(root_of(value_of(item))),
            Some(_) => self.hashes.release(root_of(value_of(item))),
            None => {}
        }
    }

    /// Whether collections that have gone still take memory.
    pub(crate) fn has_orphans(&self) -> bool {
        self.hashes.has_orphans() || self.ordered.has_orphans()
    }

    /// Frees up to so many pages, and as many nodes, of those. False if there are none.
    pub(crate) fn free_orphans(&mut self, max_count: usize) -> bool {
        let had_some = self.has_orphans();
        self.free_orphan_pages(max_count);
        self.ordered.free_orphans(max_count);
        had_some
    }
}
