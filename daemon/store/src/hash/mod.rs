//! Hashes: reading one, and the pages that it is made of. The format is in the layout crate.
//! A set is stored as a hash whose values are all empty.
//!
//! An edit has two phases. `splice`, or else `plan`, works out the new pages without changing
//! anything, and `edit` stores them and switches the key over.

mod edit;
mod plan;
mod splice;

use localcached_shm_layout::hash::{
    FIELD_HEADER_BYTES, Fields, NODE_HEADER_BYTES, Node, PageId, Root,
};
use localcached_shm_layout::item::{self, Item};

use self::plan::PAGE_BYTES;
use crate::index::Found;
use crate::items::{item_at, root_of, value_of};
use crate::store::Store;

/// An upper estimate of what one field adds to [`Hash::bytes`], with its share of the pages.
pub fn field_bytes(field_len: usize, value_len: usize) -> usize {
    /// A leaf of its own, rounded up to the kernel's page, and the leaf that it cuts in two.
    const LARGE_FIELD_OVERHEAD: usize = 4096 + 512;
    let bytes = FIELD_HEADER_BYTES + field_len + value_len;
    if bytes > PAGE_BYTES {
        bytes + bytes / 8 + LARGE_FIELD_OVERHEAD
    } else {
        bytes + bytes * 3 / 4
    }
}

/// What the store keeps for all hashes together.
#[derive(Debug, Default)]
pub(crate) struct Hashes {
    last_page_id: u64,
    /// The top pages of hashes that have gone. They and all below them are yet to be freed.
    orphans: Vec<PageId>,
}

impl Hashes {
    /// Takes the pages of a root that is leaving the index.
    pub(crate) fn release(&mut self, root: Root<'_>) {
        self.orphans.extend(root.node.children().map(|child| child.id));
    }

    pub(crate) fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    pub(crate) fn bookkeeping_bytes(&self) -> usize {
        size_of_val(&self.orphans[..])
    }
}

/// A hash in the store. It has at least one field.
#[derive(Clone, Copy)]
pub struct Hash<'s> {
    store: &'s Store,
    root: Root<'s>,
}

impl<'s> Hash<'s> {
    /// How many fields it has.
    #[expect(clippy::len_without_is_empty, reason = "no hash is empty")]
    pub fn len(&self) -> usize {
        self.root.fields as usize
    }

    /// The memory that its fields take, pages included.
    pub fn bytes(&self) -> usize {
        self.root.node.body.len() + self.root.page_bytes as usize
    }

    /// A field's value.
    pub fn get(&self, field: &[u8]) -> Option<&'s [u8]> {
        self.leaf_for(self.store.field_position(field)).0.value_of(field)
    }

    /// Every field with its value: in the order of insertion for a small hash, else of position.
    pub fn iter(&self) -> impl Iterator<Item = (&'s [u8], &'s [u8])> + use<'s> {
        let (hash, mut fields, mut next) = (*self, Fields::default(), Some(0));
        std::iter::from_fn(move || {
            fields.next().or_else(|| {
                let leaf;
                (leaf, next) = hash.leaf_for(next?);
                fields = leaf.fields();
                fields.next()
            })
        })
    }

    /// Visits one leaf's worth of fields: those whose position is at least `cursor`, and below the
    /// cursor returned. A scan starts and ends at zero, and meets once every field that stays.
    pub fn scan(&self, cursor: u64, mut visit: impl FnMut(&'s [u8], &'s [u8])) -> u64 {
        let (leaf, next) = self.leaf_for(cursor);
        leaf.fields()
            .filter(|(field, _)| cursor == 0 || self.store.field_position(field) >= cursor)
            .for_each(|(field, value)| visit(field, value));
        next.unwrap_or(0)
    }

    /// The field that these random bits choose. All are equally likely.
    pub fn random(&self, bits: u64) -> (&'s [u8], &'s [u8]) {
        let (mut node, mut rank) = (self.root.node, bits % self.root.fields);
        while let Some(child) = node
            .children()
            .find(|child| rank.checked_sub(child.fields).inspect(|&rest| rank = rest).is_none())
        {
            node = self.store.page(child.id);
        }
        node.fields().nth(rank as usize).expect("branches count the fields below them")
    }

    /// The leaf that a position belongs to, and the first position of the next.
    fn leaf_for(&self, position: u64) -> (Node<'s>, Option<u64>) {
        let (mut node, mut end) = (self.root.node, None);
        while let Some((child, next)) = node.child_for(position) {
            node = self.store.page(child.id);
            end = next.map(|next| next.first).or(end);
        }
        (node, end)
    }
}

impl std::fmt::Debug for Hash<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Hash").field("len", &self.len()).finish()
    }
}

impl Store {
    /// The hash in the `value` of a hash's or a set's entry that has just been read.
    pub fn hash<'s>(&'s self, value: &'s [u8]) -> Hash<'s> {
        Hash { store: self, root: root_of(value) }
    }

    /// A field's place in the order that [`Hash::scan`] follows.
    pub fn field_position(&self, field: &[u8]) -> u64 {
        self.hasher.field_position(field)
    }

    /// How many pages there are, those of hashes that have gone included.
    pub fn page_count(&self) -> usize {
        self.reserved_items - self.regions.listed()
    }

    /// Frees up to `max_pages` pages of hashes that have gone.
    pub(crate) fn free_orphan_pages(&mut self, max_pages: usize) {
        for _ in 0..max_pages {
            let Some(id) = self.hashes.orphans.pop() else { break };
            let found = self.find_page(id);
            let node = node_of(item_at(self.segment.words(), found.offset));
            self.hashes.orphans.extend(node.children().map(|child| child.id));
            self.unlink_reserved(found);
        }
        let orphans = &mut self.hashes.orphans;
        if orphans.capacity() > 4 * orphans.len() {
            orphans.shrink_to(2 * orphans.len());
        }
    }

    /// The memory of a page whose fields or children take so many bytes.
    fn page_memory(&self, body_len: usize) -> usize {
        self.memory_for(item::size(size_of::<PageId>(), NODE_HEADER_BYTES + body_len))
    }

    fn find_page(&self, id: PageId) -> Found {
        let found = self.index.find(self.words(), &self.hasher.page_key(&id));
        found.expect("a page lasts as long as the node above it")
    }

    fn page(&self, id: PageId) -> Node<'_> {
        node_of(item_at(self.words(), self.find_page(id).offset))
    }
}

fn node_of(page: Item<'_>) -> Node<'_> {
    Node::decode(value_of(page)).expect("the store wrote this page")
}
