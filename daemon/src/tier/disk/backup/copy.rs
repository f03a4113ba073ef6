//! Takes a backup from a snapshot, a frame at a time.

use std::io::{Error, Result};
use std::sync::{Arc, Mutex};

use localcached_shm_layout::clock;
use localcached_store::{Entry, Version};

use super::super::clock::wall;
use super::super::coding::{put_short, put_words};
use super::super::engine::Snapshot;
use super::super::metadata::{self, Metadata};
use super::super::pool::WorkerPool;
use super::super::reads::Shared;
use super::super::rows;
use super::frames::{Framer, MAX_FRAME_BYTES};
use super::{ENTRY, FIELD, LAST_VERSION, REGION};
use crate::lock::lock;
use crate::tier::{Backup, Record, RegionRecord, Work};

/// A backup that is being read. It holds one snapshot until it is dropped.
pub struct BackupStream {
    pool: Arc<WorkerPool<Arc<Shared>>>,
    state: Option<Arc<Mutex<CopyState>>>,
}

struct CopyState {
    snapshot: Box<dyn Snapshot>,
    /// How far the wall clock was ahead of the monotonic one at the start, in microseconds.
    wall_offset: i64,
    regions: std::vec::IntoIter<RegionRecord>,
    /// The region that is being copied, and the cursor in it.
    at: Option<(Version, u64)>,
    /// Encoded items, and how much of them has been framed.
    items: Vec<u8>,
    framed: usize,
    header: Vec<u8>,
    /// Until the end mark is out.
    framer: Option<Framer>,
}

impl BackupStream {
    pub fn begin(shared: &Shared, pool: Arc<WorkerPool<Arc<Shared>>>) -> Result<Self> {
        let (snapshot, mut items, mut header) = (shared.engine.snapshot()?, Vec::new(), Vec::new());
        let last_version = Metadata::read(&*snapshot)?.last_version;
        put_item(&mut items, LAST_VERSION, |out| put_words(out, &[last_version]));
        // Read after the snapshot was taken, it covers all that is in there.
        let (format, id) = (*lock(&shared.format), getrandom::u64().map_err(Error::other)?);
        let state = CopyState {
            regions: metadata::read_regions(&*snapshot)?.into_iter(),
            snapshot,
            wall_offset: wall() as i64 - clock::now().micros() as i64,
            at: None,
            items,
            framed: 0,
            framer: Some(Framer::begin(format, id, &mut header)),
            header,
        };
        Ok(Self { pool, state: Some(Arc::new(Mutex::new(state))) })
    }
}

impl Backup for BackupStream {
    fn next(&mut self) -> Work<Vec<u8>> {
        let state = self.state.clone().expect("it is there until the drop");
        self.pool.run(move |shared| lock(&state).next(shared))
    }
}

impl Drop for BackupStream {
    /// The end of a snapshot may delete files, which is not for the serving thread.
    fn drop(&mut self) {
        let state = self.state.take();
        drop(self.pool.run(move |_| {
            drop(state);
            Ok(())
        }));
    }
}

impl CopyState {
    fn next(&mut self, shared: &Shared) -> Result<Vec<u8>> {
        if self.items.len() - self.framed < MAX_FRAME_BYTES {
            self.items.drain(..std::mem::take(&mut self.framed));
            while self.items.len() < MAX_FRAME_BYTES && self.encode_more(shared)? {}
        }
        let mut out = std::mem::take(&mut self.header);
        let len = MAX_FRAME_BYTES.min(self.items.len() - self.framed);
        if let Some(framer) = &mut self.framer {
            framer.frame(&self.items[self.framed..][..len], &mut out);
        }
        self.framed += len;
        self.framer.take_if(|_| len == 0);
        Ok(out)
    }

    /// False once there is nothing left.
    fn encode_more(&mut self, shared: &Shared) -> Result<bool> {
        let Some((floor, cursor)) = self.at else {
            let Some(region) = self.regions.next() else { return Ok(false) };
            put_item(&mut self.items, REGION, |out| rows::encode_region(&region, out));
            self.at = Some((region.floor, 0));
            return Ok(true);
        };
        let dump = shared.dump(&*self.snapshot, floor, cursor)?;
        for (key, record) in &dump.records {
            match record {
                Record::Absent => {}
                Record::Bytes(entry) => self.put_entry(key, entry, &entry.value),
                Record::Collection(entry) => {
                    self.put_entry(key, entry, &(entry.value.len as u64).to_be_bytes());
                    for (field, value) in &entry.value.elements {
                        put_item(&mut self.items, FIELD, |out| {
                            put_short(out, field);
                            out.extend_from_slice(value.as_deref().unwrap_or_default());
                        });
                    }
                }
            }
        }
        self.at = (dump.next != 0).then_some((floor, dump.next));
        Ok(true)
    }

    fn put_entry<V>(&mut self, key: &[u8], entry: &Entry<V>, rest: &[u8]) {
        let on_wall = |micros: u64| micros.saturating_add_signed(self.wall_offset).max(1);
        let deadline = entry.deadline.map_or(0, |time| on_wall(time.micros()));
        put_item(&mut self.items, ENTRY, |out| {
            put_short(out, key);
            put_words(out, &[entry.version.0, deadline]);
            out.push(entry.format as u8);
            out.extend_from_slice(rest);
        });
    }
}

fn put_item(out: &mut Vec<u8>, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
    out.extend([kind, 0, 0, 0, 0]);
    let start = out.len();
    body(out);
    let len = (out.len() - start) as u32;
    out[start - size_of::<u32>()..start].copy_from_slice(&len.to_be_bytes());
}
