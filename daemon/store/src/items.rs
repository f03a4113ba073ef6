//! Reads the items that the store has written. Unlike a reader's lookup, this trusts the arena.

use localcached_shm_layout::hash::Root;
use localcached_shm_layout::item::Item;
use localcached_shm_layout::sync::AtomicU64;
use localcached_shm_layout::{Offset, Time};

use crate::segment::stored_bytes;

/// The item in a chunk that the store handed out.
#[inline(always)]
pub(crate) fn item_at(words: &[AtomicU64], offset: Offset) -> Item<'_> {
    Item::at(words, offset).expect("chunks lie inside the arena")
}

#[inline]
pub(crate) fn deadline_at(words: &[AtomicU64], offset: Offset) -> Option<Time> {
    item_at(words, offset).marks().deadline()
}

pub(crate) fn key_of(item: Item<'_>) -> &[u8] {
    let shape = item.shape();
    stored_bytes(item.key_words(shape).expect("keys lie inside the arena"), shape.key_len())
}

#[inline]
pub(crate) fn value_of(item: Item<'_>) -> &[u8] {
    let shape = item.shape();
    let value =
        item.value_words(shape.key_len(), shape.value_len()).expect("values lie inside the arena");
    stored_bytes(value, shape.value_len())
}

/// The memory of a collection outside its item: a hash's pages, or an ordered one's nodes.
#[inline]
pub(crate) fn page_bytes_of(item: Item<'_>) -> usize {
    item.shape().collection().map_or(0, |_| root_of(value_of(item)).page_bytes as usize)
}

pub(crate) fn root_of(value: &[u8]) -> Root<'_> {
    Root::decode(value).expect("the store wrote this root")
}
