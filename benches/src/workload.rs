//! The keys and values that every peer is given.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::FixedState;

/// The length of every key, unless a benchmark says otherwise.
pub const KEY_BYTES: usize = 24;
/// The length of every value, unless a benchmark says otherwise.
pub const VALUE_BYTES: usize = 128;

/// A key of the form `svc:table:pk`.
pub type Key<const LEN: usize = KEY_BYTES> = [u8; LEN];

/// What a peer is filled with: the keys numbered from zero, each with a value.
#[derive(Clone, Copy, Debug)]
pub struct Entries {
    /// How many there are.
    pub count: usize,
    /// The length of each value.
    pub value_bytes: usize,
    /// How long they live, in the peers that have deadlines.
    pub ttl: Option<Duration>,
}

impl Entries {
    /// So many of the usual size, with no deadline.
    pub fn usual(count: usize) -> Self {
        Self { count, value_bytes: VALUE_BYTES, ttl: None }
    }

    /// The value of the key with this number.
    pub fn value(self, number: usize) -> Vec<u8> {
        vec![b'a' + (number % 26) as u8; self.value_bytes]
    }
}

/// The key with this number.
pub fn key<const LEN: usize>(number: usize) -> Key<LEN> {
    let prefix = if LEN < KEY_BYTES { "b:i:" } else { "bench:item:" };
    let digits = LEN - prefix.len();
    format!("{prefix}{number:0digits$}").into_bytes().try_into().expect("the number fits")
}

/// Keys drawn uniformly from the first `keys`. They lie one after another, so that fetching the
/// next costs no peer a cache miss.
pub fn draws<const LEN: usize>(keys: usize, count: usize) -> Vec<Key<LEN>> {
    (0..count).map(|draw| key(random(draw) as usize % keys)).collect()
}

/// The numbers of keys drawn by Zipf's law, with an exponent of 0.99. The popular ones lie scattered.
pub fn skewed_numbers(keys: usize, count: usize) -> impl Iterator<Item = usize> {
    let sums: Vec<f64> = (1..=keys)
        .scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-0.99);
            Some(*sum)
        })
        .collect();
    let mut by_rank = Vec::from_iter(0..keys);
    by_rank.sort_by_key(|&number| random(!number));
    (0..count).map(move |draw| {
        let point = random(draw) as f64 / u64::MAX as f64 * sums[keys - 1];
        by_rank[sums.partition_point(|&sum| sum < point)]
    })
}

fn random(number: usize) -> u64 {
    FixedState::with_seed(1).hash_one(number)
}
