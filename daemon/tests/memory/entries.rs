//! Numbered entries, written and looked for in bulk.

#![allow(dead_code, reason = "each test binary uses a different part")]

use std::ops::Range;

use localcached_client::{Client, Format, SetOptions};

/// About how much one request carries.
const BATCH_BYTES: usize = 256 << 10;

/// 24 bytes long.
pub fn key(number: u64) -> String {
    format!("app:item:{number:015}")
}

#[track_caller]
pub fn fill(client: &Client, numbers: Range<u64>, value_bytes: usize) {
    fill_with(client, numbers, value_bytes, SetOptions::new());
}

#[track_caller]
pub fn fill_with(client: &Client, numbers: Range<u64>, value_bytes: usize, options: SetOptions) {
    let value = vec![b'v'; value_bytes];
    let batch = (BATCH_BYTES / (value_bytes + 64)).max(1);
    for first in numbers.clone().step_by(batch) {
        let entries: Vec<_> =
            (first..numbers.end).take(batch).map(|number| (key(number), &value)).collect();
        client.set_many(&entries, Format::Raw, options).unwrap();
    }
}

/// Reads the entries, and counts those that are there.
pub fn present(client: &Client, numbers: impl IntoIterator<Item = u64>) -> u64 {
    numbers.into_iter().filter(|&number| client.get(key(number)).unwrap().is_some()).count() as u64
}
