//! An entry as it lies in a chunk: three words, the key and the value, each padded to a word.

use crate::key::Key;
use crate::sync::{AtomicU64, Ordering, load};
use crate::{Format, Offset, Region, Time, Version, bytes};

/// The length of an item's header in words.
const HEADER_WORDS: usize = 3;
/// The longest value, in bytes.
pub const MAX_VALUE_BYTES: usize = (1 << Shape::VALUE_BITS) - 1;

/// Cache lines of an item that are loaded together, before its length is known.
const PREFETCHED_LINES: usize = 4;

const VERSION: usize = 0;
const MARKS: usize = 1;
const SHAPE: usize = 2;

/// Starts loading the lines after the first of the item at word `at`.
#[inline(always)]
pub fn prefetch_rest(words: &[AtomicU64], at: usize) {
    for line in 1..PREFETCHED_LINES {
        bytes::prefetch(words, at + 8 * line);
    }
}

/// The bytes that an item needs.
pub const fn size(key_len: usize, value_len: usize) -> usize {
    8 * (HEADER_WORDS + words_for(key_len) + words_for(value_len))
}

#[inline(always)]
#[expect(
    clippy::manual_div_ceil,
    reason = "lengths cannot overflow, and this is fewer instructions"
)]
const fn words_for(len: usize) -> usize {
    (len + 7) / 8
}

/// A view of what may be an item. Until validated, any of it may be another item's bytes.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    header: &'a [AtomicU64; HEADER_WORDS],
    /// From the key to the end of the arena.
    body: &'a [AtomicU64],
}

impl<'a> Item<'a> {
    /// `None` if the header would lie outside the arena.
    #[inline(always)]
    pub fn at(words: &'a [AtomicU64], offset: Offset) -> Option<Self> {
        Self::first_in(words.get(offset.word()..)?)
    }

    /// The item that `words` begin with.
    #[inline(always)]
    pub(crate) fn first_in(words: &'a [AtomicU64]) -> Option<Self> {
        words.split_first_chunk().map(|(header, body)| Self { header, body })
    }

    /// The item's version.
    #[inline(always)]
    pub fn version(self) -> Version {
        Version(load(&self.header[VERSION]))
    }

    /// The item's deadline and heat.
    #[inline(always)]
    pub fn marks(self) -> Marks {
        Marks(load(&self.header[MARKS]))
    }

    /// The item's lengths, region and format.
    #[inline(always)]
    pub fn shape(self) -> Shape {
        Shape(load(&self.header[SHAPE]))
    }

    /// Whether the item, with this shape, is stored under `key`.
    #[inline(always)]
    pub fn has_key(self, shape: Shape, key: &Key<'_>) -> bool {
        shape.key_len() == key.bytes.len()
            && shape.region() == key.region
            && self.starts_with(key.bytes)
    }

    /// Whether the item's key is this one, given that it is as long.
    #[inline(always)]
    pub(crate) fn starts_with(self, key: &[u8]) -> bool {
        bytes::starts_with(self.body, key)
    }

    /// The words that hold the key.
    pub fn key_words(self, shape: Shape) -> Option<&'a [AtomicU64]> {
        self.body.get(..words_for(shape.key_len()))
    }

    /// The words that hold the value.
    #[inline(always)]
    pub fn value_words(self, key_len: usize, value_len: usize) -> Option<&'a [AtomicU64]> {
        let start = words_for(key_len);
        self.body.get(start..start + words_for(value_len))
    }

    /// The words from the value on, if there are enough for it.
    #[inline(always)]
    pub(crate) fn after_key(self, key_len: usize, value_len: usize) -> Option<&'a [AtomicU64]> {
        self.body.get(words_for(key_len)..).filter(|rest| value_len <= size_of_val(*rest))
    }

    /// Fills the chunk. For the daemon, before any slot points here.
    pub fn write(
        self,
        key: &Key<'_>,
        value: &[u8],
        format: Format,
        version: Version,
        marks: Marks,
    ) {
        let shape = Shape::new(key.region, key.bytes.len(), value.len(), format);
        self.header[VERSION].store(version.0, Ordering::Relaxed);
        self.header[SHAPE].store(shape.0, Ordering::Relaxed);
        self.set_marks(marks);
        let (key_words, value_words) = self.body.split_at(words_for(key.bytes.len()));
        bytes::store(key_words, key.bytes);
        bytes::store(value_words, value);
    }

    /// Fills the chunk from another. For the daemon, before any slot points here.
    pub fn copy_from(self, source: Item<'_>) {
        let shape = source.shape();
        let body_words = size(shape.key_len(), shape.value_len()) / 8 - HEADER_WORDS;
        let from = source.header.iter().chain(&source.body[..body_words]);
        for (to, from) in self.header.iter().chain(self.body).zip(from) {
            to.store(load(from), Ordering::Relaxed);
        }
    }

    /// Changes the one word of a published item that may change. For the daemon.
    pub fn set_marks(self, marks: Marks) {
        self.header[MARKS].store(marks.0, Ordering::Relaxed);
    }
}

/// Value length (30 bits), key length (16), region (14) and format (4), from the low end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(u64);

impl Shape {
    pub(crate) const VALUE_BITS: u32 = 30;
    const REGION_SHIFT: u32 = Self::VALUE_BITS + u16::BITS;
    const FORMAT_SHIFT: u32 = Self::REGION_SHIFT + Region::BITS;

    #[inline(always)]
    fn new(region: Region, key_len: usize, value_len: usize, format: Format) -> Self {
        Self(
            value_len as u64
                | (key_len as u64) << Self::VALUE_BITS
                | (region.index() as u64) << Self::REGION_SHIFT
                | (format as u64) << Self::FORMAT_SHIFT,
        )
    }

    /// The value's length in bytes.
    #[inline(always)]
    pub fn value_len(self) -> usize {
        self.0 as usize & MAX_VALUE_BYTES
    }

    /// The key's length in bytes.
    #[inline(always)]
    pub fn key_len(self) -> usize {
        usize::from((self.0 >> Self::VALUE_BITS) as u16)
    }

    /// The key's region.
    #[inline(always)]
    pub fn region(self) -> Region {
        Region::from_bits(self.0 >> Self::REGION_SHIFT)
    }

    /// The type of collection, if the item is the root of one.
    #[inline(always)]
    pub fn collection(self) -> Option<Format> {
        Format::of_collection((self.0 >> Self::FORMAT_SHIFT) as u8)
    }

    /// The format and the value's length, if the item is a value, its key has this one's length and
    /// region, and its value's length takes no more than so many bits.
    #[inline(always)]
    pub(crate) fn value_under(self, key: &Key<'_>, len_bits: u32) -> Option<(Format, usize)> {
        let key_len = u16::try_from(key.bytes.len()).ok()?;
        let difference = self.0 ^ Self::new(key.region, key_len.into(), 0, Format::Raw).0;
        // All but the format is turned to the top, where it makes a number that is no format.
        let code = (difference >> len_bits).rotate_right(Self::FORMAT_SHIFT - len_bits);
        let format = (code < Format::Hash as u64).then(|| Format::from_code(code as u8))??;
        Some((format, self.0 as usize & ((1 << len_bits) - 1)))
    }

    /// `None` for a collection, and for a format that this build does not know.
    #[inline(always)]
    pub fn format(self) -> Option<Format> {
        Format::from_code((self.0 >> Self::FORMAT_SHIFT) as u8)
    }
}

/// Deadline (54 bits, zero for none), heat (2) and kind (8), from the low end.
///
/// The kind is zero. Its bits are room for soft deadlines and cached absences: a reader that
/// meets one asks the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marks(u64);

impl Marks {
    /// The heat at which readers stop recording reads of an item.
    pub const MAX_HEAT: u8 = 3;
    /// An ordinary item with no deadline, whose reads need no record.
    pub(crate) const HOT: Self = Self((Self::MAX_HEAT as u64) << Time::BITS);
    /// The layout reserves these, so that no item has them.
    pub(crate) const IMPOSSIBLE: Self = Self(u64::MAX);
    const KIND_SHIFT: u32 = Time::BITS + 2;

    /// The marks of an ordinary item.
    pub fn new(deadline: Option<Time>, heat: u8) -> Self {
        Self(deadline.map_or(0, Time::micros) | u64::from(heat.min(Self::MAX_HEAT)) << Time::BITS)
    }

    /// When the item expires.
    #[inline(always)]
    pub fn deadline(self) -> Option<Time> {
        Time::from_bits(self.0)
    }

    /// How often the item is known to have been read lately.
    #[inline(always)]
    pub fn heat(self) -> u8 {
        (self.0 >> Time::BITS) as u8 & Self::MAX_HEAT
    }

    /// Whether the item is ordinary and its reads need no record.
    #[inline(always)]
    pub(crate) fn is_hot(self) -> bool {
        self.0 >> Time::BITS == Self::HOT.0 >> Time::BITS
    }

    /// Whether this build understands the item.
    #[inline(always)]
    pub(crate) fn is_ordinary(self) -> bool {
        self.0 >> Self::KIND_SHIFT == 0
    }
}

const _: () = assert!(Shape::FORMAT_SHIFT + 4 == 64 && Marks::KIND_SHIFT + 8 == 64);
