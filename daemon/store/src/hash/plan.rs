//! Works out the root and the pages that an edit makes, and the pages that they replace. Nothing is
//! changed here, so the edit's whole cost is known before any room is made for it.

use std::ops::Range;

use localcached_shm_layout::hash::{
    CHILD_BYTES, Child, FIELD_HEADER_BYTES, Fields, Node, PageId, Root,
};

use crate::store::Store;

/// A page is cut where its fields or children would pass this size.
pub(super) const PAGE_BYTES: usize = 1024;
/// A page that an edit leaves below this size is joined to a neighbour, if both fit in one.
pub(super) const UNDERFULL_BYTES: usize = PAGE_BYTES / 4;
/// A hash within both of these is one leaf, in its key's own item.
const SMALL_FIELDS: usize = 128;
const SMALL_BYTES: usize = if cfg!(loom) { 8 } else { 2048 };

/// What an edit comes to.
#[derive(Debug)]
pub(super) struct Plan {
    /// The values of the new pages, and then of the key's item.
    pub(super) bytes: Vec<u8>,
    pub(super) pages: Vec<(PageId, Range<usize>)>,
    pub(super) root: Range<usize>,
    pub(super) replaced: Vec<PageId>,
    pub(super) last_page_id: u64,
}

/// All that an edit does to one field.
#[derive(Clone, Copy, Debug)]
struct Change<'a> {
    position: u64,
    field: &'a [u8],
    value: Option<&'a [u8]>,
    /// Where in the edit the field is inserted, should it be new by then.
    input_index: usize,
    was_removed: bool,
}

impl<'a> Change<'a> {
    fn order(&self) -> (u64, &'a [u8]) {
        (self.position, self.field)
    }

    fn part(&self) -> Option<Part<'a>> {
        Some(Part::Field { position: self.position, field: self.field, value: self.value? })
    }
}

/// What nodes are made of.
#[derive(Clone, Copy, Debug)]
enum Part<'a> {
    Field { position: u64, field: &'a [u8], value: &'a [u8] },
    Child(Child),
}

impl<'a> Part<'a> {
    fn order(&self) -> (u64, &'a [u8]) {
        match *self {
            Self::Field { position, field, .. } => (position, field),
            Self::Child(child) => (child.first, &[]),
        }
    }

    fn position(&self) -> u64 {
        self.order().0
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Field { field, value, .. } => FIELD_HEADER_BYTES + field.len() + value.len(),
            Self::Child(_) => CHILD_BYTES,
        }
    }

    fn fields(&self) -> u64 {
        match self {
            Self::Field { .. } => 1,
            Self::Child(child) => child.fields,
        }
    }
}

struct Planner<'a> {
    store: &'a Store,
    /// The new pages with their heights, each after those below it.
    pages: Vec<(PageId, u8, Vec<Part<'a>>)>,
    replaced: Vec<PageId>,
    /// The memory of the old pages that stay.
    kept_bytes: usize,
    last_page_id: u64,
}

/// `None` if no field is left. The lengths of fields and values must have been checked.
pub(super) fn plan<'a>(
    store: &'a Store,
    old: Option<Root<'a>>,
    fields: &[(&'a [u8], Option<&'a [u8]>)],
) -> Option<Plan> {
    let mut planner = Planner {
        store,
        pages: Vec::new(),
        replaced: Vec::new(),
        kept_bytes: old.map_or(0, |old| old.page_bytes as usize),
        last_page_id: store.hashes.last_page_id,
    };
    let changes = changes_of(store, fields);
    let top = old.map_or(Node { height: 0, body: &[] }, |old| old.node);
    let parts = if top.is_leaf() {
        planner.edit_small(top, &changes)
    } else {
        planner.edit_branch(top, &changes)
    };
    let (height, parts) = planner.fit_root(top.height, parts);
    (!parts.is_empty()).then(|| planner.encode(height, &parts))
}

/// One change for each field named, in the tree's order.
fn changes_of<'a>(store: &Store, fields: &[(&'a [u8], Option<&'a [u8]>)]) -> Vec<Change<'a>> {
    let change = |(input_index, &(field, value)): (usize, &(&'a [u8], Option<&'a [u8]>))| {
        let position = store.field_position(field);
        Change { position, field, value, input_index, was_removed: value.is_none() }
    };
    let mut changes: Vec<_> = fields.iter().enumerate().map(change).collect();
    changes.sort_unstable_by_key(|change| (change.order(), change.input_index));
    changes.dedup_by(|later, earlier| {
        let is_same_field = later.order() == earlier.order();
        if is_same_field {
            if earlier.value.is_none() {
                earlier.input_index = later.input_index;
            }
            earlier.value = later.value;
            earlier.was_removed |= later.was_removed;
        }
        is_same_field
    });
    changes
}

impl<'a> Planner<'a> {
    /// The fields of a root that is a leaf, in the order of their insertion.
    fn edit_small(&self, leaf: Node<'a>, changes: &[Change<'a>]) -> Vec<Part<'a>> {
        let mut parts = self.parts_of(leaf);
        let mut added: Vec<_> = changes.iter().map(Some).collect();
        parts.retain_mut(|part| {
            let Ok(at) = changes.binary_search_by_key(&part.order(), Change::order) else {
                return true;
            };
            let overwritten = changes[at].part().filter(|_| !changes[at].was_removed);
            overwritten.inspect(|&new| (*part, added[at]) = (new, None)).is_some()
        });
        added.retain(|change| change.is_some_and(|change| change.value.is_some()));
        if parts.len() + added.len() <= SMALL_FIELDS {
            added.sort_unstable_by_key(|change| change.map(|change| change.input_index));
        }
        parts.extend(added.into_iter().flatten().filter_map(Change::part));
        parts
    }

    fn edit_leaf(&self, leaf: Node<'a>, changes: &[Change<'a>], out: &mut Vec<Part<'a>>) {
        let mut changes = changes.iter().peekable();
        for part in leaf.fields().map(|field| self.part_of(field)) {
            while let Some(change) = changes.next_if(|change| change.order() < part.order()) {
                out.extend(change.part());
            }
            let change = changes.next_if(|change| change.order() == part.order());
            out.extend(change.map_or(Some(part), Change::part));
        }
        out.extend(changes.filter_map(Change::part));
    }

    /// The branch's children after the changes, however many they come to.
    fn edit_branch(&mut self, branch: Node<'a>, mut changes: &[Change<'a>]) -> Vec<Part<'a>> {
        let height = branch.height - 1;
        let mut out = Vec::with_capacity(branch.children().len() + 1);
        // What was in the children just passed, and is yet to be cut into new ones.
        let mut pending = Vec::new();
        let mut children = branch.children().peekable();
        while let Some(child) = children.next() {
            let end = children.peek().map(|next| next.first);
            let is_below = |change: &Change<'_>| end.is_none_or(|end| change.position < end);
            let its_own;
            (its_own, changes) = changes.split_at(changes.partition_point(is_below));
            if its_own.is_empty() && !self.should_join(&pending, child) {
                self.cut(height, &mut pending, &mut out);
                out.push(Part::Child(child));
                continue;
            }
            let node = self.store.page(child.id);
            let (before, after) =
                its_own.split_at(its_own.partition_point(|change| change.position < child.first));
            let is_one_large_field = child.fields == 1 && node.body.len() > PAGE_BYTES;
            if is_one_large_field && after.first().is_none_or(|next| next.position > child.first) {
                // New neighbours go around it, so that it is not copied.
                pending.extend(before.iter().filter_map(Change::part));
                self.cut(height, &mut pending, &mut out);
                out.push(Part::Child(child));
                pending.extend(after.iter().filter_map(Change::part));
                continue;
            }
            self.replace(child.id, node);
            if node.is_leaf() {
                self.edit_leaf(node, its_own, &mut pending);
            } else {
                pending.extend(self.edit_branch(node, its_own));
            }
        }
        if let Some(&Part::Child(last)) = out.last()
            && !self.is_new(last.id)
            && self.should_join(&pending, last)
        {
            out.pop();
            pending.splice(..0, self.take_apart(last.id));
        }
        self.cut(height, &mut pending, &mut out);
        out
    }

    fn should_join(&self, pending: &[Part<'a>], old: Child) -> bool {
        !pending.is_empty() && {
            let bytes = bytes_of(pending);
            bytes < UNDERFULL_BYTES && bytes + self.store.page(old.id).body.len() <= PAGE_BYTES
        }
    }

    /// Makes pages of all the `pending` parts, and adds them to `out`.
    fn cut(&mut self, height: u8, pending: &mut Vec<Part<'a>>, out: &mut Vec<Part<'a>>) {
        if pending.is_empty() {
            return;
        }
        for parts in pages_of(pending) {
            self.last_page_id += 1;
            let id = self.last_page_id.to_le_bytes();
            let fields = parts.iter().map(Part::fields).sum();
            out.push(Part::Child(Child { first: parts[0].position(), id, fields }));
            self.pages.push((id, height, parts.to_vec()));
        }
        pending.clear();
    }

    /// Takes levels off the top, or adds them, until `parts` make a root.
    fn fit_root(&mut self, mut height: u8, mut parts: Vec<Part<'a>>) -> (u8, Vec<Part<'a>>) {
        while let [Part::Child(only)] = parts[..]
            && (height > 1 || is_small(only.fields as usize, self.body_len(only.id)))
        {
            (height, parts) = (height - 1, self.take_apart(only.id));
        }
        if height == 0 {
            if is_small(parts.len(), bytes_of(&parts)) {
                return (height, parts);
            }
            parts.sort_by_key(Part::order);
        }
        while height == 0 || bytes_of(&parts) > PAGE_BYTES {
            let mut pending = std::mem::take(&mut parts);
            self.cut(height, &mut pending, &mut parts);
            height += 1;
        }
        (height, parts)
    }

    fn is_new(&self, id: PageId) -> bool {
        u64::from_le_bytes(id) > self.store.hashes.last_page_id
    }

    /// For an old page, or the newest.
    fn body_len(&self, id: PageId) -> usize {
        match self.pages.last() {
            Some((newest, _, parts)) if *newest == id => bytes_of(parts),
            _ => self.store.page(id).body.len(),
        }
    }

    /// Does away with an old page, or the newest, and returns what was in it.
    fn take_apart(&mut self, id: PageId) -> Vec<Part<'a>> {
        if let Some((_, _, parts)) = self.pages.pop_if(|(newest, ..)| *newest == id) {
            return parts;
        }
        let node = self.store.page(id);
        self.replace(id, node);
        self.parts_of(node)
    }

    fn replace(&mut self, id: PageId, node: Node<'_>) {
        self.replaced.push(id);
        self.kept_bytes -= self.store.page_memory(node.body.len());
    }

    fn parts_of(&self, node: Node<'a>) -> Vec<Part<'a>> {
        let fields = node.fields().map(|field| self.part_of(field));
        fields.chain(node.children().map(Part::Child)).collect()
    }

    fn part_of(&self, (field, value): (&'a [u8], &'a [u8])) -> Part<'a> {
        Part::Field { position: self.store.field_position(field), field, value }
    }

    fn encode(self, height: u8, parts: &[Part<'a>]) -> Plan {
        let mut bytes = Vec::with_capacity(self.pages.len().min(4) * PAGE_BYTES + SMALL_BYTES / 2);
        let (mut pages, mut page_bytes) = (Vec::with_capacity(self.pages.len()), self.kept_bytes);
        for (id, height, parts) in self.pages {
            let start = bytes.len();
            encode_node(&mut bytes, height, &parts);
            pages.push((id, start..bytes.len()));
            page_bytes += self.store.page_memory(bytes_of(&parts));
        }
        let start = bytes.len();
        bytes.extend(Root::header(parts.iter().map(Part::fields).sum(), page_bytes as u64));
        encode_node(&mut bytes, height, parts);
        let root = start..bytes.len();
        Plan { bytes, pages, root, replaced: self.replaced, last_page_id: self.last_page_id }
    }
}

pub(super) fn is_small(fields: usize, bytes: usize) -> bool {
    fields <= SMALL_FIELDS && bytes <= SMALL_BYTES
}

fn bytes_of(parts: &[Part<'_>]) -> usize {
    parts.iter().map(Part::bytes).sum()
}

/// Cuts parts into pages of about equal size. One that is larger than a page ends up alone, unless
/// another has its position: those are never parted.
fn pages_of<'p, 'a>(mut parts: &'p [Part<'a>]) -> impl Iterator<Item = &'p [Part<'a>]> {
    let shared_bytes = |parts: &[Part<'_>]| -> usize {
        parts.iter().map(Part::bytes).filter(|&bytes| bytes <= PAGE_BYTES).sum()
    };
    let mut left = shared_bytes(parts);
    std::iter::from_fn(move || {
        let aim = left.div_ceil(left.div_ceil(PAGE_BYTES).max(1));
        let mut bytes = parts.first()?.bytes();
        let joins = |pair: &&[Part<'_>]| {
            let had_room = bytes < aim;
            bytes += pair[1].bytes();
            (had_room && bytes <= PAGE_BYTES) || pair[0].position() == pair[1].position()
        };
        let page = parts.split_off(..1 + parts.windows(2).take_while(joins).count())?;
        left -= shared_bytes(page);
        Some(page)
    })
}

fn encode_node(out: &mut Vec<u8>, height: u8, parts: &[Part<'_>]) {
    Node::encode_header(out, height);
    for part in parts {
        match *part {
            Part::Field { field, value, .. } => Fields::encode(out, field, value),
            Part::Child(child) => child.encode(out),
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    /// How many fields each page gets, of fields with these positions and lengths.
    fn cuts(fields: &[(u64, usize)]) -> Vec<usize> {
        let bytes = [0; 5000];
        let part = |&(position, len)| Part::Field { position, field: &[], value: &bytes[..len] };
        pages_of(&Vec::from_iter(fields.iter().map(part))).map(<[_]>::len).collect()
    }

    #[test]
    fn a_page_that_overflows_is_cut_in_the_middle() {
        assert_eq!(cuts(&Vec::from_iter((0..10).map(|position| (position, 100)))), [5, 5]);
    }

    #[test]
    fn a_large_field_is_alone() {
        assert_eq!(cuts(&[(1, 9), (2, 9), (3, 5000), (4, 5000), (5, 9)]), [2, 1, 1, 1]);
    }

    #[test]
    fn fields_of_one_position_stay_together() {
        assert_eq!(cuts(&[(1, 900), (2, 900), (2, 5000), (2, 900), (3, 900)]), [1, 3, 1]);
    }
}
