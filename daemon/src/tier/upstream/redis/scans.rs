//! Listing keys, and the elements of a collection.

use std::hash::BuildHasher;
use std::sync::Arc;

use futures_util::future::try_join_all;
use localcached_store::{Format, MAX_KEY_BYTES};

use super::client::Client;
use super::error::{Result, failure, refused};
use super::keys::local_key;
use super::node::Traffic;
use super::pipeline::Denial;
use super::reads::{KeyReader, ReadResult, refused_read};
use super::types::{Reads, elements_of, format_of};
use crate::tier::upstream::Response;
use crate::tier::{ElementPage, Listed, Page, SHORT_BYTES, Step};

/// From the top, a cursor is a checksum of the primaries, the index of one of them, and that one's own
/// cursor.
const CHECKSUM_SHIFT: u32 = 56;
const INDEX_SHIFT: u32 = 44;
/// A step of a scan that brings values is kept this short, since their sizes are not known.
const MAX_VALUES_PER_STEP: usize = 64;
const ELEMENTS_PER_STEP: u64 = 256;
/// Where a long value is cut.
const LAST_SHOWN_BYTE: &[u8] = b"63";

/// Goes through the primaries one after another. Keys that the user may not read are left
/// out. `glob` is for the upstream's names.
pub(super) async fn keys(
    client: Arc<Client>,
    region: String,
    glob: Vec<u8>,
    step: Step,
) -> Result<Page> {
    let routing = client.routing().await?;
    // Never zero, which is left for the start of a scan. The top bit stays clear for clients that take
    // a cursor for a signed number.
    let checksum = 1 + foldhash::quality::FixedState::default().hash_one(&routing.primaries) % 127;
    let index = (step.cursor % (1 << CHECKSUM_SHIFT)) >> INDEX_SHIFT;
    let is_current = [0, checksum].contains(&(step.cursor >> CHECKSUM_SHIFT));
    let Some(node) = routing.nodes.get(index as usize).filter(|_| is_current) else {
        return Err(failure("the upstream's primaries have changed; start the scan again"));
    };

    let count = if step.with_values { step.count.min(MAX_VALUES_PER_STEP) } else { step.count };
    let (cursor, count) = ((step.cursor % (1 << INDEX_SHIFT)).to_string(), count.to_string());
    let connection = node.connection(&client, Traffic::Reads).await?;
    let scan = [b"SCAN", cursor.as_bytes(), b"COUNT", count.as_bytes(), b"MATCH", &glob];
    let page = page_of(connection.ask(&scan).await?).filter(|page| page.0 >> INDEX_SHIFT == 0);
    let (cursor, found) = page.ok_or_else(|| connection.unexpected())?;
    let next = match index + u64::from(cursor == 0) {
        index if index as usize == routing.nodes.len() => 0,
        index => checksum << CHECKSUM_SHIFT | index << INDEX_SHIFT | cursor,
    };
    let ours = found.into_iter().filter_map(Response::into_bytes).filter_map(|key| {
        let (its, local) = local_key(&key)?;
        let local = (its == region && local.len() <= MAX_KEY_BYTES).then(|| local.to_vec())?;
        Some(describe(KeyReader::new(&client, key), local, step.with_values))
    });
    Ok(Page { next, entries: try_join_all(ours).await?.into_iter().flatten().collect() })
}

/// A cursor is Redis's own, or a rank in a list, in decimal. A type that we do not have shows no elements.
pub(super) async fn elements(reader: &KeyReader, cursor: &[u8]) -> Result<ElementPage> {
    let Some(reads) = reader.format().await?.and_then(|(format, _)| Reads::of(format)) else {
        return Ok(ElementPage::default());
    };
    let cursor = str::from_utf8(cursor).ok().and_then(|it| it.parse::<u64>().ok()).unwrap_or(0);
    let [first, count, last] =
        [cursor, ELEMENTS_PER_STEP, cursor.saturating_add(ELEMENTS_PER_STEP - 1)]
            .map(|it| it.to_string());
    let (key, first) = (&*reader.key, first.as_bytes());
    let words = match reads.scan {
        Some(scan) => vec![scan.as_bytes(), key, first, b"COUNT", count.as_bytes()],
        None => vec![b"LRANGE", key, first, last.as_bytes()],
    };
    let page = match reader.ask(Traffic::LongReads, &words).await? {
        Response::Error(message) => return Err(refused(Some(&message))),
        Response::Array(items) if reads.scan.is_none() => {
            let is_last = (items.len() as u64) < ELEMENTS_PER_STEP;
            Some((if is_last { 0 } else { cursor + ELEMENTS_PER_STEP }, items))
        }
        reply => page_of(reply),
    };
    let (next, items) = page.ok_or_else(|| refused(None))?;
    let elements =
        elements_of(Response::Array(items), reads.format, cursor).ok_or_else(|| refused(None))?;
    Ok(ElementPage { next: if next == 0 { Vec::new() } else { next.to_string().into() }, elements })
}

/// The next cursor and the items in a reply to SCAN or one of its kin.
fn page_of(reply: Response) -> Option<(u64, Vec<Response>)> {
    let Response::Array(reply) = reply else { return None };
    let Ok([cursor, Response::Array(items)]) = <[_; 2]>::try_from(reply) else { return None };
    Some((cursor.text()?.parse().ok()?, items))
}

async fn describe(reader: KeyReader, key: Vec<u8>, with_value: bool) -> Result<Option<Listed>> {
    let kind = reader.ask(Traffic::Reads, &[b"TYPE", &reader.key]).await?;
    if kind.error().is_some() && kind.denial() != Some(Denial::Key) {
        return Err(refused_read(&kind));
    }
    let Some(format) = format_of(&kind) else { return Ok(None) };
    let mut entry = Listed { key, format, value: Vec::new(), is_cut: false };
    if format == Format::Foreign {
        entry.value = kind.text().unwrap_or_default().into();
    } else if with_value && format == Format::Raw {
        match reader.read_start(SHORT_BYTES).await? {
            ReadResult::Reply(Response::Bytes(bytes), _) => entry.value = bytes,
            ReadResult::TooLarge(_) => {
                let start = [b"GETRANGE", &*reader.key, b"0", LAST_SHOWN_BYTE];
                let start = reader.ask(Traffic::Reads, &start).await?.into_bytes();
                (entry.value, entry.is_cut) = (start.unwrap_or_default(), true);
            }
            _ => return Ok(None),
        }
    }
    Ok(Some(entry))
}
