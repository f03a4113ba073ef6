//! The ways to read a hash: borrow one field, or copy several. A set is the same tree with
//! empty values, so a member is tested as a field is read.
//!
//! Pages never change and their ids never repeat, so whatever is reached from a root belongs to the
//! hash as it was when that root was read. A page that has gone means starting again.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::hash::{Node, PageId, Root};
use crate::header::flag;
use crate::key::{Hasher, Key};
use crate::lookup::{Arena, Candidate, HASHES_TOO, Lookup, VALUES_ONLY};
use crate::read::{Lent, note_hit, note_miss};
use crate::reader_page::Lane;
use crate::{Facts, Format, bytes};

/// Roots that one read starts from before it asks the daemon.
const MAX_DESCENTS: usize = if cfg!(loom) { 2 } else { 16 };
/// Tries at copying an item without a pin. All but the last may only find how long it is.
const MAX_RACING_COPIES: usize = 4;

/// The key holds another type than the hash or the set that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NotAHash;

/// What a read of a hash came to.
pub type HashLookup<T> = Lookup<Result<(T, Facts), NotAHash>>;

/// A field's value: a part of an item that is lent.
#[derive(Debug)]
pub struct LentField<'a> {
    /// The leaf.
    pub item: Lent<'a>,
    /// Where the value lies in the leaf's bytes.
    pub range: Range<usize>,
}

/// What one node says about a field.
enum Step {
    Here(Range<usize>),
    Absent,
    Below { id: PageId, height: u8 },
}

impl Step {
    /// `node` must lie in `item`.
    #[inline(always)]
    fn of(item: &[u8], node: Node<'_>, field: &[u8], position: u64) -> Option<Self> {
        if !node.is_leaf() {
            return Some(Self::Below {
                id: node.child_for(position)?.0.id,
                height: node.height - 1,
            });
        }
        Some(node.value_of(field).map_or(Self::Absent, |value| {
            let start = value.as_ptr().addr() - item.as_ptr().addr();
            Self::Here(start..start + value.len())
        }))
    }
}

impl<'a> Arena<'a> {
    /// Whether the key is known to hold a collection of any type. This does not count as a read.
    pub fn holds_collection(self, key: &Key<'_>) -> bool {
        let found = self.find::<HASHES_TOO, _>(key, drop, |_| ());
        matches!(found, Lookup::Hit((found, ())) if found.facts.is_collection())
    }

    /// Borrows a field's value. A hash without the field is a miss. `None` means that it must be
    /// copied instead, as for [`Arena::lend`].
    pub fn lend_field(
        self,
        hasher: &Hasher,
        key: &Key<'_>,
        field: &[u8],
        lane: Lane<'a>,
    ) -> Option<HashLookup<LentField<'a>>> {
        self.lend_element(Format::Hash, hasher, key, field, lane)
    }

    /// Whether the key's set has this member. A set without it is a miss.
    pub fn find_member(
        self,
        hasher: &Hasher,
        key: &Key<'_>,
        member: &[u8],
        lane: Option<Lane<'a>>,
    ) -> HashLookup<()> {
        let lent = lane.and_then(|lane| self.lend_element(Format::Set, hasher, key, member, lane));
        if let Some(lent) = lent {
            return lent.map(|found| found.map(|(_, facts)| ((), facts)));
        }
        let position = hasher.field_position(member);
        let copier = Copier::new(self, hasher, lane);
        let copied = copier.read(Format::Set, key, Some(&[position]), |copier, root| {
            Some(copier.leaf_for(root.node, position)?.value_of(member).is_some())
        });
        match copied {
            Lookup::Hit(Ok((false, _))) => Lookup::Miss,
            copied => copied.map(|found| found.map(|(_, facts)| ((), facts))),
        }
    }

    #[inline(always)]
    fn lend_element(
        self,
        format: Format,
        hasher: &Hasher,
        key: &Key<'_>,
        field: &[u8],
        lane: Lane<'a>,
    ) -> Option<HashLookup<LentField<'a>>> {
        if self.flags() & flag::COPY_READS != 0 {
            return None;
        }
        let position = hasher.field_position(field);
        for _ in 0..MAX_DESCENTS {
            let (root, item) = match self.pinned::<HASHES_TOO>(key, lane, lane.free_pin()?)?.hit() {
                Ok(found) => found,
                Err(other) => return Some(note_miss(Some(lane), other)),
            };
            if !root.facts.has_format(format) {
                return Some(Lookup::Hit(Err(NotAHash)));
            }
            let outcome = match self.descend(hasher, item, field, position, lane)? {
                Lookup::Hit(Some(lent)) => Lookup::Hit(Ok((lent, root.facts))),
                Lookup::Hit(None) => Lookup::Miss,
                Lookup::Miss | Lookup::NotInMemory => continue,
                Lookup::AskDaemon => break,
                Lookup::Closed => return Some(Lookup::Closed),
            };
            note_hit(lane, &root);
            return Some(outcome);
        }
        Some(Lookup::AskDaemon)
    }

    /// Copies the values of some fields, all as they were at one moment.
    pub fn copy_fields(
        self,
        hasher: &Hasher,
        key: &Key<'_>,
        fields: &[&[u8]],
        lane: Option<Lane<'a>>,
    ) -> HashLookup<Vec<Option<Vec<u8>>>> {
        let positions: Vec<u64> = fields.iter().map(|field| hasher.field_position(field)).collect();
        let mut sorted = positions.clone();
        sorted.sort_unstable();
        Copier::new(self, hasher, lane).read(Format::Hash, key, Some(&sorted), |copier, root| {
            let value = |(field, &position): (&&[u8], _)| {
                Some(copier.leaf_for(root.node, position)?.value_of(field).map(<[u8]>::to_vec))
            };
            fields.iter().zip(&positions).map(value).collect()
        })
    }

    /// Copies every field and its value, all as they were at one moment.
    pub fn copy_hash(
        self,
        hasher: &Hasher,
        key: &Key<'_>,
        lane: Option<Lane<'a>>,
    ) -> HashLookup<Vec<(Vec<u8>, Vec<u8>)>> {
        Copier::new(self, hasher, lane).read(Format::Hash, key, None, |copier, root| {
            let (mut fields, mut allowance) = (Vec::new(), self.len_bytes());
            copier.list(root.node, &mut fields, &mut allowance)?;
            (fields.len() as u64 == root.fields).then_some(fields)
        })
    }

    /// Moves the root's pin down to the field's leaf. A miss is a page that has gone.
    #[inline(always)]
    fn descend(
        self,
        hasher: &Hasher,
        mut item: Lent<'a>,
        field: &[u8],
        position: u64,
        lane: Lane<'a>,
    ) -> Option<Lookup<Option<LentField<'a>>>> {
        let bytes = item.bytes();
        let mut step =
            Root::decode(bytes).and_then(|root| Step::of(bytes, root.node, field, position));
        // Heights only fall, which ends the loop.
        loop {
            let (id, height) = match step {
                Some(Step::Here(range)) => {
                    return Some(Lookup::Hit(Some(LentField { item, range })));
                }
                Some(Step::Absent) => return Some(Lookup::Hit(None)),
                Some(Step::Below { id, height }) => (id, height),
                None => return Some(Lookup::AskDaemon),
            };
            let pin = item.into_pin();
            item = match self.pinned::<VALUES_ONLY>(&hasher.page_key(&id), lane, pin)?.hit() {
                Ok((_, page)) => page,
                Err(other) => return Some(other),
            };
            let bytes = item.bytes();
            step = node_of(bytes, height).and_then(|node| Step::of(bytes, node, field, position));
        }
    }
}

fn node_of(page: &[u8], height: u8) -> Option<Node<'_>> {
    Node::decode(page).filter(|node| node.height == height)
}

/// Copies of a hash's pages. They are kept from one root to the next, so a reader that has to start
/// again fetches only what has changed, and catches up with a busy writer.
struct Copier<'a, 'h> {
    arena: Arena<'a>,
    hasher: &'h Hasher,
    lane: Option<Lane<'a>>,
    /// The pages below which nothing that is wanted is missing.
    pages: BTreeMap<PageId, Vec<u8>>,
    /// What may yet be copied for this root. Damage could make a tree far larger than its arena.
    allowance: usize,
}

impl<'a, 'h> Copier<'a, 'h> {
    fn new(arena: Arena<'a>, hasher: &'h Hasher, lane: Option<Lane<'a>>) -> Self {
        Self { arena, hasher, lane, pages: BTreeMap::new(), allowance: 0 }
    }

    /// Gathers the pages for the `wanted` positions, which are sorted, or else for all.
    fn read<T>(
        mut self,
        format: Format,
        key: &Key<'_>,
        wanted: Option<&[u64]>,
        extract: impl Fn(&Self, Root<'_>) -> Option<T>,
    ) -> HashLookup<T> {
        for _ in 0..MAX_DESCENTS {
            let (found, bytes) = match self.copy(key, |found| found.facts.has_format(format)).hit()
            {
                Ok(copied) => copied,
                Err(other) => return note_miss(self.lane, other),
            };
            if !found.facts.has_format(format) {
                return Lookup::Hit(Err(NotAHash));
            }
            let Some(root) = Root::decode(&bytes) else { break };
            self.allowance = self.arena.len_bytes();
            match self.gather(root.node, wanted) {
                Some(true) => {}
                Some(false) => continue,
                None => break,
            }
            if let Some(extracted) = extract(&self, root) {
                self.lane.inspect(|&lane| note_hit(lane, &found));
                return Lookup::Hit(Ok((extracted, found.facts)));
            }
            // A page that was kept has taken over positions from a neighbour since.
            self.pages.clear();
        }
        if self.arena.is_open() { Lookup::AskDaemon } else { Lookup::Closed }
    }

    /// Whether all the wanted pages below `node` are now here. `None` if there is no use going on.
    fn gather(&mut self, node: Node<'_>, mut wanted: Option<&[u64]>) -> Option<bool> {
        let (mut children, mut is_whole) = (node.children().peekable(), true);
        while let Some(child) = children.next() {
            let end = children.peek().map(|next| next.first);
            let is_below = |&position: &u64| end.is_none_or(|end| position < end);
            let its_share = match &mut wanted {
                Some(rest) => rest.split_off(..rest.partition_point(is_below)),
                None => None,
            };
            if its_share.is_some_and(<[u64]>::is_empty) || self.pages.contains_key(&child.id) {
                continue;
            }
            self.allowance = self.allowance.checked_sub(size_of::<PageId>())?;
            let page = match self.copy(&self.hasher.page_key(&child.id), |_| true) {
                Lookup::Hit((_, page)) => page,
                Lookup::Miss | Lookup::NotInMemory => {
                    is_whole = false;
                    continue;
                }
                Lookup::AskDaemon | Lookup::Closed => return None,
            };
            self.allowance = self.allowance.checked_sub(page.len())?;
            if self.gather(node_of(&page, node.height - 1)?, its_share)? {
                self.pages.insert(child.id, page);
            } else {
                is_whole = false;
            }
        }
        Some(is_whole)
    }

    /// An item, with a copy of its value if it `is_wanted`. Only validated lengths are allocated.
    fn copy(
        &self,
        key: &Key<'_>,
        is_wanted: impl Fn(&Candidate<'a>) -> bool,
    ) -> Lookup<(Candidate<'a>, Vec<u8>)> {
        let mut copy = Vec::new();
        let pinned = |lane| self.arena.pinned::<HASHES_TOO>(key, lane, lane.copying_pin());
        if let Some(pinned) = self.lane.and_then(pinned) {
            return match pinned.hit() {
                Ok((found, _)) if !is_wanted(&found) => Lookup::Hit((found, copy)),
                Ok((found, lent)) if copy.try_reserve_exact(found.value_len).is_ok() => {
                    copy.extend_from_slice(lent.bytes());
                    Lookup::Hit((found, copy))
                }
                Ok(_) => Lookup::AskDaemon,
                Err(other) => other,
            };
        }
        for _ in 0..MAX_RACING_COPIES {
            let take = |found: &Candidate<'a>| {
                !is_wanted(found) || bytes::copy_racing(found.value, found.value_len, &mut copy)
            };
            match self.arena.find::<HASHES_TOO, _>(key, drop, take).hit() {
                Ok((found, true)) => return Lookup::Hit((found, copy)),
                Ok((found, false)) if copy.try_reserve(found.value_len).is_ok() => {}
                Ok(_) => break,
                Err(other) => return other,
            }
        }
        Lookup::AskDaemon
    }

    fn leaf_for<'n>(&'n self, mut node: Node<'n>, position: u64) -> Option<Node<'n>> {
        while !node.is_leaf() {
            node = node_of(self.pages.get(&node.child_for(position)?.0.id)?, node.height - 1)?;
        }
        Some(node)
    }

    fn list(
        &self,
        node: Node<'_>,
        fields: &mut Vec<(Vec<u8>, Vec<u8>)>,
        allowance: &mut usize,
    ) -> Option<()> {
        *allowance = allowance.checked_sub(node.body.len())?;
        fields.extend(node.fields().map(|(field, value)| (field.to_vec(), value.to_vec())));
        node.children().try_for_each(|child| {
            self.list(node_of(self.pages.get(&child.id)?, node.height - 1)?, fields, allowance)
        })
    }
}
