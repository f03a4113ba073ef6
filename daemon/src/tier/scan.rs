//! Going through keys or elements, a bounded step at a time.

use localcached_store::Format;

/// What is asked of one step of a scan.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub cursor: u64,
    /// About how many keys to look at.
    pub count: usize,
    /// Whether values other than hashes are wanted too.
    pub with_values: bool,
}

impl Step {
    /// The most keys that a step looks at.
    pub const MAX_COUNT: usize = 1024;
    /// A step stops early once it has found this many bytes of keys and values.
    pub const MAX_BYTES: usize = 256 << 10;

    pub fn keys_from(cursor: u64) -> Self {
        Self { cursor, count: Self::MAX_COUNT, with_values: false }
    }
}

/// What one step of a scan found, which may be nothing.
#[derive(Debug, Default)]
pub struct Page {
    pub next: u64,
    pub entries: Vec<Listed>,
}

#[derive(Debug)]
pub struct Listed {
    pub key: Vec<u8>,
    pub format: Format,
    /// Empty unless it was asked for. For [`Format::Foreign`], it is the upstream's name for the type.
    pub value: Vec<u8>,
    /// Whether that is at most the start of the value, which is all that an upstream gives of a long one.
    pub is_cut: bool,
}

/// One step through a collection's elements, which may repeat some.
#[derive(Debug, Default)]
pub struct ElementPage {
    /// Where the next step starts, in a form that only the tier reads. It is empty at both ends.
    pub next: Vec<u8>,
    pub elements: Vec<(Vec<u8>, Vec<u8>)>,
}
