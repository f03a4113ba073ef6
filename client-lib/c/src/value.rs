//! A value in the caller's own memory, so that a hit allocates nothing.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;
use std::time::Instant;

use localcached_client::{Format, Metadata, Value};

use crate::arguments::{invalid, required};
use crate::failure::guarded;
use crate::status::{LC_OK, lc_status};

/// A format: any bytes, or none.
pub const LC_RAW: u32 = 0;
/// A format: a JSON text.
pub const LC_JSON: u32 = 1;
/// A format: a MessagePack value.
pub const LC_MSGPACK: u32 = 2;

/// A value that has been read. Its bytes never change, and are valid until `lc_value_release`. It
/// may be moved, to another thread too, but only one copy may be released. All zeros is empty.
#[derive(Debug)]
#[repr(C)]
pub struct lc_value {
    /// The bytes, with no final zero. Null only if the structure is empty.
    pub data: *const c_void,
    /// How many there are.
    pub size: usize,
    /// The library's own.
    pub opaque: [MaybeUninit<u64>; 6],
}

// `opaque` holds a `Value` whenever `data` is not null.
const _: () = assert!(size_of::<Value>() <= size_of::<[u64; 6]>() && align_of::<Value>() <= 8);

/// What is known of a value besides its bytes.
#[derive(Debug)]
#[repr(C)]
pub struct lc_info {
    /// Identifies this value among all that any key has had.
    pub version: u64,
    /// The time that it has left, rounded up, or -1 if it has no deadline.
    pub ttl_ms: i64,
    /// `LC_RAW`, `LC_JSON` or `LC_MSGPACK`.
    pub format: u32,
    /// Whether it may be out of date, which takes a daemon with `--serve-stale`.
    pub is_stale: bool,
    /// Whether the bytes were lent from shared memory, and not copied. A forked child inherits a
    /// private copy, for which this is still true, so read large values after the fork.
    pub is_borrowed: bool,
    /// For later versions.
    pub reserved: [u64; 5],
}

/// Lets go of a value's bytes, and leaves it empty. It may be null, or empty already.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn lc_value_release(value: Option<&mut lc_value>) {
    if let Some(value) = value.filter(|value| !value.data.is_null()) {
        (value.data, value.size) = (ptr::null(), 0);
        // SAFETY: `data` was not null, so `fill` put a `Value` here, which is now dropped just once.
        // That clears a pin or frees bytes, and cannot panic.
        unsafe { value.opaque.as_mut_ptr().cast::<Value>().drop_in_place() };
    }
}

/// Describes a value that is not empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn lc_value_info(
    value: Option<&lc_value>,
    info: Option<&mut MaybeUninit<lc_info>>,
) -> lc_status {
    guarded(|| {
        let (value, info) = (required(value, "value")?, required(info, "info")?);
        if value.data.is_null() {
            return Err(invalid("the value is empty"));
        }
        // SAFETY: `data` is not null, so `fill` put a `Value` here.
        let value = unsafe { &*value.opaque.as_ptr().cast::<Value>() };
        info.write(lc_info { is_borrowed: value.is_borrowed(), ..describe(value.metadata()) });
        Ok(LC_OK)
    })
}

impl lc_value {
    #[inline(always)]
    pub(crate) fn empty(place: &mut MaybeUninit<Self>) -> &mut Self {
        place.write(Self { data: ptr::null(), size: 0, opaque: [MaybeUninit::uninit(); 6] })
    }

    #[inline(always)]
    pub(crate) fn fill(&mut self, value: Value) {
        (self.data, self.size) = (value.as_ptr().cast(), value.len());
        // SAFETY: it fits and is aligned, as asserted above. Moving a `Value` does not move its bytes.
        unsafe { self.opaque.as_mut_ptr().cast::<Value>().write(value) };
    }
}

pub(crate) fn describe(value: Metadata) -> lc_info {
    let left = |deadline: Instant| deadline.saturating_duration_since(Instant::now());
    lc_info {
        version: value.version().into(),
        ttl_ms: value.deadline().map_or(-1, |at| left(at).as_micros().div_ceil(1000) as i64),
        format: match value.format() {
            Format::Json => LC_JSON,
            Format::MessagePack => LC_MSGPACK,
            _ => LC_RAW,
        },
        is_stale: value.is_stale(),
        is_borrowed: false,
        reserved: [0; 5],
    }
}
