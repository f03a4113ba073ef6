//! Searching a region, without holding up other requests.

use std::sync::Arc;

use localcached_json::Query;
use localcached_store::Format;
use tokio::task::{JoinSet, spawn_blocking};

use super::{Cache, Listing, Need, Pages, Peer, Refusal, Role, Turn};
use crate::tier::{Listed, Step};

pub const DEFAULT_MATCHES: usize = 100;
pub const MAX_MATCHES: usize = 10_000;

/// What a search looks for. It runs on another thread.
pub trait Sieve: Send + 'static {
    type Match: Send + 'static;

    /// What to keep of an entry, if it is wanted. A hash comes without its fields.
    fn sift(&mut self, entry: Listed) -> Result<Option<Self::Match>, Refusal>;
}

impl Listed {
    /// Any value that is valid JSON is a document.
    pub fn matches(&self, query: &Query) -> Result<bool, Refusal> {
        Ok(matches!(self.format, Format::Raw | Format::Json) && query.matches(&self.value)?)
    }
}

/// The first `limit` matches.
pub async fn search<S: Sieve>(
    listing: Listing,
    sieve: S,
    limit: usize,
) -> Result<Vec<S::Match>, Refusal> {
    // A task of its own, so that a caller who stops polling keeps no other search waiting.
    let mut task = JoinSet::new();
    task.spawn(gather(listing, sieve, limit));
    task.join_next().await.and_then(Result::ok).ok_or_else(Refusal::stopping)?
}

/// [`search`] for one key.
pub async fn search_key<S: Sieve>(
    cache: &Cache,
    peer: &Peer,
    (region, key): (&str, &[u8]),
    mut sieve: S,
) -> Result<Option<S::Match>, Refusal> {
    let permit = Arc::clone(&cache.0.searches).acquire_owned().await;
    let read = |turn: &mut Turn<'_>| {
        Ok(turn.keyspace(region, Role::Reader)?.read(key).map(|entry| {
            let value = entry.value.bytes().unwrap_or_default().to_vec();
            Listed { key: key.to_vec(), format: entry.format, value }
        }))
    };
    let Some(entry) = cache.run(peer, Need::Read, &[(region, key)], read).await? else {
        return Ok(None);
    };
    let sift = move || {
        let _permit = permit;
        sieve.sift(entry)
    };
    spawn_blocking(sift).await.map_err(|_| Refusal::stopping())?
}

async fn gather<S: Sieve>(
    mut listing: Listing,
    mut sieve: S,
    limit: usize,
) -> Result<Vec<S::Match>, Refusal> {
    let (permits, mut found, mut cursor) = (listing.search_permits(), Vec::new(), 0);
    loop {
        let permit = permits.clone().acquire_owned().await;
        let page = listing.page(Step { with_values: true, ..Step::keys_from(cursor) }).await?;
        let (wanted, next) = (limit - found.len(), page.next);
        let sift = move || {
            let _permit = permit;
            let matching =
                page.entries.into_iter().filter_map(|entry| sieve.sift(entry).transpose());
            (matching.take(wanted).collect::<Result<Vec<_>, _>>(), sieve)
        };
        let matching;
        (matching, sieve) = spawn_blocking(sift).await.map_err(|_| Refusal::stopping())?;
        found.extend(matching?);
        if next == 0 || found.len() == limit {
            return Ok(found);
        }
        cursor = next;
    }
}
