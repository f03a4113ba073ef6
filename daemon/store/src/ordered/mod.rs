//! Lists and sorted sets, the *ordered* collections. Only the daemon reads them, so they are in its
//! heap, and the arena has a small item for each key that leads there.
//!
//! | Type | An element's name | Its value |
//! |---|---|---|
//! | List | Its *position*: 8 bytes that sort in the list's order | Any bytes |
//! | Sorted set | The member | Its score, as a big-endian `f64` |
//!
//! [`Ordered`] is one collection, made of the trees in `tree`. `table` keeps those of a store.

mod table;
mod tree;

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use localcached_shm_layout::Format;
use localcached_shm_layout::key::Hasher;

pub(crate) use self::table::OrderedTable;
use self::tree::{Element, Tree};
use crate::collection::element_bytes;

/// One step of a scan visits about this many members, or all of a sorted set that is `SMALL`.
const SCAN_STEP: usize = 16;
const SMALL: usize = 128;

/// It is the process's own, so that a tier can build a collection without the store.
static HASHER: LazyLock<Hasher> = LazyLock::new(|| Hasher::new(RandomState::new().hash_one(())));

/// A list or a sorted set. A clone costs next to nothing, and does not see later changes.
#[derive(Clone, Debug)]
pub struct Ordered {
    /// By position, or by score and then member.
    in_order: Tree,
    /// For a sorted set, the same members by a hash of their names.
    by_name: Option<Tree>,
    bytes: usize,
}

impl Ordered {
    /// An empty one. The format must be an ordered one.
    pub fn new(format: Format) -> Self {
        debug_assert!(format.is_ordered());
        let by_name = (format == Format::SortedSet).then(Tree::new);
        Self { in_order: Tree::new(), by_name, bytes: 0 }
    }

    /// Which of the two types it is.
    pub fn format(&self) -> Format {
        if self.by_name.is_some() { Format::SortedSet } else { Format::List }
    }

    /// How many elements it has.
    #[expect(clippy::len_without_is_empty, reason = "no key holds an empty one")]
    pub fn len(&self) -> usize {
        self.in_order.len()
    }

    /// About how much memory its elements take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// An element's value.
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        match &self.by_name {
            Some(by_name) => Some(&by_name.get((HASHER.field_position(name), Some(name)))?.number),
            None => Some(&self.in_order.get((position_of(name)?, None))?.bytes),
        }
    }

    /// The names and values of the elements that have these ranks, counted from zero.
    pub fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&[u8], &[u8])> + ExactSizeIterator + Clone {
        let is_list = self.by_name.is_none();
        self.in_order.range(ranks).map(move |Element { number, bytes, .. }| {
            if is_list { (&number[..], &**bytes) } else { (&**bytes, &number[..]) }
        })
    }

    /// How many of a sorted set's members pass a test of their score and name. Those that do must
    /// all come before those that do not.
    pub fn partition_point(&self, is_before: impl Fn(f64, &[u8]) -> bool) -> usize {
        self.in_order.partition_point(|order, name| is_before(score_of(order), name))
    }

    /// One step of a scan, which starts and ends at cursor zero. It meets once every member of a
    /// sorted set that stays. A list is visited whole.
    pub fn scan<'s>(&'s self, cursor: u64, mut visit: impl FnMut(&'s [u8], &'s [u8])) -> u64 {
        let Some(by_name) = self.by_name.as_ref().filter(|_| cursor > 0 || self.len() > SMALL)
        else {
            self.range(0..self.len()).for_each(|(name, value)| visit(name, value));
            return 0;
        };
        let (start, mut last) = (by_name.partition_point(|hash, _| hash < cursor), 0);
        for (seen, member) in by_name.range(start..self.len()).enumerate() {
            // A cursor cannot point between the members of one hash.
            if seen >= SCAN_STEP && member.order != last {
                return member.order;
            }
            last = member.order;
            visit(&member.bytes, &member.number);
        }
        0
    }

    /// Sets an element or, with `None`, removes it. One that is not
    /// [valid](crate::is_valid_element) is left out.
    pub fn set(&mut self, name: &[u8], value: Option<&[u8]>) {
        let format = self.format();
        let Some(old_len) = self.replace(name, value) else { return };
        let size = |len: Option<usize>| len.map_or(0, |len| element_bytes(format, name.len(), len));
        self.bytes = self.bytes + size(value.map(<[u8]>::len)) - size(old_len);
    }

    /// Gives the length of the old value, or `None` for an element that is not valid.
    fn replace(&mut self, name: &[u8], value: Option<&[u8]>) -> Option<Option<usize>> {
        let Some(by_name) = &mut self.by_name else {
            let order = position_of(name)?;
            let old = match value.map(Arc::from) {
                Some(bytes) => {
                    let element = Element { order, number: order.to_be_bytes(), bytes };
                    self.in_order.insert(element, false)
                }
                None => self.in_order.remove((order, None)),
            };
            return Some(old.map(|old| old.bytes.len()));
        };
        let new = match value {
            Some(score) => Some((score.try_into().ok()?, Arc::<[u8]>::from(name))),
            None => None,
        };
        let order = HASHER.field_position(name);
        let old = match new.clone() {
            Some((number, bytes)) => by_name.insert(Element { order, number, bytes }, true),
            None => by_name.remove((order, Some(name))),
        };
        if let Some(old) = &old {
            self.in_order.remove((order_of(old.number), Some(name)));
        }
        if let Some((number, bytes)) = new {
            self.in_order.insert(Element { order: order_of(number), number, bytes }, true);
        }
        Some(old.map(|old| old.number.len()))
    }
}

fn position_of(name: &[u8]) -> Option<u64> {
    name.try_into().ok().map(u64::from_be_bytes)
}

const SIGN: u64 = 1 << 63;

/// A number that sorts as the score does. Both zeros have the same.
fn order_of(score: [u8; 8]) -> u64 {
    let bits = (f64::from_be_bytes(score) + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn score_of(order: u64) -> f64 {
    f64::from_bits(if order & SIGN == 0 { !order } else { order ^ SIGN })
}
