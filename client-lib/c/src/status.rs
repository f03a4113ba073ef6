//! How a call ends. The numbers are kept for good.

use std::ffi::CStr;

use localcached_client::ErrorKind;

/// How a call ended: zero if it did what was asked, positive for another ordinary outcome, and
/// negative for a failure. Later versions may add failures, so test for one with `< 0`.
pub type lc_status = i32;

/// Done.
pub const LC_OK: lc_status = 0;
/// The key has no value.
pub const LC_NOT_FOUND: lc_status = 1;
/// The condition of a write did not hold, so nothing was stored.
pub const LC_CONFLICT: lc_status = 2;
/// No event came in time.
pub const LC_NO_EVENT: lc_status = 3;
/// No daemon is running, or it went away. The same handle works again once one is back.
pub const LC_UNAVAILABLE: lc_status = -1;
/// The daemon did not answer in time.
pub const LC_TIMEOUT: lc_status = -2;
/// This user may not do that, or the socket cannot be trusted.
pub const LC_UNAUTHORIZED: lc_status = -3;
/// The key breaks the daemon's key rule.
pub const LC_INVALID_KEY: lc_status = -4;
/// Some other argument is wrong.
pub const LC_INVALID_INPUT: lc_status = -5;
/// A pointer that must not be null is.
pub const LC_NULL_ARGUMENT: lc_status = -6;
/// The key, the value or the request is too long.
pub const LC_TOO_LARGE: lc_status = -7;
/// The value would fit in the cache, but not now.
pub const LC_NO_ROOM: lc_status = -8;
/// The value to increment is not an integer, or the sum would overflow.
pub const LC_NOT_A_NUMBER: lc_status = -9;
/// The value has a format that this library does not know.
pub const LC_UNSUPPORTED_FORMAT: lc_status = -10;
/// The key holds a collection: a hash, a list, a set or a sorted set.
pub const LC_WRONG_TYPE: lc_status = -11;
/// One of the daemon's limits has been reached.
pub const LC_LIMIT: lc_status = -12;
/// The value is longer than the caller's buffer.
pub const LC_BUFFER_TOO_SMALL: lc_status = -13;
/// The daemon, the library or the operating system failed in some other way.
pub const LC_INTERNAL: lc_status = -14;

pub(crate) fn of(kind: ErrorKind) -> lc_status {
    match kind {
        ErrorKind::Unavailable => LC_UNAVAILABLE,
        ErrorKind::Timeout => LC_TIMEOUT,
        ErrorKind::Unauthorized => LC_UNAUTHORIZED,
        ErrorKind::InvalidKey => LC_INVALID_KEY,
        ErrorKind::InvalidInput => LC_INVALID_INPUT,
        ErrorKind::TooLarge => LC_TOO_LARGE,
        ErrorKind::NoRoom => LC_NO_ROOM,
        ErrorKind::NotANumber => LC_NOT_A_NUMBER,
        ErrorKind::UnsupportedFormat => LC_UNSUPPORTED_FORMAT,
        ErrorKind::WrongType => LC_WRONG_TYPE,
        ErrorKind::Limit => LC_LIMIT,
        _ => LC_INTERNAL,
    }
}

pub(crate) fn found(is_found: bool) -> lc_status {
    if is_found { LC_OK } else { LC_NOT_FOUND }
}

pub(crate) fn message(status: lc_status) -> &'static CStr {
    match status {
        LC_OK => c"done",
        LC_NOT_FOUND => c"the key has no value",
        LC_CONFLICT => c"the condition of the write did not hold",
        LC_NO_EVENT => c"no event came in time",
        LC_UNAVAILABLE => c"the daemon is unavailable",
        LC_TIMEOUT => c"the daemon did not answer in time",
        LC_UNAUTHORIZED => c"not allowed",
        LC_INVALID_KEY => c"the key breaks the key rule",
        LC_INVALID_INPUT => c"an argument is wrong",
        LC_NULL_ARGUMENT => c"an argument is null",
        LC_TOO_LARGE => c"the key, the value or the request is too long",
        LC_NO_ROOM => c"the cache has no room now",
        LC_NOT_A_NUMBER => c"the value is not an integer, or the sum would overflow",
        LC_UNSUPPORTED_FORMAT => c"the value has an unknown format",
        LC_WRONG_TYPE => c"the key holds a hash, a list, a set or a sorted set",
        LC_LIMIT => c"a limit of the daemon has been reached",
        LC_BUFFER_TOO_SMALL => c"the buffer is too small",
        LC_INTERNAL => c"an internal failure",
        _ => c"an unknown status",
    }
}
