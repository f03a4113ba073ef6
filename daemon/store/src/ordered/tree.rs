//! A B+tree that also finds an element by its rank. Clones share their nodes, and a change copies
//! only the shared nodes on its own path.

use std::ops::Range;
use std::sync::Arc;

/// The most elements of a leaf, and the most children of a branch.
const MAX_WIDTH: usize = 32;
/// A narrower node is joined to a neighbour, if both fit in one.
const MIN_WIDTH: usize = MAX_WIDTH / 4;

#[derive(Clone, Debug)]
pub(super) struct Element {
    /// What the tree is sorted by.
    pub(super) order: u64,
    /// A list element's position, or a member's score.
    pub(super) number: [u8; 8],
    /// A list element's value, or a member's name.
    pub(super) bytes: Arc<[u8]>,
}

/// An element's order and, in a tree where orders can repeat, its bytes.
pub(super) type SortKey<'a> = (u64, Option<&'a [u8]>);

#[derive(Clone, Debug)]
pub(super) enum Node {
    Leaf(Vec<Element>),
    Branch(Vec<Child>),
}

/// No element under it sorts before its key, and all under earlier children do. The key of a
/// branch's first child means nothing.
#[derive(Clone, Debug)]
pub(super) struct Child {
    order: u64,
    bytes: Option<Arc<[u8]>>,
    len: usize,
    pub(super) node: Arc<Node>,
}

#[derive(Clone, Debug)]
pub(super) struct Tree {
    pub(super) root: Arc<Node>,
    len: usize,
}

impl Tree {
    pub(super) fn new() -> Self {
        Self { root: Arc::new(Node::Leaf(Vec::new())), len: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn get(&self, key: SortKey<'_>) -> Option<&Element> {
        let mut node = &*self.root;
        loop {
            match node {
                Node::Branch(children) => node = &children[child_for(children, key)].node,
                Node::Leaf(elements) => return Some(&elements[search(elements, key).ok()?]),
            }
        }
    }

    /// Gives the element that it replaces. `by_bytes` says whether the bytes are part of the key.
    pub(super) fn insert(&mut self, element: Element, by_bytes: bool) -> Option<Element> {
        if self.root.width() == MAX_WIDTH {
            let only = Child { order: 0, bytes: None, len: self.len, node: Arc::clone(&self.root) };
            self.root = Arc::new(Node::Branch(vec![only]));
        }
        let replaced = Arc::make_mut(&mut self.root).insert(element, by_bytes);
        self.len += usize::from(replaced.is_none());
        replaced
    }

    pub(super) fn remove(&mut self, key: SortKey<'_>) -> Option<Element> {
        let removed = Arc::make_mut(&mut self.root).remove(key)?;
        self.len -= 1;
        while let Node::Branch(children) = &*self.root {
            match &children[..] {
                [] => *self = Self::new(),
                [only] => self.root = Arc::clone(&only.node),
                _ => break,
            }
        }
        Some(removed)
    }

    /// How many elements pass the test. Those that do must all come before those that do not.
    pub(super) fn partition_point(&self, is_before: impl Fn(u64, &[u8]) -> bool) -> usize {
        let (mut node, mut rank) = (&*self.root, 0);
        loop {
            match node {
                Node::Branch(children) => {
                    let at = children[1..].partition_point(|child| {
                        is_before(child.order, child.bytes.as_deref().unwrap_or_default())
                    });
                    rank += children[..at].iter().map(|child| child.len).sum::<usize>();
                    node = &children[at].node;
                }
                Node::Leaf(elements) => {
                    return rank + elements.partition_point(|it| is_before(it.order, &it.bytes));
                }
            }
        }
    }

    /// The elements that have these ranks.
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter { tree: self, ranks: ranks.start..ranks.end.min(self.len), front: &[], back: &[] }
    }

    /// The leaf with the element of this rank, and its place there.
    fn leaf_at(&self, mut rank: usize) -> (&[Element], usize) {
        let mut node = &*self.root;
        loop {
            match node {
                Node::Branch(children) => {
                    let holds_it = |child: &&Child| {
                        rank.checked_sub(child.len).inspect(|&rest| rank = rest).is_none()
                    };
                    node = &children.iter().find(holds_it).expect("the rank is in range").node;
                }
                Node::Leaf(elements) => return (elements, rank),
            }
        }
    }
}

impl Node {
    fn width(&self) -> usize {
        match self {
            Self::Leaf(elements) => elements.len(),
            Self::Branch(children) => children.len(),
        }
    }

    /// It must not be full. Full nodes below are split on the way down.
    fn insert(&mut self, element: Element, by_bytes: bool) -> Option<Element> {
        let key = (element.order, by_bytes.then_some(&*element.bytes));
        match self {
            Self::Leaf(elements) => match search(elements, key) {
                Ok(at) => Some(std::mem::replace(&mut elements[at], element)),
                Err(at) => {
                    elements.insert(at, element);
                    None
                }
            },
            Self::Branch(children) => {
                let mut at = child_for(children, key);
                if children[at].node.width() == MAX_WIDTH {
                    let upper = children[at].split(by_bytes);
                    children.insert(at + 1, upper);
                    at = child_for(children, key);
                }
                let replaced = Arc::make_mut(&mut children[at].node).insert(element, by_bytes);
                children[at].len += usize::from(replaced.is_none());
                replaced
            }
        }
    }

    fn remove(&mut self, key: SortKey<'_>) -> Option<Element> {
        let children = match self {
            Self::Leaf(elements) => {
                let removed = elements.remove(search(elements, key).ok()?);
                // The budget counts elements, and not the room for them.
                if elements.capacity() > 2 * elements.len() + MIN_WIDTH {
                    elements.shrink_to(elements.len() + 1);
                }
                return Some(removed);
            }
            Self::Branch(children) => children,
        };
        let at = child_for(children, key);
        let removed = Arc::make_mut(&mut children[at].node).remove(key)?;
        children[at].len -= 1;
        if children[at].len == 0 {
            children.remove(at);
        } else if children[at].node.width() < MIN_WIDTH {
            let fits = |&upper: &usize| {
                (1..children.len()).contains(&upper)
                    && children[upper - 1].node.width() + children[upper].node.width() < MAX_WIDTH
            };
            if let Some(upper) = [at, at + 1].into_iter().find(fits) {
                let joined = children.remove(upper);
                children[upper - 1].join(joined);
            }
        }
        Some(removed)
    }
}

impl Child {
    /// Takes the upper half away.
    fn split(&mut self, by_bytes: bool) -> Self {
        fn upper_half<T>(items: &mut Vec<T>) -> Vec<T> {
            let upper = items.split_off(MAX_WIDTH / 2);
            items.shrink_to_fit();
            upper
        }
        let (order, bytes, len, node) = match Arc::make_mut(&mut self.node) {
            Node::Leaf(elements) => {
                let upper = upper_half(elements);
                let bytes = by_bytes.then(|| Arc::clone(&upper[0].bytes));
                (upper[0].order, bytes, upper.len(), Node::Leaf(upper))
            }
            Node::Branch(children) => {
                let upper = upper_half(children);
                let len = upper.iter().map(|child| child.len).sum();
                (upper[0].order, upper[0].bytes.clone(), len, Node::Branch(upper))
            }
        };
        self.len -= len;
        Self { order, bytes, len, node: Arc::new(node) }
    }

    fn join(&mut self, upper: Self) {
        self.len += upper.len;
        match (Arc::make_mut(&mut self.node), Arc::unwrap_or_clone(upper.node)) {
            (Node::Leaf(elements), Node::Leaf(more)) => {
                elements.reserve_exact(more.len());
                elements.extend(more);
            }
            (Node::Branch(children), Node::Branch(mut more)) => {
                (more[0].order, more[0].bytes) = (upper.order, upper.bytes);
                children.extend(more);
            }
            _ => unreachable!("all leaves are at one depth"),
        }
    }
}

/// Orders alone settle most searches, so bytes are compared only among equal ones.
#[inline]
fn search(elements: &[Element], (order, bytes): SortKey<'_>) -> Result<usize, usize> {
    let at = elements.partition_point(|element| element.order < order);
    match (elements.get(at).filter(|element| element.order == order), bytes) {
        (None, _) => Err(at),
        (Some(first), Some(bytes)) if *first.bytes != *bytes => {
            elements.binary_search_by(|it| (it.order, &*it.bytes).cmp(&(order, bytes)))
        }
        _ => Ok(at),
    }
}

#[inline]
fn child_for(children: &[Child], (order, bytes): SortKey<'_>) -> usize {
    let later = &children[1..];
    // A list is mostly used at its ends.
    let at = match later {
        [first, ..] if order < first.order => return 0,
        [.., last] if order > last.order => return later.len(),
        _ => later.partition_point(|child| child.order <= order),
    };
    if bytes.is_none() || at == 0 || later[at - 1].order < order {
        return at;
    }
    later[..at].partition_point(|child| (child.order, child.bytes.as_deref()) <= (order, bytes))
}

#[derive(Clone, Debug)]
pub(super) struct Iter<'t> {
    tree: &'t Tree,
    ranks: Range<usize>,
    /// What is left of the leaves at the two ends.
    front: &'t [Element],
    back: &'t [Element],
}

impl<'t> Iterator for Iter<'t> {
    type Item = &'t Element;

    #[inline]
    fn next(&mut self) -> Option<&'t Element> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (leaf, at) = self.tree.leaf_at(rank);
            self.front = &leaf[at..];
        }
        self.front.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (leaf, at) = self.tree.leaf_at(rank);
            self.back = &leaf[..=at];
        }
        self.back.split_off_last()
    }
}

impl ExactSizeIterator for Iter<'_> {}
