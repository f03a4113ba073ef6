//! The small values that the layout is made of.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::sync::AtomicU64;

/// Where a chunk starts in the arena, in units of [`Offset::UNIT_BYTES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Offset(NonZeroU64);

impl Offset {
    /// The alignment of every chunk.
    pub const UNIT_BYTES: usize = 16;
    /// How many bits an offset takes.
    pub const BITS: u32 = 36;
    /// The size of the largest arena that offsets can address.
    pub const MAX_ARENA_BYTES: usize = Self::UNIT_BYTES << Self::BITS;

    /// Reads the low [`Offset::BITS`] bits. Zero, the header's own offset, means "none".
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits & ((1 << Self::BITS) - 1)).map(Self)
    }

    /// The offset of the chunk that starts at this byte.
    #[inline]
    pub fn from_byte(byte: usize) -> Option<Self> {
        Self::from_bits((byte / Self::UNIT_BYTES) as u64)
    }

    /// The stored form.
    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0.get()
    }

    /// The index of the chunk's first byte.
    #[inline(always)]
    pub fn byte(self) -> usize {
        self.bits() as usize * Self::UNIT_BYTES
    }

    /// The index of the chunk's first word.
    #[inline(always)]
    pub fn word(self) -> usize {
        self.byte() / 8
    }
}

/// An arena in the units that offsets count, as far as they reach.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Chunks<'a>(&'a [[AtomicU64; Offset::UNIT_BYTES / 8]]);

impl<'a> Chunks<'a> {
    pub(crate) fn new(words: &'a [AtomicU64]) -> Self {
        let units = words.as_chunks().0;
        Self(&units[..units.len().min((1 << Offset::BITS) - 1)])
    }

    /// The offset with these bits, if it lies inside, and the words from there on.
    #[inline(always)]
    pub(crate) fn at(self, bits: u64) -> Option<(Offset, &'a [AtomicU64])> {
        Some((Offset(NonZeroU64::new(bits)?), self.0.get(bits as usize..)?.as_flattened()))
    }
}

/// The number of a keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Region(u16);

impl Region {
    /// The region that always exists.
    pub const DEFAULT: Self = Self(0);
    /// How many bits a region takes.
    pub const BITS: u32 = 14;
    /// How many regions an arena has room for. A loom model pays for every word.
    pub const COUNT: usize = if cfg!(loom) { 8 } else { 1 << Self::BITS };

    /// The region whose items give each named region's number. Those below it are for users.
    pub const DIRECTORY: Self = Self(Self::COUNT as u16 - 2);
    /// The region whose items are the pages of hashes.
    pub const PAGES: Self = Self(Self::COUNT as u16 - 1);

    /// Whether its items are the arena's own, and not keys.
    #[inline(always)]
    pub fn is_reserved(self) -> bool {
        self.0 >= Self::DIRECTORY.0
    }

    /// Reads the low bits of a stored region.
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self((bits % Self::COUNT as u64) as u16)
    }

    /// A number below [`Region::COUNT`].
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// Identifies one stored value. Later writes have higher versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u64);

/// A reading of `CLOCK_MONOTONIC`, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(NonZeroU64);

impl Time {
    /// How many bits a time takes, which is enough for 570 years.
    pub const BITS: u32 = 54;
    /// The latest time. Later ones saturate to it.
    pub const MAX: Self = Self(NonZeroU64::new((1 << Self::BITS) - 1).unwrap());

    /// Saturates at both ends, since zero stands for "no deadline" in an item.
    #[inline(always)]
    pub fn from_micros(micros: u64) -> Self {
        Self::from_bits(micros.min(Self::MAX.micros())).unwrap_or(Self(NonZeroU64::MIN))
    }

    /// Reads the low [`Time::BITS`] bits. Zero means "none".
    #[inline(always)]
    pub(crate) fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits & Self::MAX.micros()).map(Self)
    }

    /// The stored form.
    #[inline(always)]
    pub fn micros(self) -> u64 {
        self.0.get()
    }

    /// The time this much later.
    pub fn after(self, span: Duration) -> Self {
        let micros = u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
        Self::from_micros(self.micros().saturating_add(micros))
    }

    /// The span from `earlier` to this time, or zero if there is none.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros().saturating_sub(earlier.micros()))
    }
}

/// The label on a value's bytes. The numbers are those of the socket protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Format {
    /// Any bytes.
    Raw = 0,
    /// A JSON text.
    Json = 1,
    /// A MessagePack value.
    MessagePack = 2,
    /// The [`Root`](crate::hash::Root) of a hash, whose bytes are never handed out as a value.
    Hash = 3,
    /// The root of a set, which is a hash whose values are all empty.
    Set = 4,
    /// A list. Its elements are not in the arena.
    List = 5,
    /// A sorted set. Its elements are not in the arena.
    SortedSet = 6,
    /// A type that only an upstream has, such as a stream. It is never stored, so no code stands for it.
    Foreign = 15,
}

impl Format {
    /// Whether an entry of this format is made of elements.
    #[inline(always)]
    pub fn is_collection(self) -> bool {
        self as u8 >= Self::Hash as u8
    }

    /// Whether it is a collection whose elements have an order of their own.
    #[inline(always)]
    pub fn is_ordered(self) -> bool {
        matches!(self, Self::List | Self::SortedSet)
    }

    /// The format of a collection: `None` for a plain value, and for one that this build does not know.
    #[inline(always)]
    pub fn of_collection(code: u8) -> Option<Self> {
        match code {
            3 => Some(Self::Hash),
            4 => Some(Self::Set),
            5 => Some(Self::List),
            6 => Some(Self::SortedSet),
            _ => None,
        }
    }

    /// The format of a plain value: `None` for a collection, and for one that this build does not know.
    #[inline(always)]
    pub fn from_code(code: u8) -> Option<Self> {
        match code {
            0 => Some(Self::Raw),
            1 => Some(Self::Json),
            2 => Some(Self::MessagePack),
            _ => None,
        }
    }
}
