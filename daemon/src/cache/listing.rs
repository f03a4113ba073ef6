//! Going through a region's keys, a bounded step at a time.

use localcached_store::{PREFETCH_KEYS, PREFETCH_STRETCHES, SCAN_CURSORS};

use super::caller::Caller;
use super::guard::CacheGuard;
use super::key_use::{KeyUse, Need};
use super::tiering;
use super::transaction::Transaction;
use crate::model::{Answer, Refusal, Result, Role};
use crate::tier::{ElementPage, Listed, NameRef, Page, Step};

/// One step in memory looks at this many stretches of the index at most, of a few keys each.
const MAX_STRETCHES: usize = 256;

/// Where pages of keys come from.
pub trait Pages {
    /// A scan starts and ends at cursor zero, and meets once each key that stays throughout.
    fn page(&mut self, step: Step) -> impl Future<Output = Result<Page>>;

    /// Whether a page may hold far fewer keys than its step has looked at.
    fn is_filtered(&self) -> bool {
        false
    }
}

/// A region's keys, with the lock taken anew for each step, so that others are served in between.
pub struct Listing {
    pub(super) caller: Caller,
    region: Box<str>,
    /// The glob that an upstream is to apply.
    pattern: Option<Vec<u8>>,
    has_upstream: bool,
    has_stepped: bool,
}

impl Listing {
    pub fn new(guard: &CacheGuard<'_>, region: &str) -> Result<Self> {
        guard.peer.grant.require_in(region, Role::Reader)?;
        let (caller, has_upstream) = (Caller::of(guard), guard.state.coherence().is_some());
        Ok(Self { caller, region: region.into(), pattern: None, has_upstream, has_stepped: false })
    }

    /// For a region that must exist. With an upstream, any does.
    pub fn of_existing(guard: &CacheGuard<'_>, region: &str) -> Result<Self> {
        let exists = |it: &Self| it.has_upstream || guard.state.regions.find(region).is_some();
        Some(Self::new(guard, region)?).filter(exists).ok_or(Refusal::NoRegion)
    }

    /// Whether reading the listed keys may load them, so that only a few should be read at once.
    pub fn may_load(&self) -> bool {
        self.caller.cache.lock().backing.is_some()
    }

    /// Lets it leave out the keys that do not match a glob. It need not.
    pub fn matching(self, pattern: Option<&[u8]>) -> Self {
        let pattern = pattern.filter(|&pattern| self.has_upstream && pattern != b"*");
        Self { pattern: pattern.map(Vec::from), ..self }
    }

    /// [`Listing::matching`] for the keys that start with these bytes.
    pub fn starting_with(self, prefix: &[u8]) -> Self {
        let escaped = prefix
            .iter()
            .flat_map(|&byte| b"*?[\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
        self.matching(Some(&escaped.chain(*b"*").collect::<Vec<_>>()))
    }

    /// One step through the elements of a collection that is too large to keep.
    pub async fn elements(&self, key: &[u8], cursor: &[u8]) -> Result<ElementPage> {
        let region = &*self.region;
        let begin = self.caller.run::<_, Refusal>(Need::Listing, &[], |guard| {
            let state = &mut *guard.state;
            let number = match state.coherence() {
                Some(_) => tiering::region_for_copies(state, region, guard.now)?,
                None => state.regions.find(region).ok_or(Refusal::NoRegion)?,
            };
            let name = NameRef { space: state.regions.space(number), key };
            Ok(state.backing_mut().tier.scan_elements(region, name, cursor))
        });
        Ok(begin.await?.await?)
    }

    /// One key, as a page with values gives it, and never cut.
    pub(super) async fn one(&self, key: &[u8]) -> Result<Option<Listed>> {
        let read = |guard: &mut CacheGuard<'_>| {
            Ok(guard.transaction(&self.region, Role::Reader)?.read(key)?.map(|entry| {
                let value = entry.value.bytes().unwrap_or_default().to_vec();
                Listed { key: key.to_vec(), format: entry.format, value, is_cut: false }
            }))
        };
        self.caller.run(Need::Read, &[KeyUse::read(&self.region, key)], read).await
    }
}

impl Pages for Listing {
    fn is_filtered(&self) -> bool {
        self.pattern.is_some()
    }

    async fn page(&mut self, step: Step) -> Result<Page> {
        if std::mem::replace(&mut self.has_stepped, true) {
            tokio::task::yield_now().await;
        }
        let (region, pattern) = (&*self.region, self.pattern.as_deref().unwrap_or(b"*"));
        let begin = self.caller.run::<_, Refusal>(Need::Listing, &[], |guard| {
            let keys = guard.transaction(region, Role::Reader)?;
            Ok(match (keys.state.coherence(), keys.state.durable().zip(keys.number)) {
                (Some(coherence), _) => coherence.upstream.scan(region, pattern, step),
                (_, Some((disk, number))) => disk.scan(keys.state.regions.space(number), step),
                _ => Box::pin(std::future::ready(Ok(page_in_memory(&keys, step)))),
            })
        });
        Ok(begin.await?.await?)
    }
}

/// Within MULTI: every step is ready at once, and nothing happens in between.
impl Pages for Transaction<'_> {
    async fn page(&mut self, step: Step) -> Result<Page> {
        require_all_in_memory(self).map(|()| page_in_memory(self, step))
    }
}

/// How many keys the region has, for a request that [needs counts](Need::Counts) or `must_not_wait`.
pub fn count(guard: &mut CacheGuard<'_>, region: &str, must_not_wait: bool) -> Result<Answer<u64>> {
    let transaction = guard.transaction(region, Role::Reader)?;
    if must_not_wait {
        require_all_in_memory(&transaction)?;
    }
    if transaction.state.coherence().is_none() {
        let count = transaction.number.map_or(0, |it| transaction.state.key_counts(it).keys);
        return Ok(Answer::Ready(Ok(count)));
    }
    // An upstream counts all regions together, so one region's keys have to be gone through.
    let (mut listing, mut count, mut cursor) = (Listing::new(guard, region)?, 0, 0);
    Ok(Answer::Pending(Box::pin(async move {
        loop {
            let page = listing.page(Step::keys_from(cursor)).await?;
            (count, cursor) = (count + page.entries.len() as u64, page.next);
            if cursor == 0 {
                return Ok(count);
            }
        }
    })))
}

fn require_all_in_memory(transaction: &Transaction<'_>) -> Result<()> {
    let refusal = Refusal::Invalid(
        "a transaction or a script cannot list or count keys that are not all in memory; do so outside it",
    );
    if transaction.state.backing.is_some() { Err(refusal) } else { Ok(()) }
}

fn page_in_memory(transaction: &Transaction<'_>, step: Step) -> Page {
    let (Some(number), store) = (transaction.number, &transaction.state.store) else {
        return Page::default();
    };
    let (mut page, mut bytes) = (Page { next: step.cursor, entries: Vec::new() }, 0);
    for stretch in 0..MAX_STRETCHES {
        if stretch % PREFETCH_STRETCHES == 0 && step.count >= PREFETCH_KEYS {
            store.prefetch_scan(page.next);
        }
        page.next = store.scan(number, page.next, transaction.now, |key, entry| {
            let is_wanted = step.with_values && !entry.format.is_collection();
            let value = if is_wanted { entry.value.to_vec() } else { Vec::new() };
            bytes += key.len() + value.len();
            let (key, format) = (key.to_vec(), entry.format);
            page.entries.push(Listed { key, format, value, is_cut: false });
        });
        if page.next == 0 || page.entries.len() >= step.count || bytes >= Step::MAX_BYTES {
            break;
        }
    }
    page
}

/// One of the first few keys after a random place.
pub async fn random_key(pages: &mut impl Pages) -> Result<Option<Vec<u8>>> {
    const CANDIDATES: usize = 16;
    let mut count = CANDIDATES;
    for mut cursor in [fastrand::u64(..SCAN_CURSORS), 0] {
        loop {
            let page = pages.page(Step { count, ..Step::keys_from(cursor) }).await?;
            if let Some(entry) = fastrand::choice(page.entries) {
                return Ok(Some(entry.key));
            }
            if page.next == 0 {
                break;
            }
            // An upstream may hold many keys that are not the region's.
            (cursor, count) = (page.next, Step::MAX_COUNT.min(2 * count));
        }
    }
    Ok(None)
}
