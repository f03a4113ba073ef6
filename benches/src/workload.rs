//! The keys and values that every peer is given.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

/// The length of every value, unless a benchmark says otherwise.
pub const VALUE_BYTES: usize = 128;

/// A key: 24 bytes of the form `svc:table:pk`.
pub type Key = [u8; 24];

/// The key with this number.
pub fn key(number: usize) -> Key {
    format!("bench:item:{number:013}")
        .into_bytes()
        .try_into()
        .expect("the number has 13 digits at most")
}

/// The value of the key with this number.
pub fn value(number: usize) -> [u8; VALUE_BYTES] {
    [b'a' + (number % 26) as u8; VALUE_BYTES]
}

/// Keys drawn uniformly from the first `keys`. They lie one after another, so that fetching the
/// next costs no peer a cache miss.
pub fn draws(keys: usize, count: usize) -> Vec<Key> {
    let random = FixedState::with_seed(1);
    (0..count).map(|draw| key(random.hash_one(draw) as usize % keys)).collect()
}
