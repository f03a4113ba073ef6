//! Values that show whether they are whole.

use localcached_client::{Client, Format, Value};

pub const KEY: &str = "service:table:some-key";

/// A value of which every word depends on `number`. `len` is a multiple of eight.
pub fn numbered(number: u64, len: usize) -> Vec<u8> {
    number.to_le_bytes().repeat(len / 8)
}

/// The number of a value made by [`numbered`], which must be whole.
#[track_caller]
pub fn number_of(value: &[u8], len: usize) -> u64 {
    assert_eq!(value.len(), len, "the value has another length");
    assert!(value[8..] == value[..len - 8], "the value is torn");
    u64::from_le_bytes(*value.first_chunk().unwrap())
}

#[track_caller]
pub fn set(cache: &Client, key: &str, value: impl AsRef<[u8]>) {
    cache.set(key, value, Format::Raw).unwrap();
}

/// The key's value, which must come from shared memory.
#[track_caller]
pub fn borrow(cache: &Client, key: &str) -> Value {
    let value = cache.get(key).unwrap().expect("the key is there");
    assert!(value.is_borrowed(), "the value is a copy");
    value
}

/// Rewrites the key so often that a chunk without a pin would be reused many times over.
pub fn churn(cache: &Client, key: &str, len: usize) {
    let entries: Vec<_> = (1000..3000).map(|number| (key, numbered(number, len))).collect();
    cache.set_many(&entries, Format::Raw, Default::default()).unwrap();
}

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}
