//! Going through a region's keys, a bounded step at a time.

use std::sync::Arc;

use localcached_store::{Format, SCAN_CURSORS};
use tokio::sync::Semaphore;

use super::{Cache, Keyspace, Need, Peer, Refusal, Role, Turn};
use crate::tier::{Listed, Page, Step};

/// One step in memory looks at this many stretches of the index at most, of a few keys each.
const MAX_STRETCHES: usize = 256;

/// Where pages of keys come from.
pub trait Pages {
    /// A scan starts and ends at cursor zero, and meets once each key that stays throughout.
    fn page(&mut self, step: Step) -> impl Future<Output = Result<Page, Refusal>>;
}

/// A region's keys, with a turn of its own for each step, so that others are served in between.
pub struct Listing {
    cache: Cache,
    peer: Peer,
    region: Box<str>,
    has_stepped: bool,
}

impl Turn<'_> {
    pub fn listing(&self, region: &str) -> Result<Listing, Refusal> {
        self.peer.grant.require_in(region, Role::Reader)?;
        let (cache, peer) = (self.cache.clone(), self.peer.clone());
        Ok(Listing { cache, peer, region: region.into(), has_stepped: false })
    }
}

impl Listing {
    pub(super) fn search_permits(&self) -> Arc<Semaphore> {
        Arc::clone(&self.cache.0.searches)
    }
}

impl Pages for Listing {
    async fn page(&mut self, step: Step) -> Result<Page, Refusal> {
        if std::mem::replace(&mut self.has_stepped, true) {
            tokio::task::yield_now().await;
        }
        let begin = self.cache.run(&self.peer, Need::Listing, &[], |turn| {
            if turn.has_upstream() {
                turn.state.region_for_copies(&self.region, turn.now)?;
            }
            let keyspace = turn.keyspace(&self.region, Role::Reader)?;
            Ok(match (&keyspace.state.backing, keyspace.number) {
                (Some(backing), Some(number)) => {
                    backing.tier.scan(&self.region, keyspace.state.regions.space(number), step)
                }
                _ => Box::pin(std::future::ready(Ok(keyspace.page_in_memory(step)))),
            })
        });
        Ok(begin.await?.await?)
    }
}

/// For a transaction: every step is ready at once, and nothing happens in between.
impl Pages for Keyspace<'_> {
    async fn page(&mut self, step: Step) -> Result<Page, Refusal> {
        self.require_all_in_memory().map(|()| self.page_in_memory(step))
    }
}

impl Keyspace<'_> {
    /// For what a transaction can only do where there is no tier to wait for.
    pub fn require_all_in_memory(&self) -> Result<(), Refusal> {
        if self.state.backing.is_some() {
            return Err(Refusal::Invalid(
                "a transaction cannot list or count keys that are not all in memory; do so outside it",
            ));
        }
        Ok(())
    }

    fn page_in_memory(&self, step: Step) -> Page {
        let Some(number) = self.number else { return Page::default() };
        let (mut page, mut bytes) = (Page { next: step.cursor, entries: Vec::new() }, 0);
        for _ in 0..MAX_STRETCHES {
            page.next = self.state.store.scan(number, page.next, self.now, |key, entry| {
                let is_wanted = step.with_values && entry.format != Format::Hash;
                let value = if is_wanted { entry.value.to_vec() } else { Vec::new() };
                bytes += key.len() + value.len();
                page.entries.push(Listed { key: key.to_vec(), format: entry.format, value });
            });
            if page.next == 0 || page.entries.len() >= step.count || bytes >= Step::MAX_BYTES {
                break;
            }
        }
        page
    }
}

/// One of the first few keys after a random place.
pub async fn random_key(pages: &mut impl Pages) -> Result<Option<Vec<u8>>, Refusal> {
    const CANDIDATES: usize = 16;
    for mut cursor in [fastrand::u64(..SCAN_CURSORS), 0] {
        loop {
            let page = pages.page(Step { count: CANDIDATES, ..Step::keys_from(cursor) }).await?;
            if let Some(entry) = fastrand::choice(page.entries) {
                return Ok(Some(entry.key));
            }
            if page.next == 0 {
                break;
            }
            cursor = page.next;
        }
    }
    Ok(None)
}
