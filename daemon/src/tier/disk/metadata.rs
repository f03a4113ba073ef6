//! The rows that describe the folder: its counters, its regions and their key counts.

use std::io::Result;

use foldhash::{HashMap, HashSet};
use localcached_protocol::names::DEFAULT_REGION;
use localcached_store::MAX_REGIONS;

use super::clock::Checkpoint;
use super::coding::{Input, damaged, put_words};
use super::engine::{Changes, Snapshot};
use super::rows::{self, KEY_COUNTS, METADATA, REGION};
use crate::tier::{KeyCounts, RegionRecord};

/// The counts of each region, by its floor: the version at which it was made or last purged.
pub type KeyCountsByFloor = HashMap<u64, KeyCounts>;

/// The counters that every write stores, in one row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Metadata {
    /// The secret seed of the hashes in the keys of rows.
    pub seed: u64,
    pub commits: u64,
    pub last_version: u64,
    pub last_collection_id: u64,
    /// Range tombstones are numbered from zero and swept in order. Those from `tombstones_swept` up
    /// to `tombstones_written` still have rows to remove.
    pub tombstones_written: u64,
    pub tombstones_swept: u64,
    /// About how much has been removed since the last whole compaction.
    pub dead_bytes: u64,
    pub checkpoint: Checkpoint,
}

impl Metadata {
    pub fn has_tombstones(&self) -> bool {
        self.tombstones_swept < self.tombstones_written
    }

    pub fn put(&self, changes: &mut Changes) {
        let Self { tombstones_written, tombstones_swept, dead_bytes, checkpoint, .. } = *self;
        changes.put(&[METADATA], |out| {
            put_words(out, &[self.seed, self.commits, self.last_version, self.last_collection_id]);
            put_words(out, &[tombstones_written, tombstones_swept, dead_bytes]);
            out.extend(checkpoint.boot.to_be_bytes());
            put_words(out, &[checkpoint.host_offset as u64, checkpoint.time, checkpoint.wall]);
        });
    }

    pub fn read(snapshot: &dyn Snapshot) -> Result<Self> {
        let mut found = read_all(snapshot, METADATA, |_, mut input| {
            Ok(Self {
                seed: input.u64()?,
                commits: input.u64()?,
                last_version: input.u64()?,
                last_collection_id: input.u64()?,
                tombstones_written: input.u64()?,
                tombstones_swept: input.u64()?,
                dead_bytes: input.u64()?,
                checkpoint: Checkpoint {
                    boot: u128::from_be_bytes(input.array()?),
                    host_offset: input.u64()? as i64,
                    time: input.u64()?,
                    wall: input.u64()?,
                },
            })
        })?;
        found.pop().ok_or_else(|| damaged("the ledger is missing"))
    }
}

pub fn put_key_counts(changes: &mut Changes, floor: u64, key_counts: Option<&KeyCounts>) {
    let row = rows::prefix(KEY_COUNTS, &[floor]);
    match key_counts {
        Some(counts) => changes.put(&row, |out| put_words(out, &[counts.keys, counts.expiring])),
        None => changes.remove(&row),
    }
}

pub fn read_key_counts(snapshot: &dyn Snapshot) -> Result<KeyCountsByFloor> {
    let found = read_all(snapshot, KEY_COUNTS, |mut row, mut input| {
        Ok((row.u64()?, KeyCounts { keys: input.u64()?, expiring: input.u64()? }))
    });
    Ok(found?.into_iter().collect())
}

pub fn read_regions(snapshot: &dyn Snapshot) -> Result<Vec<RegionRecord>> {
    let regions = read_all(snapshot, REGION, |_, input| rows::decode_region(input.0))?;
    let names: HashSet<_> = regions.iter().map(|region| &*region.name).collect();
    if names.len() != regions.len() || names.len() > MAX_REGIONS || !names.contains(DEFAULT_REGION)
    {
        return Err(damaged("the list of regions is impossible"));
    }
    Ok(regions)
}

/// `decode` is given each row's key, without its kind, and its value.
fn read_all<T>(
    snapshot: &dyn Snapshot,
    kind: u8,
    decode: impl Fn(Input<'_>, Input<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let mut found = Vec::new();
    snapshot.range(&[kind], &[kind + 1], &mut |row, value| {
        found.push(decode(Input(&row[1..]), Input(value))?);
        Ok(true)
    })?;
    Ok(found)
}
