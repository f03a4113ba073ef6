//! Reads a backup into an empty engine, as ordinary commits.

use std::io::{Read, Result};
use std::sync::Arc;

use localcached_shm_layout::clock;
use localcached_store::{Entry, Region, Time, Version, element_bytes};

use super::super::clock::wall;
use super::super::coding::{Input, damaged};
use super::super::writer::Writer;
use super::super::{formats, metadata, rows};
use super::frames::{Frames, array};
use super::{ENTRY, FIELD, LAST_VERSION, REGION};
use crate::tier::{Batch, Collection, Name, Record, RegionChange, Space};

const BATCH_BYTES: usize = 8 << 20;
/// What an item takes in a batch besides its own bytes.
const ITEM_OVERHEAD_BYTES: usize = 192;

/// Returns the format that the folder needs, which may be older than the backup's.
pub fn restore(frames: Frames<impl Read>, writer: &mut Writer) -> Result<u32> {
    let mut items = Items { frames, body: Vec::new() };
    let last_version = items.expect(LAST_VERSION)?.u64()?;
    let wall_offset = wall() as i64 - clock::now().micros() as i64;
    let empty = || Batch { last_version, ..Batch::default() };
    let (mut batch, mut bytes, mut floor, mut format) = (empty(), 0, None, formats::FIRST);
    while let Some(kind) = items.next()? {
        bytes += items.body.len() + ITEM_OVERHEAD_BYTES;
        match (kind, floor) {
            (REGION, _) => {
                let region = rows::decode_region(&items.body)?;
                floor = Some(region.floor);
                let after = Some(Arc::new(region));
                batch.regions.push(RegionChange { number: Region::DEFAULT, before: None, after });
            }
            (ENTRY, Some(floor)) => {
                let (key, version, record) = items.entry(wall_offset)?;
                if version <= floor || version.0 > last_version {
                    return Err(damaged("an entry's version is impossible"));
                }
                if let Record::Collection(entry) = &record {
                    bytes += entry.value.bytes + entry.value.len * ITEM_OVERHEAD_BYTES;
                }
                if record.deadline().is_none_or(|deadline| clock::now() < deadline) {
                    let space = Space { floor, number: Region::DEFAULT };
                    batch.entries.insert(Name { space, key }, record);
                }
            }
            _ => return Err(out_of_place()),
        }
        if bytes >= BATCH_BYTES {
            writer.commit(&batch)?;
            writer.renew_filter().map_or(Ok(()), |build| build())?;
            format = format.max(formats::needed_for(&batch));
            (batch, bytes) = (empty(), 0);
        }
    }
    items.frames.expect_nothing_more()?;
    writer.commit(&batch)?;
    metadata::read_regions(&*writer.shared.engine.snapshot()?)?;
    Ok(format.max(formats::needed_for(&batch)))
}

struct Items<R> {
    frames: Frames<R>,
    /// Of the last item.
    body: Vec<u8>,
}

impl<R: Read> Items<R> {
    /// Reads an item, and gives its kind.
    fn next(&mut self) -> Result<Option<u8>> {
        let mut kind = [0];
        if self.frames.read(&mut kind)? == 0 {
            return Ok(None);
        }
        let len = u32::from_be_bytes(array(&mut self.frames)?);
        self.body.clear();
        if self.frames.by_ref().take(len.into()).read_to_end(&mut self.body)? != len as usize {
            return Err(damaged("an item of the backup is cut short"));
        }
        Ok(Some(kind[0]))
    }

    fn expect(&mut self, kind: u8) -> Result<Input<'_>> {
        if self.next()? == Some(kind) { Ok(Input(&self.body)) } else { Err(out_of_place()) }
    }

    /// Decodes the last item, and reads on through a collection's elements.
    fn entry(&mut self, wall_offset: i64) -> Result<(Box<[u8]>, Version, Record)> {
        let mut input = Input(&self.body);
        let (key, version, on_wall) = (input.short()?.into(), Version(input.u64()?), input.u64()?);
        let deadline =
            (on_wall != 0).then(|| Time::from_micros(on_wall.saturating_sub_signed(wall_offset)));
        let entry = Entry { value: (), format: rows::format(input.u8()?)?, deadline, version };
        if !entry.format.is_collection() {
            return Ok((key, version, Record::Bytes(entry.with_value(input.0.into()))));
        }
        let len = input.u64()? as usize;
        let mut whole = Collection { is_whole: true, len, ..Collection::default() };
        for _ in 0..len {
            let mut input = self.expect(FIELD)?;
            let (name, value) = (input.short()?, input.0);
            rows::check_element(entry.format, name, value)?;
            whole.bytes += element_bytes(entry.format, name.len(), value.len());
            whole.elements.insert(name.into(), Some(value.into()));
        }
        if len == 0 || whole.elements.len() != len {
            return Err(damaged("a collection has the wrong number of elements"));
        }
        Ok((key, version, Record::Collection(Box::new(entry.with_value(whole)))))
    }
}

fn out_of_place() -> std::io::Error {
    damaged("an item of the backup is unknown or out of place")
}
