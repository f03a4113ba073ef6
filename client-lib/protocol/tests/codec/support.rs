//! Generators of requests, and small conveniences.

use localcached_protocol::Request;
use localcached_protocol::request::{Condition, Fetch, FieldEdit, Put, Remove, format};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

pub const MAX_FRAME: usize = 8 << 20;

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

pub fn encoded(request: &Request<'_>) -> Vec<u8> {
    let mut out = Vec::new();
    request.encode(&mut out, MAX_FRAME).unwrap();
    out
}

pub fn set<'a>(key: &'a [u8], value: &'a [u8]) -> Put<'a> {
    Put { format: format::JSON, quiet: false, key, value, ttl_ms: 0, condition: Condition::Always }
}

pub fn bytes(len: std::ops::Range<usize>) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), len)
}

pub fn text() -> impl Strategy<Value = String> {
    prop::collection::vec(any::<char>(), 0..8).prop_map(String::from_iter)
}

/// The owned fields that requests borrow.
#[derive(Clone, Debug)]
pub struct Parts {
    text: String,
    key: Vec<u8>,
    value: Vec<u8>,
    format: u8,
    quiet: bool,
    numbers: [u64; 2],
    condition: Condition,
}

/// The first serves the requests for one key, and the rest those for many.
pub fn parts() -> impl Strategy<Value = Vec<Parts>> {
    let number = || prop_oneof![Just(0), Just(u64::MAX), any::<u64>()];
    let condition = prop_oneof![
        Just(Condition::Always),
        Just(Condition::Absent),
        number().prop_map(Condition::Version)
    ];
    let one = (
        text(),
        bytes(0..12),
        bytes(0..20),
        0..3u8,
        any::<bool>(),
        [number(), number()],
        condition,
    );
    let one = one.prop_map(|(text, key, mut value, format, quiet, numbers, condition)| {
        if value.is_empty() && format != format::RAW {
            value.push(0);
        }
        Parts { text, key, value, format, quiet, numbers, condition }
    });
    prop::collection::vec(one, 1..5)
}

impl Parts {
    fn fetch(&self) -> Fetch<'_> {
        Fetch { key: &self.key, unless_version: self.numbers[0] }
    }

    pub fn put(&self) -> Put<'_> {
        let Self { format, quiet, condition, numbers: [ttl_ms, _], .. } = *self;
        Put { format, quiet, key: &self.key, value: &self.value, ttl_ms, condition }
    }

    fn set(&self) -> Put<'_> {
        let value = if self.value.is_empty() { b"0" } else { &self.value[..] };
        let (key, format) = (self.text.as_bytes(), self.format.max(format::JSON));
        Put { format, key, value, condition: Condition::Always, ..self.put() }
    }

    fn field_edit(&self) -> FieldEdit<'_> {
        (&self.key, self.quiet.then_some(&self.value))
    }

    pub fn remove(&self) -> Remove<'_> {
        Remove { quiet: self.quiet, key: &self.key }
    }
}

/// One request of every kind.
pub fn every_request(parts: &[Parts]) -> Vec<Request<'_>> {
    let (one, many) = parts.split_first().unwrap();
    let (key, quiet, [first, second]) = (&one.key[..], one.quiet, one.numbers);
    vec![
        Request::Set(one.set()),
        Request::Get(&one.text),
        Request::Del(&one.text),
        Request::Ping,
        Request::Stats,
        Request::Report,
        Request::Subscribe(&one.text),
        Request::Unsubscribe(&one.text),
        Request::Hello,
        Request::Attach { layout_version: first },
        Request::Fetch(one.fetch()),
        Request::Put(one.put()),
        Request::Remove(one.remove()),
        Request::Expire { key, ttl_ms: first },
        Request::Increment { quiet, key, delta: first as i64, ttl_ms: second },
        Request::FetchMany(many.iter().map(Parts::fetch).collect()),
        Request::PutMany(many.iter().map(Parts::put).collect()),
        Request::RemoveMany(many.iter().map(Parts::remove).collect()),
        Request::Scan { prefix: key, cursor: first },
        Request::RemovePrefix { quiet, prefix: key, cursor: second },
        Request::Flush,
        Request::HashFetch { key, fields: many.iter().map(|part| &part.key[..]).collect() },
        Request::HashFetchAll { key },
        Request::HashEdit { quiet, key, edits: many.iter().map(Parts::field_edit).collect() },
        Request::Lease {
            waits: quiet,
            hold_ms: first,
            items: many.iter().map(Parts::fetch).collect(),
        },
        Request::Fill(many.iter().map(|part| (second, part.set())).collect()),
        Request::Release(many.iter().map(|part| (second, &part.key[..])).collect()),
        Request::IsMember { key, member: key },
        Request::Administer(&one.value),
    ]
}
