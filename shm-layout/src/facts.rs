//! What is known of an entry besides its value.

use std::fmt;

use crate::{Format, Time, Version};

/// Whole words only: fields of one byte, stored singly and then moved together, stall the processor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Facts {
    version: Version,
    /// From the low end: the deadline, the stale bit, and in the top four bits the format.
    packed: u64,
}

impl Facts {
    const FORMAT_SHIFT: u32 = 60;

    /// Packs them.
    #[inline(always)]
    pub fn new(version: Version, deadline: Option<Time>, format: Format, stale: bool) -> Self {
        let marks = u64::from(stale) << Time::BITS | (format as u64) << Self::FORMAT_SHIFT;
        Self { version, packed: deadline.map_or(0, Time::micros) | marks }
    }

    /// The value's version.
    #[inline(always)]
    pub fn version(self) -> Version {
        self.version
    }

    /// When the entry expires.
    #[inline]
    pub fn deadline(self) -> Option<Time> {
        Time::from_bits(self.packed)
    }

    /// The value's format. The fields of a hash are raw.
    #[inline]
    pub fn format(self) -> Format {
        Format::from_code((self.packed >> Self::FORMAT_SHIFT) as u8).unwrap_or(Format::Raw)
    }

    /// Whether the item has this format, which may be that of a collection.
    #[inline]
    pub(crate) fn has_format(self, format: Format) -> bool {
        self.packed >> Self::FORMAT_SHIFT == format as u64
    }

    pub(crate) fn is_collection(self) -> bool {
        Format::of_collection((self.packed >> Self::FORMAT_SHIFT) as u8).is_some()
    }

    /// Whether the arena's freshness deadline had passed.
    #[inline]
    pub fn is_stale(self) -> bool {
        self.packed >> Time::BITS & 1 != 0
    }
}

impl fmt::Debug for Facts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Facts")
            .field("version", &self.version)
            .field("deadline", &self.deadline())
            .field("format", &self.format())
            .field("stale", &self.is_stale())
            .finish()
    }
}
