//! The bytes of a hash: a copy-on-write B+tree, ordered by a seeded hash of each field.
//!
//! The key's own item holds a [`Root`]. Every other [`Node`] is a *page*: an item that never
//! changes, in [`Region::PAGES`], under an id that never repeats. Any bytes decode without a panic.

use crate::Region;
use crate::key::{Hasher, Key};

/// The longest field, in bytes.
pub const MAX_FIELD_BYTES: usize = u16::MAX as usize;
/// The greatest height of a root. Each level takes some twenty times the writes of the one below,
/// so no tree gets there.
pub(crate) const MAX_HEIGHT: u8 = 16;
/// What a node takes before its fields or children.
pub const NODE_HEADER_BYTES: usize = 1;
/// What a field takes besides its name and its value.
pub const FIELD_HEADER_BYTES: usize = 6;
/// What a child takes in its parent.
pub const CHILD_BYTES: usize = 24;

/// A page's id, as the key of its item.
pub type PageId = [u8; 8];

impl Hasher {
    /// A field's place in the order of every hash in the arena.
    #[inline]
    pub fn field_position(&self, field: &[u8]) -> u64 {
        self.key(Region::DEFAULT, field).hash.0
    }

    /// The key of a page's item.
    #[inline]
    pub fn page_key<'k>(&self, id: &'k PageId) -> Key<'k> {
        self.key(Region::PAGES, id)
    }
}

/// The value of a hash's own item.
#[derive(Clone, Copy, Debug)]
pub struct Root<'a> {
    /// How many fields the hash has.
    pub fields: u64,
    /// The memory that its pages take.
    pub page_bytes: u64,
    /// A branch, or a leaf with all the fields in the order of their insertion.
    pub node: Node<'a>,
}

impl<'a> Root<'a> {
    /// `None` if `bytes` are no root.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (fields, rest) = bytes.split_first_chunk()?;
        let (page_bytes, rest) = rest.split_first_chunk()?;
        Some(Self {
            fields: u64::from_le_bytes(*fields),
            page_bytes: u64::from_le_bytes(*page_bytes),
            node: Node::decode(rest)?,
        })
    }

    /// What comes before the node.
    pub fn header(fields: u64, page_bytes: u64) -> [u8; 16] {
        (u128::from(fields) | u128::from(page_bytes) << u64::BITS).to_le_bytes()
    }
}

/// A leaf, which holds fields, or a branch, which holds children.
#[derive(Clone, Copy, Debug)]
pub struct Node<'a> {
    /// Zero for a leaf, and one more than its children's for a branch.
    pub height: u8,
    /// The fields or the children.
    pub body: &'a [u8],
}

impl<'a> Node<'a> {
    /// `None` if `bytes` are no node.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (&height, body) = bytes.split_first()?;
        (height <= MAX_HEIGHT).then_some(Self { height, body })
    }

    /// Appends what comes before the fields or children.
    pub fn encode_header(out: &mut Vec<u8>, height: u8) {
        out.push(height);
    }

    /// Whether it holds fields.
    #[inline]
    pub fn is_leaf(self) -> bool {
        self.height == 0
    }

    /// A leaf's fields with their values. A branch has none.
    #[inline]
    pub fn fields(self) -> Fields<'a> {
        Fields(if self.is_leaf() { self.body } else { &[] })
    }

    /// The value of one of a leaf's fields.
    #[inline]
    pub fn value_of(self, field: &[u8]) -> Option<&'a [u8]> {
        // Fields often differ only at their end, and one byte is cheaper to compare than a slice.
        let is_wanted = |other: &[u8]| other.last() == field.last() && other == field;
        self.fields().find(|(other, _)| is_wanted(other)).map(|(_, value)| value)
    }

    /// A branch's children, in order. A leaf has none.
    #[inline]
    pub fn children(self) -> impl ExactSizeIterator<Item = Child> + Clone + 'a {
        self.encoded_children().iter().map(Child::decode)
    }

    /// The child that `position` belongs to, and the one after it.
    #[inline]
    pub fn child_for(self, position: u64) -> Option<(Child, Option<Child>)> {
        let (children, at) = (self.encoded_children(), self.place_for(position)?);
        Some((Child::decode(children.get(at)?), children.get(at + 1).map(Child::decode)))
    }

    /// Which of a branch's children `position` belongs to.
    #[inline]
    pub fn place_for(self, position: u64) -> Option<usize> {
        let (_, later) = self.encoded_children().split_first()?;
        Some(later.partition_point(|child| Child::decode(child).first <= position))
    }

    /// The child at a place.
    #[inline]
    pub fn child(self, at: usize) -> Option<Child> {
        self.encoded_children().get(at).map(Child::decode)
    }

    #[inline]
    fn encoded_children(self) -> &'a [[u8; CHILD_BYTES]] {
        if self.is_leaf() { &[] } else { self.body.as_chunks().0 }
    }
}

/// What a branch knows of a page below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Child {
    /// The lowest position in it. Lower ones belong to the child before, if there is one.
    pub first: u64,
    /// The page.
    pub id: PageId,
    /// How many fields lie under it.
    pub fields: u64,
}

impl Child {
    #[inline]
    fn decode(bytes: &[u8; CHILD_BYTES]) -> Self {
        let words = bytes.as_chunks().0;
        Self {
            first: u64::from_le_bytes(words[0]),
            id: words[1],
            fields: u64::from_le_bytes(words[2]),
        }
    }

    /// Appends it to a branch.
    pub fn encode(self, out: &mut Vec<u8>) {
        out.extend_from_slice(
            [self.first.to_le_bytes(), self.id, self.fields.to_le_bytes()].as_flattened(),
        );
    }
}

/// The rest of a leaf. Each field is its length (16 bits), its value's (32), itself and its value.
#[derive(Clone, Debug, Default)]
pub struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    /// Appends a field to a leaf. Both lengths must fit their bits.
    pub fn encode(out: &mut Vec<u8>, field: &[u8], value: &[u8]) {
        let lengths = field.len() as u64 | (value.len() as u64) << u16::BITS;
        out.extend_from_slice(&lengths.to_le_bytes()[..FIELD_HEADER_BYTES]);
        out.extend_from_slice(field);
        out.extend_from_slice(value);
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (field_len, rest) = self.0.split_first_chunk()?;
        let (value_len, rest) = rest.split_first_chunk()?;
        let (field, rest) = rest.split_at_checked(u16::from_le_bytes(*field_len).into())?;
        let (value, rest) = rest.split_at_checked(u32::from_le_bytes(*value_len) as usize)?;
        self.0 = rest;
        Some((field, value))
    }
}
