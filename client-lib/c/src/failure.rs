//! The boundary: errors and panics become a status, and a message that the thread can ask for.

use std::cell::Cell;
use std::ffi::c_char;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use localcached_client::Error;

use crate::status::{self, LC_INTERNAL, lc_status};

/// The longest message, with its final zero.
const MESSAGE_BYTES: usize = 512;

// Neither has a destructor, so both can be used while the thread ends.
thread_local! {
    static MESSAGE: Cell<[u8; MESSAGE_BYTES]> = const { Cell::new([0; MESSAGE_BYTES]) };
    static MAY_HAVE_APPLIED: Cell<bool> = const { Cell::new(false) };
}

/// What a status means, in a few words. Never null, and never to be freed.
#[unsafe(no_mangle)]
pub extern "C" fn lc_status_message(status: lc_status) -> *const c_char {
    status::message(status).as_ptr()
}

/// The details of this thread's latest failure, or "". Valid until its next failure or its end.
#[unsafe(no_mangle)]
pub extern "C" fn lc_last_error() -> *const c_char {
    MESSAGE.with(|message| message.as_ptr().cast_const().cast())
}

/// Whether the request behind this thread's latest failure may have been carried out, or may yet
/// be. The library never repeats such a request.
#[unsafe(no_mangle)]
pub extern "C" fn lc_last_error_may_have_applied() -> bool {
    MAY_HAVE_APPLIED.get()
}

/// A failure whose details have been recorded.
#[derive(Debug)]
pub(crate) struct Failure(lc_status);

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    #[cold]
    #[inline(never)]
    pub(crate) fn new(status: lc_status, message: impl Display) -> Self {
        let (text, mut bytes) = (message.to_string(), [0; MESSAGE_BYTES]);
        let fits = |&end: &usize| text.is_char_boundary(end);
        let end = (0..MESSAGE_BYTES).rev().find(fits).unwrap_or(0);
        bytes[..end].copy_from_slice(&text.as_bytes()[..end]);
        MESSAGE.set(bytes);
        MAY_HAVE_APPLIED.set(false);
        Self(status)
    }
}

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Self {
        let failure = Self::new(status::of(error.kind()), &error);
        MAY_HAVE_APPLIED.set(error.may_have_applied());
        failure
    }
}

/// Runs the body of an exported function.
#[inline(always)]
pub(crate) fn guarded(body: impl FnOnce() -> Result<lc_status>) -> lc_status {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(status) | Err(Failure(status))) => status,
        Err(_) => {
            let failure = Failure::new(LC_INTERNAL, "a bug in the library; see standard error");
            MAY_HAVE_APPLIED.set(true);
            failure.0
        }
    }
}

/// The body of a function that frees a handle.
pub(crate) fn free<T>(handle: Option<Box<T>>) {
    guarded(|| {
        drop(handle);
        Ok(status::LC_OK)
    });
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;

    fn last_error() -> String {
        CStr::from_bytes_until_nul(&MESSAGE.get()).unwrap().to_str().unwrap().to_owned()
    }

    #[test]
    fn a_panic_becomes_a_status() {
        assert_eq!(guarded(|| panic!("on purpose")), LC_INTERNAL);
        assert!(last_error().contains("a bug") && lc_last_error_may_have_applied());
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        Failure::new(LC_INTERNAL, "é".repeat(MESSAGE_BYTES));
        assert_eq!(last_error(), "é".repeat(MESSAGE_BYTES / 2 - 1));
    }
}
