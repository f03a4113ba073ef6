//! What can go wrong.

use std::fmt;

use localcached_protocol::{Fault, Status};

/// The result of a call to the cache.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed call. A miss is not an error.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    may_have_applied: bool,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No daemon is running, or it went away. The same handle works again once one is back.
    Unavailable,
    /// The daemon did not answer in time.
    Timeout,
    /// This user may not do that, or the socket cannot be trusted.
    Unauthorized,
    /// The key breaks the daemon's key rule.
    InvalidKey,
    /// Some other argument is wrong.
    InvalidInput,
    /// The key, the value or the request is too long.
    TooLarge,
    /// The value would fit in the cache, but not now.
    NoRoom,
    /// The value to increment is not an integer, or the sum would overflow.
    NotANumber,
    /// The value has a format that this call cannot handle.
    UnsupportedFormat,
    /// The key holds another type than the call takes: a plain value, a hash, a list, a set or a
    /// sorted set.
    WrongType,
    /// One of the daemon's limits has been reached.
    Limit,
    /// `peek` found no arena that could answer. `get` asks the daemon in such a case.
    NoArena,
    /// A typed value could not be encoded or decoded.
    Serialization,
    /// The daemon or the operating system failed in some other way.
    Internal,
}

impl Error {
    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether the daemon may have carried out some or all of the request, or may yet. The library
    /// never repeats such a request.
    pub fn may_have_applied(&self) -> bool {
        self.0.may_have_applied
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self(Box::new(Details { kind, message: message.to_string(), may_have_applied: false }))
    }

    pub(crate) fn unavailable(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Unavailable, format_args!("daemon unavailable: {cause}"))
    }

    pub(crate) fn timeout() -> Self {
        Self::new(ErrorKind::Timeout, "the daemon did not answer in time")
    }

    pub(crate) fn bad_reply(cause: impl fmt::Display) -> Self {
        let message = format_args!("the daemon's reply makes no sense: {cause}");
        Self::new(ErrorKind::Internal, message).possibly_applied(true)
    }

    /// The error that a reply with this status and payload stands for.
    pub(crate) fn refusal(status: Status, message: &[u8]) -> Self {
        let kind = match status {
            Status::BAD_PAYLOAD => ErrorKind::InvalidInput,
            // The library writes only formats that every daemon takes, so this is about the key's.
            Status::UNSUPPORTED_FORMAT => ErrorKind::WrongType,
            Status::TOO_LARGE => ErrorKind::TooLarge,
            Status::UNAUTHORIZED => ErrorKind::Unauthorized,
            Status::INVALID_KEY_FORMAT => ErrorKind::InvalidKey,
            Status::NO_ROOM => ErrorKind::NoRoom,
            Status::NOT_A_NUMBER => ErrorKind::NotANumber,
            Status::LIMIT => ErrorKind::Limit,
            Status::INTERNAL => ErrorKind::Internal,
            Status(code) => return Self::bad_reply(format_args!("status {code:#04x}")),
        };
        Self::new(kind, String::from_utf8_lossy(message))
    }

    /// For a request that could not be encoded.
    pub(crate) fn unsendable(fault: Fault) -> Self {
        Self::refusal(fault.status, fault.message.as_bytes())
    }

    pub(crate) fn certainly_unapplied(mut self) -> Self {
        self.0.may_have_applied = false;
        self
    }

    pub(crate) fn possibly_applied(mut self, possibly: bool) -> Self {
        self.0.may_have_applied |= possibly;
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}
