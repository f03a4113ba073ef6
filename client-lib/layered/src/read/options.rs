//! What a read is asked, and what it answers.

/// How one read treats stale and missing entries.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    pub(crate) allows_stale: bool,
    pub(crate) does_not_load: bool,
    /// For macros that ignore the cache's errors: only the loader's own may fail the read.
    pub(crate) is_lenient: bool,
    /// For macros on methods that cannot return "none": a cached one counts as missing.
    pub(crate) needs_value: bool,
}

impl ReadOptions {
    /// Only fresh entries will do, and missing ones are loaded.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes a stale entry in place of waiting for another caller's load. If nobody is loading the
    /// key, this caller still does. See [`Builder::stale_for`](crate::Builder::stale_for).
    #[must_use]
    pub fn allow_stale(self) -> Self {
        Self { allows_stale: true, ..self }
    }

    /// Neither calls the loader nor waits for another's. If no level has the key, the answer is
    /// [`Answer::Miss`], or an error if a level is down or its entry cannot be decoded.
    #[must_use]
    pub fn do_not_load(self) -> Self {
        Self { does_not_load: true, ..self }
    }
}

/// What a read found. `None` inside it means that the source has no such value.
///
/// These three cover every case, so no version will add another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::exhaustive_enums, reason = "they cover every case")]
pub enum Answer<V> {
    /// Within its TTL, or just loaded.
    Fresh(Option<V>),
    /// Past its TTL. The read allowed that, or its load failed.
    Stale(Option<V>),
    /// Nothing is cached, and the read was not to load.
    Miss,
}

impl<V> Answer<V> {
    /// The value, if there is one, whether fresh or stale.
    #[inline]
    pub fn into_value(self) -> Option<V> {
        match self {
            Self::Fresh(value) | Self::Stale(value) => value,
            Self::Miss => None,
        }
    }
}
