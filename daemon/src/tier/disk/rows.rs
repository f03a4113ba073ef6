//! How entries and regions are laid out as an engine's rows. A row's first byte gives its kind.
//!
//! Rows name a region by its *floor*: the version at which it was made or last purged. A purge
//! gives the region a new floor, which hides all of its old rows at once.

use std::io::Result;
use std::time::Duration;

use localcached_json::Mapping;
use localcached_protocol::names;
use localcached_store::{Format, SCAN_CURSORS, Version, field_bytes, is_valid_element};
use rapidhash::v3::{RapidSecrets, rapidhash_v3_seeded};
use sha2::{Digest, Sha256};

use super::coding::{Input, damaged, put_short, put_words};
use crate::tier::RegionRecord;

/// The only row of its kind.
pub const METADATA: u8 = 1;
/// By floor.
pub const REGION: u8 = 2;
/// By floor.
pub const KEY_COUNTS: u8 = 3;
/// By a serial number. It holds a prefix whose rows are yet to be swept away.
pub const RANGE_TOMBSTONE: u8 = 4;
/// By deadline, and then as the entry is.
pub const DEADLINE: u8 = 5;
/// By floor, the key's hash and the key.
pub const ENTRY: u8 = 6;
/// By floor, the collection's id and the element's name.
pub const FIELD: u8 = 7;

/// A longer key or field is found by its SHA-256, and is kept in the row's value.
const MAX_INLINE_BYTES: usize = 256;
const INLINE: u8 = 0;
const DIGEST: u8 = 1;
/// Where an entry's or a field's row has one of those two: after its kind and two words.
const NAME_AT: usize = 17;
/// A scan's cursor is the top of a hash.
pub const POSITION_SHIFT: u32 = u64::BITS - SCAN_CURSORS.ilog2();

/// A row's key, or the start of many.
pub fn prefix(kind: u8, words: &[u64]) -> Vec<u8> {
    let mut key = vec![kind];
    put_words(&mut key, words);
    key
}

/// The first key after all that start with `prefix`.
pub fn end_of(prefix: &[u8]) -> Vec<u8> {
    let len = prefix.iter().rposition(|&byte| byte != u8::MAX).map_or(0, |at| at + 1);
    let mut end = prefix[..len].to_vec();
    end.last_mut().into_iter().for_each(|byte| *byte += 1);
    end
}

/// Hashes keys with the folder's secret seed.
#[derive(Clone, Copy)]
pub struct Hasher(RapidSecrets);

impl Hasher {
    pub fn new(seed: u64) -> Self {
        Self(RapidSecrets::seed(seed))
    }

    pub fn hash(&self, key: &[u8]) -> u64 {
        rapidhash_v3_seeded(key, &self.0)
    }
}

/// A key's region and hash, which its row is sorted by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HashedKey {
    pub floor: u64,
    pub hash: u64,
}

impl HashedKey {
    pub fn of_row(row: &[u8]) -> Result<Self> {
        let mut input = Input(row);
        input.u8()?;
        Ok(Self { floor: input.u64()?, hash: input.u64()? })
    }

    /// One word for both. It keeps a keyspace's order, so a sorted batch goes through memory in order.
    pub fn mixed(self) -> u64 {
        self.hash.wrapping_add(self.floor.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// Replaces `row` with the key of the entry's row.
    pub fn entry_row(self, key: &[u8], row: &mut Vec<u8>) {
        named_row(ENTRY, [self.floor, self.hash], key, row);
    }
}

pub fn field_row(floor: u64, id: u64, field: &[u8], row: &mut Vec<u8>) {
    named_row(FIELD, [floor, id], field, row);
}

fn named_row(kind: u8, words: [u64; 2], name: &[u8], row: &mut Vec<u8>) {
    row.clear();
    row.push(kind);
    put_words(row, &words);
    if name.len() <= MAX_INLINE_BYTES {
        row.push(INLINE);
        row.extend_from_slice(name);
    } else {
        row.push(DIGEST);
        row.extend_from_slice(&Sha256::digest(name));
    }
}

/// Begins the value of an entry's or a field's row.
pub fn put_name(out: &mut Vec<u8>, name: &[u8]) {
    if name.len() > MAX_INLINE_BYTES {
        put_short(out, name);
    }
}

/// The key or field that a row is for, and the rest of its value.
fn split_name<'a>(row: &'a [u8], value: &'a [u8]) -> Result<(&'a [u8], &'a [u8])> {
    let mut input = Input(value);
    match row.get(NAME_AT..) {
        Some([INLINE, name @ ..]) => Ok((name, value)),
        Some([DIGEST, ..]) => Ok((input.short()?, input.0)),
        _ => Err(damaged("a row has no name")),
    }
}

/// The name and the value in the row of an element of such a collection.
pub fn split_element<'a>(
    format: Format,
    row: &'a [u8],
    value: &'a [u8],
) -> Result<(&'a [u8], &'a [u8])> {
    let (name, value) = split_name(row, value)?;
    check_element(format, name, value).map(|()| (name, value))
}

pub fn check_element(format: Format, name: &[u8], value: &[u8]) -> Result<()> {
    let unsuited = || damaged("an element does not suit its collection");
    is_valid_element(format, name, value).then_some(()).ok_or_else(unsuited)
}

pub fn deadline_row(deadline: u64, entry_row: &[u8]) -> Vec<u8> {
    [&[DEADLINE][..], &deadline.to_be_bytes(), entry_row].concat()
}

/// The deadline, and the key of the entry's row.
pub fn split_deadline_row(row: &[u8]) -> Result<(u64, &[u8])> {
    let mut input = Input(row);
    input.u8()?;
    Ok((input.u64()?, input.0))
}

/// An entry's own row, decoded. The elements of a collection have rows of their own.
#[derive(Clone, Copy, Debug)]
pub struct Head<'a> {
    pub key: &'a [u8],
    pub version: Version,
    /// In the folder's time, or zero.
    pub deadline: u64,
    pub body: Body<'a>,
}

#[derive(Clone, Copy, Debug)]
pub enum Body<'a> {
    Bytes(Format, &'a [u8]),
    /// Its elements have rows of their own, under the id.
    Collection {
        format: Format,
        id: u64,
        len: u64,
        bytes: u64,
    },
}

impl<'a> Head<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        put_name(out, self.key);
        put_words(out, &[self.version.0, self.deadline]);
        out.push(self.format() as u8);
        match self.body {
            Body::Bytes(_, bytes) => out.extend_from_slice(bytes),
            Body::Collection { id, len, bytes, .. } => put_words(out, &[id, len, bytes]),
        }
    }

    pub fn decode(row: &'a [u8], value: &'a [u8]) -> Result<Self> {
        let (key, rest) = split_name(row, value)?;
        let mut input = Input(rest);
        let (version, deadline) = (Version(input.u64()?), input.u64()?);
        let body = match format(input.u8()?)? {
            format if format.is_collection() => {
                let (id, len) = (input.u64()?, input.u64()?);
                // The size is optional. A low guess only has the collection loaded whole, which measures it.
                let bytes = input.u64().unwrap_or(len.saturating_mul(field_bytes(8, 8) as u64));
                Body::Collection { format, id, len, bytes }
            }
            format => Body::Bytes(format, input.0),
        };
        Ok(Self { key, version, deadline, body })
    }

    pub fn format(&self) -> Format {
        match self.body {
            Body::Bytes(format, _) | Body::Collection { format, .. } => format,
        }
    }

    pub fn has_expired(&self, now: u64) -> bool {
        (1..=now).contains(&self.deadline)
    }
}

pub fn format(code: u8) -> Result<Format> {
    Format::from_code(code)
        .or(Format::of_collection(code))
        .ok_or_else(|| damaged("a value has an unknown format"))
}

pub fn encode_region(region: &RegionRecord, out: &mut Vec<u8>) {
    let ttl = region.default_ttl.unwrap_or_default();
    put_words(out, &[region.floor.0, ttl.as_secs(), ttl.subsec_nanos().into()]);
    put_short(out, region.name.as_bytes());
    put_short(out, region.description.as_bytes());
    out.extend_from_slice(region.mapping.to_json().as_bytes());
}

pub fn decode_region(value: &[u8]) -> Result<RegionRecord> {
    let mut input = Input(value);
    let floor = Version(input.u64()?);
    let ttl = Duration::from_secs(input.u64()?).saturating_add(Duration::from_nanos(input.u64()?));
    Ok(RegionRecord {
        floor,
        default_ttl: Some(ttl).filter(|ttl| !ttl.is_zero()),
        name: names::region(input.short()?).map_err(damaged)?.into(),
        description: input.text()?.into(),
        mapping: Mapping::parse(input.0).map_err(|_| damaged("a region's mapping is invalid"))?,
    })
}
