//! The store's ordered collections: their items in the arena, and their place in the budget.
//!
//! An item's value has the form of a hash's root, so that it is counted and weighed as one. Its one
//! leaf holds the collection's number in the table.

use std::sync::Arc;

use localcached_shm_layout::hash::Root;
use localcached_shm_layout::item;
use localcached_shm_layout::key::Key;
use localcached_shm_layout::{Offset, Time};

use super::Ordered;
use super::tree::Node;
use crate::allowance::Allowance;
use crate::collection::{CollectionEdit, element_bytes};
use crate::index::Found;
use crate::items::root_of;
use crate::policy::Eviction;
use crate::room::ChunkPurpose;
use crate::store::{Entry, PutError, Store};

/// What a collection takes in the heap besides its elements.
const OVERHEAD_BYTES: usize = 384;
/// Two words of a root, the leaf's height and the number.
const VALUE_BYTES: usize = 25;
/// The nodes that are freed as soon as their collection goes. Any others are left for later.
const NODES_FREED_AT_ONCE: usize = 32;
/// A write frees one of those for every so many elements that it adds. They no longer count toward
/// the budget, so they must go faster than new nodes are made.
const ELEMENTS_PER_FREED_NODE: usize = 4;

#[derive(Debug, Default)]
pub(crate) struct OrderedTable {
    slots: Vec<Option<Box<Ordered>>>,
    free_slots: Vec<usize>,
    /// The memory of those in the slots.
    bytes: usize,
    /// Nodes of collections that have gone. They and all below them are yet to be freed.
    orphans: Vec<Arc<Node>>,
}

impl OrderedTable {
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    /// Drops the collection of an item that is leaving the index.
    pub(crate) fn release(&mut self, root: Root<'_>) {
        let slot = slot_of(root);
        let Ordered { in_order, by_name, bytes } = *self.slots[slot].take().expect("it is in use");
        self.bytes -= bytes + OVERHEAD_BYTES;
        self.free_slots.push(slot);
        if self.bytes == 0 {
            (self.slots, self.free_slots) = Default::default();
        }
        self.orphans.extend(by_name.into_iter().chain([in_order]).map(|tree| tree.root));
        self.free_orphans(NODES_FREED_AT_ONCE);
    }

    /// A node that a clone still shares is only let go of, and does not count.
    pub(crate) fn free_orphans(&mut self, mut max_nodes: usize) {
        while max_nodes > 0
            && let Some(node) = self.orphans.pop()
        {
            let node = Arc::into_inner(node);
            max_nodes -= usize::from(node.is_some());
            if let Some(Node::Branch(children)) = node {
                self.orphans.extend(children.into_iter().map(|child| child.node));
            }
        }
    }

    fn insert(&mut self, ordered: Ordered) -> usize {
        self.free_orphans(ordered.len() / ELEMENTS_PER_FREED_NODE);
        let slot = self.free_slots.pop().unwrap_or(self.slots.len());
        self.slots.resize_with(self.slots.len().max(slot + 1), || None);
        self.bytes += ordered.bytes + OVERHEAD_BYTES;
        self.slots[slot] = Some(Box::new(ordered));
        slot
    }

    fn get(&self, slot: usize) -> &Ordered {
        self.slots[slot].as_ref().expect("a collection lasts as long as its item")
    }

    fn edit(&mut self, slot: usize, edit: &CollectionEdit<'_>) {
        self.free_orphans(edit.elements.len() / ELEMENTS_PER_FREED_NODE);
        let ordered = self.slots[slot].as_mut().expect("a collection lasts as long as its item");
        self.bytes -= ordered.bytes;
        edit.elements.iter().for_each(|&(name, value)| ordered.set(name, value));
        self.bytes += ordered.bytes;
    }
}

impl Store {
    /// The collection in the `value` of an entry of an ordered format that has just been read.
    pub fn ordered(&self, value: &[u8]) -> &Ordered {
        self.ordered.get(slot_of(root_of(value)))
    }

    /// The part of [`Store::used_bytes`] that lists and sorted sets take in the daemon's heap.
    pub fn ordered_bytes(&self) -> usize {
        self.ordered.bytes
    }

    /// Stores a whole list or sorted set, as [`Store::put`] does a value.
    pub fn put_ordered(
        &mut self,
        key: &Key<'_>,
        entry: Entry<Ordered>,
        now: Time,
    ) -> Result<(), PutError> {
        if entry.value.len() == 0 {
            self.remove(key, now);
            return Ok(());
        }
        let held = self.peek(key, now).filter(|held| held.format.is_ordered());
        let old_bytes = held.map_or(0, |held| root_of(held.value).page_bytes as usize);
        let (ceiling, bytes) = (self.ceiling(), entry.value.bytes + OVERHEAD_BYTES);
        let outcome = self.room_for_ordered(key, (old_bytes, bytes), now).map(|(offset, old)| {
            old.inspect(|old| self.release_collection_of(old.offset));
            let head = entry.with_value(());
            let slot = self.ordered.insert(entry.value);
            self.publish_ordered(key, head.with_value(slot), offset, old);
        });
        self.finish_change(ceiling, Some(key), now);
        outcome
    }

    /// [`Store::edit`] for an ordered format.
    pub(crate) fn edit_ordered(
        &mut self,
        key: &Key<'_>,
        edit: &CollectionEdit<'_>,
        now: Time,
    ) -> Result<(), PutError> {
        let CollectionEdit { format, elements, deadline, version, .. } = *edit;
        let Some(held) = self.peek(key, now).filter(|held| held.format == format && !edit.fresh)
        else {
            let mut value = Ordered::new(format);
            elements.iter().for_each(|&(name, element)| value.set(name, element));
            return self.put_ordered(key, Entry { value, format, deadline, version }, now);
        };
        let (slot, ceiling) = (slot_of(root_of(held.value)), self.ceiling());
        let old_bytes = self.ordered.get(slot).bytes + OVERHEAD_BYTES;
        let size = |&(name, value): &(&[u8], Option<&[u8]>)| {
            value.map_or(0, |value| element_bytes(format, name.len(), value.len()))
        };
        let most_bytes = old_bytes + elements.iter().map(size).sum::<usize>();
        // Where entries are kept, the store can stay over its limit, and then only growth is refused.
        let room = if self.policy.mode == Eviction::All { ceiling } else { self.limit };
        if most_bytes - old_bytes > room.saturating_sub(self.used_bytes())
            || self.check_collection_size(key.bytes.len(), most_bytes).is_err()
        {
            // What it replaces may leave room enough, which an edit of a clone shows.
            let mut value = self.ordered.get(slot).clone();
            elements.iter().for_each(|&(name, element)| value.set(name, element));
            return self.put_ordered(key, Entry { value, format, deadline, version }, now);
        }
        let outcome = self.room_for_ordered(key, (old_bytes, most_bytes), now);
        if let Ok((offset, old)) = outcome {
            self.ordered.edit(slot, edit);
            self.publish_ordered(
                key,
                Entry { value: slot, format, deadline, version },
                offset,
                old,
            );
            if self.ordered.get(slot).len() == 0 {
                self.remove(key, now);
            }
        }
        self.finish_change(ceiling, Some(key), now);
        outcome.map(drop)
    }

    /// A chunk for the key's next item, with room besides for its collection to go from the one size
    /// to the other.
    fn room_for_ordered(
        &mut self,
        key: &Key<'_>,
        (old_bytes, new_bytes): (usize, usize),
        now: Time,
    ) -> Result<(Offset, Option<Found>), PutError> {
        let size = item::size(key.bytes.len(), VALUE_BYTES);
        let growth = new_bytes.saturating_sub(old_bytes);
        let allowance = self.allowance(key, || self.memory_for(size) + new_bytes, now)?;
        if growth > 0 {
            self.check_collection_size(key.bytes.len(), new_bytes)?;
            self.check_room_beside(key, (old_bytes, growth), allowance, now)?;
        }
        let ceiling = allowance.ceiling.saturating_sub(growth);
        self.chunk_for(ChunkPurpose::Key(key), size, Allowance { ceiling, ..allowance }, now)
    }

    fn publish_ordered(
        &mut self,
        key: &Key<'_>,
        entry: Entry<usize>,
        offset: Offset,
        old: Option<Found>,
    ) {
        let (ordered, mut value) = (self.ordered.get(entry.value), [0; VALUE_BYTES]);
        let header = Root::header(ordered.len() as u64, (ordered.bytes + OVERHEAD_BYTES) as u64);
        value[..header.len()].copy_from_slice(&header);
        value[VALUE_BYTES - 8..].copy_from_slice(&(entry.value as u64).to_le_bytes());
        self.publish(key, entry.with_value(&value[..]), offset, old);
    }
}

fn slot_of(root: Root<'_>) -> usize {
    u64::from_le_bytes(root.node.body.try_into().expect("the store wrote this root")) as usize
}
