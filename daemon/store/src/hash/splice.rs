//! Plans the usual edit, of one field, by copying bytes. It gives up where a page would have to be
//! cut or joined, and leaves those edits to `plan`.

use localcached_shm_layout::hash::{
    CHILD_BYTES, Child, FIELD_HEADER_BYTES, Fields, NODE_HEADER_BYTES, Node, Root,
};

use super::plan::{PAGE_BYTES, Plan, UNDERFULL_BYTES, is_small};
use crate::store::Store;

struct Splice<'a> {
    store: &'a Store,
    field: &'a [u8],
    value: Option<&'a [u8]>,
    position: u64,
    /// The root as it will be, but for its node.
    root: Root<'a>,
    /// How many fields the hash gains: 1, 0 or -1.
    gained: i64,
    plan: Plan,
}

pub(super) fn plan(
    store: &Store,
    root: Root<'_>,
    (field, value): (&[u8], Option<&[u8]>),
) -> Option<Plan> {
    let height = usize::from(root.node.height);
    let plan = Plan {
        bytes: Vec::with_capacity(height * PAGE_BYTES + root.node.body.len() + PAGE_BYTES / 4),
        pages: Vec::with_capacity(height),
        root: 0..0,
        replaced: Vec::with_capacity(height),
        last_page_id: store.hashes.last_page_id,
    };
    let position = if height == 0 { 0 } else { store.field_position(field) };
    let mut splice = Splice { store, field, value, position, root, gained: 0, plan };
    let start = splice.rewrite(root.node, None)?;
    splice.plan.root = start..splice.plan.bytes.len();
    Some(splice.plan)
}

impl Splice<'_> {
    /// Appends the new form of a node, after those of the pages below it, and gives where it starts.
    /// `entry` is what its parent says of it, unless it is the root.
    fn rewrite(&mut self, node: Node<'_>, entry: Option<Child>) -> Option<usize> {
        let Some(at) = node.place_for(self.position) else { return self.rewrite_leaf(node, entry) };
        let old = node.child(at)?;
        let page = self.store.page(old.id);
        let start = self.rewrite(page, Some(old))?;

        let (plan, end) = (&mut self.plan, start + NODE_HEADER_BYTES + page.body.len());
        if plan.bytes.len() != end {
            let new_len = plan.bytes.len() - start - NODE_HEADER_BYTES;
            self.root.page_bytes += self.store.page_memory(new_len) as u64;
            self.root.page_bytes -= self.store.page_memory(page.body.len()) as u64;
        }
        plan.last_page_id += 1;
        let id = plan.last_page_id.to_le_bytes();
        plan.pages.push((id, start..plan.bytes.len()));
        plan.replaced.push(old.id);

        let start = self.begin(node, entry);
        let bytes = &mut self.plan.bytes;
        bytes.extend_from_slice(&node.body[..at * CHILD_BYTES]);
        Child { id, fields: old.fields.wrapping_add_signed(self.gained), ..old }.encode(bytes);
        bytes.extend_from_slice(&node.body[(at + 1) * CHILD_BYTES..]);
        Some(start)
    }

    fn rewrite_leaf(&mut self, leaf: Node<'_>, entry: Option<Child>) -> Option<usize> {
        let size = |field: &[u8], value: &[u8]| FIELD_HEADER_BYTES + field.len() + value.len();
        let old = leaf.value_of(self.field);
        let (at, old_len) = match (old, entry) {
            (Some(old), _) => {
                let end = old.as_ptr_range().end.addr() - leaf.body.as_ptr().addr();
                (end - size(self.field, old), size(self.field, old))
            }
            // A root keeps the order of insertion.
            (None, None) => (leaf.body.len(), 0),
            (None, Some(_)) => {
                let before = leaf.fields().take_while(|&(other, _)| {
                    (self.store.field_position(other), other) < (self.position, self.field)
                });
                (before.map(|(field, value)| size(field, value)).sum(), 0)
            }
        };
        let len = leaf.body.len() - old_len + self.value.map_or(0, |it| size(self.field, it));
        self.gained = i64::from(self.value.is_some()) - i64::from(old.is_some());
        self.root.fields = self.root.fields.wrapping_add_signed(self.gained);
        let keeps_shape = match entry {
            None => len > 0 && is_small(self.root.fields as usize, len),
            // Its parent names its lowest position, which must stay.
            Some(entry) => {
                (UNDERFULL_BYTES.min(leaf.body.len())..=PAGE_BYTES).contains(&len)
                    && leaf.body.len() <= PAGE_BYTES
                    && (self.gained == 0 || self.position > entry.first)
            }
        };
        if !keeps_shape {
            return None;
        }
        let start = self.begin(leaf, entry);
        let bytes = &mut self.plan.bytes;
        bytes.extend_from_slice(&leaf.body[..at]);
        self.value.inspect(|value| Fields::encode(bytes, self.field, value));
        bytes.extend_from_slice(&leaf.body[at + old_len..]);
        Some(start)
    }

    fn begin(&mut self, node: Node<'_>, entry: Option<Child>) -> usize {
        let start = self.plan.bytes.len();
        if entry.is_none() {
            self.plan.bytes.extend(Root::header(self.root.fields, self.root.page_bytes));
        }
        Node::encode_header(&mut self.plan.bytes, node.height);
        start
    }
}
