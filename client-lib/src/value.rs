//! What a read returns.

use std::fmt;
use std::ops::Deref;
use std::time::{Duration, Instant};

use localcached_protocol::reply;
use localcached_shm_layout as layout;
use localcached_shm_layout::{Facts, clock};

use crate::error::{Error, ErrorKind, Result};
use crate::value_bytes::ValueBytes;

/// A value, which derefs to its bytes. They never change, whatever happens to the key or the daemon.
///
/// As a rule the bytes are borrowed from shared memory, and the daemon cannot reuse that memory
/// until the `Value` is dropped. It may be sent to another thread and may outlive its client.
pub struct Value {
    bytes: ValueBytes,
    metadata: Metadata,
}

impl Value {
    /// Everything that is known of the value besides its bytes.
    #[inline]
    pub fn metadata(&self) -> Metadata {
        self.metadata
    }

    /// See [`Metadata::version`].
    #[inline]
    pub fn version(&self) -> Version {
        self.metadata.version()
    }

    /// See [`Metadata::format`].
    #[inline]
    pub fn format(&self) -> Format {
        self.metadata.format()
    }

    /// See [`Metadata::deadline`].
    pub fn deadline(&self) -> Option<Instant> {
        self.metadata.deadline()
    }

    /// Whether the entry's deadline is at most `span` away. This is cheaper than
    /// [`deadline`](Self::deadline), since it reads the fine clock only when the answer is close.
    #[inline]
    pub fn expires_within(&self, span: Duration) -> bool {
        let span = u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
        self.metadata.0.deadline().is_some_and(|deadline| {
            clock::has_passed(layout::Time::from_micros(deadline.micros().saturating_sub(span)))
        })
    }

    /// See [`Metadata::is_stale`].
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.metadata.is_stale()
    }

    /// Whether the bytes are in shared memory. They are a copy if they came over the socket, if
    /// this thread already borrows 63 values, or if the daemon is short of memory for borrowers.
    /// A forked child inherits a private copy, for which this is still true.
    #[inline]
    pub fn is_borrowed(&self) -> bool {
        self.bytes.is_lent()
    }

    #[inline(always)]
    pub(crate) fn new(bytes: ValueBytes, facts: Facts) -> Self {
        Self { bytes, metadata: Metadata(facts) }
    }

    /// What a loader returned, with the version that it was stored as, if it was.
    pub(crate) fn loaded(
        bytes: Vec<u8>,
        format: Format,
        version: Option<Version>,
        ttl_ms: u64,
    ) -> Self {
        let format = layout::Format::from_code(format.code()).expect("every format has a code");
        Self::new(
            ValueBytes::copied(bytes),
            facts_of(version.map_or(0, u64::from), ttl_ms, format, false),
        )
    }

    pub(crate) fn into_stale(self) -> Self {
        let facts = self.metadata.0;
        Self::new(self.bytes, Facts::new(facts.version(), facts.deadline(), facts.format(), true))
    }

    /// From the payload of a reply to FETCH.
    pub(crate) fn decode(payload: &[u8]) -> Result<Self> {
        let entry = reply::Entry::decode(payload).map_err(Error::bad_reply)?;
        let format = layout::Format::from_code(entry.format).ok_or_else(|| {
            Error::new(
                ErrorKind::UnsupportedFormat,
                "the value has a format newer than this library",
            )
        })?;
        let facts = facts_of(entry.version, entry.ttl_ms, format, entry.stale);
        Ok(Self::new(ValueBytes::copied(entry.value.to_vec()), facts))
    }
}

/// The facts in a reply that has just come.
pub(crate) fn facts_of(version: u64, ttl_ms: u64, format: layout::Format, stale: bool) -> Facts {
    let deadline = (ttl_ms != 0).then(|| clock::now().after(Duration::from_millis(ttl_ms)));
    Facts::new(layout::Version(version), deadline, format, stale)
}

impl Deref for Value {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        self.bytes.bytes()
    }
}

impl AsRef<[u8]> for Value {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Leaves the bytes out, so that they do not end up in logs.
impl fmt::Debug for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Value")
            .field("len", &self.len())
            .field("metadata", &self.metadata)
            .finish()
    }
}

/// What is known of a value besides its bytes, as of the read.
#[derive(Clone, Copy, Debug)]
pub struct Metadata(pub(crate) Facts);

impl Metadata {
    /// Identifies this value among all that any key has had. It is zero for a value that was loaded
    /// but could not be stored.
    #[inline]
    pub fn version(&self) -> Version {
        Version(self.0.version().0)
    }

    /// The format that the value was stored with.
    #[inline]
    pub fn format(&self) -> Format {
        match self.0.format() {
            layout::Format::Json => Format::Json,
            layout::Format::MessagePack => Format::MessagePack,
            _ => Format::Raw,
        }
    }

    /// When the entry expires, if it does.
    pub fn deadline(&self) -> Option<Instant> {
        let (deadline, now) = (self.0.deadline()?, clock::now());
        Instant::now().checked_add(deadline.since(now))?.checked_sub(now.since(deadline))
    }

    /// Whether the value may be out of date. That takes a daemon with `--serve-stale`, or
    /// [`LoadOptions::stale_for`](crate::LoadOptions::stale_for).
    #[inline]
    pub fn is_stale(&self) -> bool {
        self.0.is_stale()
    }
}

/// Identifies one stored value. Versions never repeat, across restarts of the daemon too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(u64);

impl From<u64> for Version {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<Version> for u64 {
    fn from(version: Version) -> Self {
        version.0
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A label for a value's bytes. The daemon does not look inside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Any bytes, or none.
    Raw,
    /// A JSON text.
    Json,
    /// A MessagePack value.
    MessagePack,
}

impl Format {
    pub(crate) fn code(self) -> u8 {
        use localcached_protocol::request::format;
        match self {
            Self::Raw => format::RAW,
            Self::Json => format::JSON,
            Self::MessagePack => format::MESSAGE_PACK,
        }
    }
}

/// What became of a version that the caller already has.
#[derive(Debug)]
#[allow(clippy::exhaustive_enums, reason = "these are all the cases")]
pub enum Revalidated {
    /// It is still the key's.
    Unchanged,
    /// The key has this value instead.
    Changed(Value),
    /// The key has no value.
    Missing,
}

impl Revalidated {
    pub(crate) fn of(value: Option<Value>, known: Version) -> Self {
        match value {
            Some(value) if value.version() == known => Self::Unchanged,
            Some(value) => Self::Changed(value),
            None => Self::Missing,
        }
    }
}
