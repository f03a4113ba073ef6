//! A write to one key, in a form that belongs to no protocol.

use std::time::Duration;

use localcached_store::{Entry, Format, Time, Version};

use super::refusal::Refusal;

/// An element's name, and its new value or `None` to remove it.
pub type ElementEdit<'a> = (&'a [u8], Option<&'a [u8]>);

pub type Reply = Result<Outcome, Refusal>;

/// A write, as the fronts without Redis commands and an import ask for it.
#[derive(Clone, Copy, Debug)]
pub struct Op<'a> {
    pub key: &'a [u8],
    pub action: Action<'a>,
    /// Whether the key rule applies, which depends on the protocol.
    pub ruled: bool,
    /// Whether the event is suppressed.
    pub quiet: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Action<'a> {
    Put {
        value: &'a [u8],
        format: Format,
        expiry: Expiry,
        condition: Condition,
    },
    Remove,
    Expire {
        ttl: Option<Duration>,
    },
    /// The `ttl` applies only to a counter that this creates.
    Increment {
        delta: i64,
        ttl: Option<Duration>,
    },
    /// If it `replaces`, the edits start from an empty hash, whatever the key holds.
    EditHash {
        edits: &'a [ElementEdit<'a>],
        replaces: bool,
        expiry: Expiry,
    },
    /// Adds names and values to a collection of any type, or to an empty one if it `replaces`. A list's values
    /// go to its end, and their names are ignored.
    Extend {
        format: Format,
        elements: &'a [(Vec<u8>, Vec<u8>)],
        replaces: bool,
        expiry: Expiry,
    },
}

/// What a key must hold for a write to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Always,
    Absent,
    Present,
    Version(Version),
}

/// The deadline that a write gives its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// None was asked for, so the region's default applies.
    Default,
    /// The one that the key has, or the default for a new key.
    Keep,
    Never,
    After(Duration),
    At(Time),
}

/// What becomes of a key if a command changes anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Read,
    /// An answer of zero or nil says that it was not written after all.
    Written,
    /// It is written unless the answer is an error.
    AlwaysWritten,
    /// It is removed, or gets another deadline.
    Removed,
}

/// How an operation that was not refused ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Missing,
    Stored(Version),
    /// The condition of a write did not hold.
    Conflict,
    Integer(i64),
    Edited(Edited),
    Done,
}

/// What an edit did to a collection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Edited {
    pub added: usize,
    pub removed: usize,
}

impl<'a> Op<'a> {
    /// An operation on a key of any form, with its event.
    pub fn new(key: &'a [u8], action: Action<'a>) -> Self {
        Self { key, action, ruled: false, quiet: false }
    }
}

impl<'a> Action<'a> {
    /// Stores a value, whatever the key holds.
    pub fn put(value: &'a [u8], format: Format, expiry: Expiry) -> Self {
        Self::Put { value, format, expiry, condition: Condition::Always }
    }

    /// Sets and removes fields, and leaves the deadline alone.
    pub fn edit_hash(edits: &'a [ElementEdit<'a>]) -> Self {
        Self::EditHash { edits, replaces: false, expiry: Expiry::Keep }
    }

    pub fn effect(&self) -> Effect {
        match self {
            Self::Remove | Self::Expire { .. } => Effect::Removed,
            Self::Put { .. }
            | Self::Increment { .. }
            | Self::EditHash { .. }
            | Self::Extend { .. } => Effect::Written,
        }
    }
}

impl Expiry {
    /// For a protocol in which a TTL is optional.
    #[inline]
    pub fn given(ttl: Option<Duration>) -> Self {
        ttl.map_or(Self::Default, Self::After)
    }

    /// The deadline that this entry has.
    pub fn of<V>(entry: &Entry<V>) -> Self {
        entry.deadline.map_or(Self::Never, Self::At)
    }
}

impl Outcome {
    pub fn done_if(is_found: bool) -> Self {
        if is_found { Self::Done } else { Self::Missing }
    }
}
