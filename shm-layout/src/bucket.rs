//! One cache line of the index: a sequence, a word of tags and six slots.

use crate::Offset;
use crate::key::{Hash, Position};
use crate::sync::AtomicU64;

/// Slots in a bucket.
pub const SLOTS: usize = 6;
/// A bucket's length in words.
pub const WORDS: usize = FIRST_SLOT + SLOTS;
/// A bucket's length in bytes.
pub const BYTES: usize = WORDS * 8;
/// The word that changes before any chunk this bucket pointed to is reused.
pub const SEQUENCE: usize = 0;
/// The word that holds the [`Tags`].
pub const TAGS: usize = 1;
/// The word that holds the first [`Slot`].
pub const FIRST_SLOT: usize = 2;

const _: () = assert!(BYTES == 64);
const _: () = assert!(Position::BITS + Offset::BITS == 64);

/// A bucket's words.
pub type Bucket = [AtomicU64; WORDS];

/// Bucket `index` of the table that starts at word `base`, if it lies inside `words`.
#[inline(always)]
pub fn at(words: &[AtomicU64], base: usize, index: usize) -> Option<&Bucket> {
    words.as_chunks().0.get(base / WORDS + index)
}

/// The bucket that a probe visits after `index`.
#[inline(always)]
pub fn next(index: usize, buckets: usize) -> usize {
    if index + 1 == buckets { 0 } else { index + 1 }
}

/// A byte of hash for each slot, zero where the slot is free, and above them a count of the
/// entries that found this bucket full and went on. The count takes the place of tombstones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tags(pub u64);

impl Tags {
    const LOW_BITS: u64 = 0x0101_0101_0101;
    const OVERFLOW_SHIFT: u32 = 8 * SLOTS as u32;

    /// The slots whose tag is `tag`.
    #[inline(always)]
    pub fn matching(self, tag: u8) -> SlotSet {
        const LOW_SEVEN: u64 = 0x7f * Tags::LOW_BITS;
        let difference = self.0 ^ (u64::from(tag) * Self::LOW_BITS);
        let nonzero = ((difference & LOW_SEVEN) + LOW_SEVEN) | difference;
        SlotSet(!nonzero & (0x80 * Self::LOW_BITS))
    }

    /// The first of [`Tags::matching`] for the hash's tag, in fewer instructions.
    #[inline(always)]
    pub(crate) fn first_matching(self, hash: Hash) -> Option<usize> {
        #[cfg(target_arch = "x86_64")]
        {
            let slots = crate::bytes::equal_nonzero_bytes(self.0, hash.0) & ((1 << SLOTS) - 1);
            (slots != 0).then(|| slots.trailing_zeros() as usize)
        }
        #[cfg(not(target_arch = "x86_64"))]
        self.matching(hash.tag()).next()
    }

    /// The slots in use.
    pub fn occupied(self) -> SlotSet {
        SlotSet(self.matching(0).0 ^ (0x80 * Self::LOW_BITS))
    }

    /// The tag of one slot.
    pub fn tag(self, slot: usize) -> u8 {
        (self.0 >> (8 * slot)) as u8
    }

    /// These tags with one replaced.
    pub fn with_tag(self, slot: usize, tag: u8) -> Self {
        Self(self.0 & !(0xff << (8 * slot)) | u64::from(tag) << (8 * slot))
    }

    /// Whether a probe must go on to the next bucket.
    #[inline(always)]
    pub fn overflowed(self) -> bool {
        self.0 >> Self::OVERFLOW_SHIFT != 0
    }

    /// Changes the overflow count. A count that reaches its maximum stays there, which lengthens
    /// probes but cannot hide a key.
    pub fn with_overflow_change(self, change: i16) -> Self {
        let count = (self.0 >> Self::OVERFLOW_SHIFT) as u16;
        let count = if count == u16::MAX { count } else { count.saturating_add_signed(change) };
        Self(self.0 & ((1 << Self::OVERFLOW_SHIFT) - 1) | u64::from(count) << Self::OVERFLOW_SHIFT)
    }
}

/// Some of a bucket's slots, as an iterator over their numbers.
#[derive(Clone, Debug)]
pub struct SlotSet(u64);

impl Iterator for SlotSet {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        let slot = self.0.trailing_zeros() as usize / 8;
        self.0 &= self.0 - 1;
        Some(slot)
    }
}

/// A key's position and its item's offset. With the position at hand, a resize reads no items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub u64);

impl Slot {
    /// A slot in use.
    pub fn new(position: Position, offset: Offset) -> Self {
        Self(position.get() << Offset::BITS | offset.bits())
    }

    /// The position of the slot's key.
    #[inline(always)]
    pub fn position(self) -> Position {
        Position::from_top_bits(self.0)
    }

    /// `None` in a free slot.
    #[inline(always)]
    pub fn offset(self) -> Option<Offset> {
        Offset::from_bits(self.0)
    }

    /// The bits of the slot's offset if its key has this position, and otherwise too many bits.
    #[inline(always)]
    pub(crate) fn without(self, position: Position) -> u64 {
        self.0 ^ position.get() << Offset::BITS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matching_finds_exactly_the_equal_tags() {
        for wanted in 0..=255u8 {
            let bytes = [wanted, wanted ^ 1, wanted ^ 0x80, 0, wanted, 0xff, wanted, wanted];
            let expected: Vec<_> = (0..SLOTS).filter(|&slot| bytes[slot] == wanted).collect();
            let found: Vec<_> = Tags(u64::from_le_bytes(bytes)).matching(wanted).collect();
            assert_eq!(found, expected);
            for skipped in 0..SLOTS {
                let tags = Tags(u64::from_le_bytes(bytes).rotate_right(8 * skipped as u32));
                let hash = Hash(0x1234_5600 | u64::from(wanted));
                assert_eq!(tags.first_matching(hash), tags.matching(hash.tag()).next());
            }
        }
    }

    #[test]
    fn a_saturated_overflow_count_never_returns_to_zero() {
        let mut tags = Tags(0).with_tag(5, 9);
        for change in [1, -1] {
            for _ in 0..70_000 {
                tags = tags.with_overflow_change(change);
            }
        }
        assert!(tags.overflowed());
        assert_eq!(tags.occupied().collect::<Vec<_>>(), [5]);
    }
}
