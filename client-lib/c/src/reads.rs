//! Reads.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;

use localcached_client::Client;
use localcached_client::bindings::{copy_quickly, get_quickly, get_slowly};

use crate::arguments::{self, array, array_mut, required};
use crate::client::lc_client;
use crate::failure::{Failure, Result, guarded};
use crate::status::{self, LC_BUFFER_TOO_SMALL, LC_NOT_FOUND, LC_OK, lc_status};
use crate::value::{describe, lc_info, lc_value};

/// A key or a value among many.
#[derive(Debug)]
#[repr(C)]
pub struct lc_bytes {
    /// The bytes.
    pub data: *const c_void,
    /// How many there are.
    pub size: usize,
}

/// Reads a key without copying its value. Gives `LC_OK`, or `LC_NOT_FOUND`. `*value` is overwritten
/// without being released, and is empty unless the status is `LC_OK`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn lc_get(
    client: Option<&lc_client>,
    key: *const c_void,
    key_size: usize,
    value: Option<&mut MaybeUninit<lc_value>>,
) -> lc_status {
    guarded(|| {
        let value = lc_value::empty(required(value, "value")?);
        // SAFETY: the caller gave the key's size.
        let key = unsafe { arguments::key(key, key_size) }?;
        let client = &required(client, "client")?.0;
        let Some(found) = get_quickly(client, key) else { return lend_slowly(client, key, value) };
        value.fill(found);
        Ok(LC_OK)
    })
}

/// Copies a key's value into `buffer`, which must not overlap the key. Gives `LC_OK`, or
/// `LC_NOT_FOUND`. `*size` is the value's size, also with `LC_BUFFER_TOO_SMALL`. Bytes of the buffer
/// that do not get the value may be zeroed. `info` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn lc_get_into(
    client: Option<&lc_client>,
    key: *const c_void,
    key_size: usize,
    buffer: *mut c_void,
    capacity: usize,
    size: Option<&mut MaybeUninit<usize>>,
    info: Option<&mut MaybeUninit<lc_info>>,
) -> lc_status {
    guarded(|| {
        let size = required(size, "size")?.write(0);
        // SAFETY: the caller gave the key's size.
        let key = unsafe { arguments::key(key, key_size) }?;
        // SAFETY: the caller gave the capacity, and the header forbids an overlap with the key.
        let buffer = unsafe { array_mut(buffer.cast::<u8>(), capacity, "buffer") }?;
        let client = &required(client, "client")?.0;
        let Some((len, metadata)) = copy_quickly(client, key, buffer) else {
            return copy_slowly(client, key, buffer, size, info);
        };
        *size = len;
        if let Some(info) = info {
            info.write(describe(metadata));
        }
        Ok(LC_OK)
    })
}

/// Reads `count` keys into as many `values`, overlapping their waits for memory. The value of a
/// key that is missing or holds a collection is empty, as are all after a failure. Release each.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn lc_get_many(
    client: Option<&lc_client>,
    keys: *const lc_bytes,
    count: usize,
    values: *mut lc_value,
) -> lc_status {
    guarded(|| {
        // SAFETY: the caller gave the count.
        let places = unsafe { array_mut(values, count, "values") }?;
        places.iter_mut().for_each(|place| _ = lc_value::empty(place));
        // SAFETY: the caller gave the count, and each key's size.
        let keys = unsafe { many_keys(keys, count) }?;
        for (place, found) in places.iter_mut().zip(required(client, "client")?.0.get_many(&keys)?)
        {
            if let Some(found) = found {
                lc_value::empty(place).fill(found);
            }
        }
        Ok(LC_OK)
    })
}

/// # Safety
///
/// As for [`array`], of the array and of each key in it.
pub(crate) unsafe fn many_keys<'a>(keys: *const lc_bytes, count: usize) -> Result<Vec<&'a [u8]>> {
    // SAFETY: the caller guarantees both.
    unsafe {
        array(keys, count, "keys")?.iter().map(|key| arguments::key(key.data, key.size)).collect()
    }
}

#[inline(never)]
fn lend_slowly(client: &Client, key: &[u8], value: &mut lc_value) -> Result<lc_status> {
    Ok(status::found(get_slowly(client, key)?.map(|found| value.fill(found)).is_some()))
}

#[inline(never)]
fn copy_slowly(
    client: &Client,
    key: &[u8],
    buffer: &mut [MaybeUninit<u8>],
    size: &mut usize,
    info: Option<&mut MaybeUninit<lc_info>>,
) -> Result<lc_status> {
    let Some(found) = get_slowly(client, key)? else { return Ok(LC_NOT_FOUND) };
    *size = found.len();
    if let Some(info) = info {
        info.write(describe(found.metadata()));
    }
    if *size > buffer.len() {
        let message = format_args!("the value needs a buffer of {size} bytes");
        return Err(Failure::new(LC_BUFFER_TOO_SMALL, message));
    }
    // SAFETY: it fits, and the buffer is not the library's memory.
    unsafe { ptr::copy_nonoverlapping(found.as_ptr(), buffer.as_mut_ptr().cast(), *size) };
    Ok(LC_OK)
}
