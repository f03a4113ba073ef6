//! Reads of many keys at once.

use localcached_protocol::request::{Fetch, MAX_KEY_BYTES};
use localcached_protocol::{Request, Status};
use localcached_shm_layout::Region;
use localcached_shm_layout::lookup::Lookup;
use localcached_shm_layout::shortcut::ANYWHERE;

use super::handle::Handle;
use super::reads::decode_fetched;
use crate::arena::ArenaView;
use crate::error::Result;
use crate::socket::Frames;
use crate::value::Value;

/// Keys whose cache misses overlap.
const PREFETCH_BATCH: usize = 32;

impl Handle {
    pub(crate) async fn get_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>> {
        let mut values = Vec::with_capacity(keys.len());
        let mut unanswered = Vec::new();
        self.read_attached(|view| self.read_many(&view, keys, &mut values, &mut unanswered))
            .await?;
        unanswered.extend(values.len()..keys.len());
        values.resize_with(keys.len(), || None);
        unanswered.retain(|&at| keys[at].len() <= MAX_KEY_BYTES);
        if unanswered.is_empty() {
            return Ok(values);
        }
        let encode = |out: &mut Vec<u8>, max_frame| {
            for &at in &unanswered {
                let request = Request::Fetch(Fetch { key: keys[at], unless_version: 0 });
                self.encode(&request, out, max_frame)?;
            }
            Ok(unanswered.len())
        };
        let fill = |replies: Frames<'_>| {
            for (&at, reply) in unanswered.iter().zip(replies) {
                // A collection reads as a miss, so that one key cannot fail the others.
                if reply.status != Status::UNSUPPORTED_FORMAT {
                    values[at] = decode_fetched(reply)?;
                }
            }
            Ok(())
        };
        self.pool.pipeline(encode, fill).await?;
        Ok(values)
    }

    /// Appends a value for each key that has none yet, noting those that only the daemon can answer.
    fn read_many(
        &self,
        view: &ArenaView<'_>,
        keys: &[&[u8]],
        values: &mut Vec<Option<Value>>,
        unanswered: &mut Vec<usize>,
    ) -> Lookup<()> {
        for batch in keys[values.len()..].chunks(PREFETCH_BATCH) {
            let (start, noted) = (values.len(), unanswered.len());
            let outcome = view.in_region(self.region(), |region| {
                values.truncate(start);
                unanswered.truncate(noted);
                read_batch(view, region, batch, values, unanswered)
            });
            if outcome == Lookup::Hit(()) {
                continue;
            }
            values.truncate(start);
            unanswered.truncate(noted);
            if outcome != Lookup::Miss {
                return outcome;
            }
            values.resize_with(start + batch.len(), || None);
        }
        Lookup::Hit(())
    }
}

/// Buckets, and then items, are requested for the whole batch before any is waited for.
fn read_batch(
    view: &ArenaView<'_>,
    region: Region,
    batch: &[&[u8]],
    values: &mut Vec<Option<Value>>,
    unanswered: &mut Vec<usize>,
) -> Lookup<()> {
    let mut hashed = [view.key(region, &[]); PREFETCH_BATCH];
    let hashed = &mut hashed[..batch.len()];
    for (hashed, key) in hashed.iter_mut().zip(batch) {
        *hashed = view.key(region, key);
    }
    if let Some(fast) = view.fast {
        fast.renew();
        hashed.iter().for_each(|key| fast.prefetch_bucket(key));
        hashed.iter().for_each(|key| fast.prefetch_item(key));
    }
    // The caller checks the region, once for the batch.
    for key in &*hashed {
        if let Some(fast) = view.fast.inspect(|fast| fast.find_pin())
            && let Some(value) = fast.get::<ANYWHERE>(key, None)
        {
            values.push(value);
            continue;
        }
        match view.get(key) {
            Lookup::Hit(value) => values.push(Some(value)),
            Lookup::Miss => values.push(None),
            Lookup::Closed => return Lookup::Closed,
            Lookup::AskDaemon if view.arena.holds_collection(key) => values.push(None),
            Lookup::NotInMemory | Lookup::AskDaemon => {
                unanswered.push(values.len());
                values.push(None);
            }
        }
    }
    Lookup::Hit(())
}
