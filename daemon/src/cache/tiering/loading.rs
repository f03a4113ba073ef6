//! Starts loads from the tier, and takes in what they bring.

use localcached_shm_layout::clock;
use localcached_store::Version;

use super::copies;
use crate::cache::guard::CacheGuard;
use crate::cache::state::{Cache, Durability, State, Token, publish};
use crate::model::{Result, TierError};
use crate::tier::{Extent, Limit, Loaded, Name, NameRef, Part, Record, Wanted};

/// The key, if only the tier can tell what it holds. One that the tier surely lacks is noted as absent for the
/// running request.
pub fn look_for<'k>(
    guard: &mut CacheGuard<'_>,
    region: &str,
    key: &'k [u8],
) -> Option<NameRef<'k>> {
    let (state, now) = (&mut *guard.state, guard.now);
    let name = NameRef { space: state.regions.space(state.regions.find(region)?), key };
    let backing = state.backing.as_mut()?;
    backing.find(&state.store, name, false, now).err()?;
    if !backing.journal.has(name) && backing.lacks(name, now) {
        backing.request.absent.insert(name.to_owned());
        return None;
    }
    Some(name)
}

/// Starts loading the short ones among keys that later requests will probably want.
pub fn load_ahead<'k>(guard: &mut CacheGuard<'_>, keys: impl Iterator<Item = (&'k str, &'k [u8])>) {
    let (now, grant) = (guard.now, &guard.peer.grant);
    for (region, key) in keys.filter(|(region, _)| grant.covers(region)) {
        if guard.state.backing_mut().large.size(region, key, now).is_none() {
            load_unasked(guard, region, key, Extent::Short);
        }
    }
    guard.state.backing_mut().forget_request();
    guard.state.backing_mut().journal.forget_dependency();
}

/// Counts a read of a part of a large collection. Enough of those have it loaded whole, in the background, so
/// that a collection which is read often ends up in the arena. An upstream's is never copied for its size alone.
pub fn count_partial(guard: &mut CacheGuard<'_>, region: &str, key: &[u8], part: &Part<&[u8]>) {
    let backing = guard.state.backing_mut();
    let names_elements = matches!(&part.elements, Wanted::Named(names) if !names.is_empty());
    if (names_elements || backing.durable.is_some())
        && backing.large.count_partial_load(region, key, backing.max_kept_bytes)
    {
        load_unasked(guard, region, key, Extent::Any);
    }
}

/// Starts a load that others may share, unless one is under way. If the key is too large for the `extent`, it
/// brings no record, and those who waited for it start again.
pub fn load(
    guard: &mut CacheGuard<'_>,
    region: &str,
    name: NameRef<'_>,
    is_one_of_few: bool,
    extent: Extent,
) -> Result<Token> {
    let backing = guard.state.backing_mut();
    if !backing.may_keep(region, name.key) {
        backing.loads.detach_if_before_probe(name);
    }
    let (token, is_new) = backing.loads.join(name, is_one_of_few)?;
    if is_new {
        let loading = backing.tier.load(region, name, Limit::new(extent, backing.max_kept_bytes));
        let (cache, owned) = (guard.cache.clone(), name.to_owned());
        spawn(guard.cache, region, name, token, async move {
            let loaded = loading.await;
            // It may have read a batch that the arena is to show only once its commit has been reported.
            let receipt = cache.lock().backing_mut().journal.receipt_for(owned.as_ref());
            if let Some(receipt) = receipt {
                let _ = receipt.await;
            }
            loaded
        });
    }
    Ok(token)
}

/// Starts a load for one request alone. What it brings is never kept.
pub fn load_part(
    guard: &mut CacheGuard<'_>,
    region: &str,
    name: NameRef<'_>,
    part: Part<&[u8]>,
) -> Result<Token> {
    let backing = guard.state.backing_mut();
    let token = backing.loads.begin_private(name, &part)?;
    let loading = backing.tier.load_part(region, name, part.map(Box::from));
    spawn(guard.cache, region, name, token, async { loading.await.map(Loaded::Whole) });
    Ok(token)
}

pub(super) fn load_unasked(guard: &mut CacheGuard<'_>, region: &str, key: &[u8], extent: Extent) {
    if let Some(name) = look_for(guard, region, key)
        && guard.state.backing_mut().may_keep(region, key)
    {
        // If there is no room, the request that needs the key says so.
        let _ = load(guard, region, name, false, extent);
    }
}

fn spawn(
    cache: &Cache,
    region: &str,
    name: NameRef<'_>,
    token: Token,
    loading: impl Future<Output = Result<Loaded, TierError>> + Send + 'static,
) {
    let (cache, region, name) = (cache.clone(), region.to_owned(), name.to_owned());
    tokio::spawn(async move {
        let (loaded, mut state) = (loading.await, cache.lock());
        let loaded = loaded.map(|loaded| take_in(&mut state, &region, &name, token, loaded));
        state.backing_mut().loads.finish(token, loaded);
    });
}

/// Keeps what a load has brought, if that is allowed. Gives the record with its revision.
fn take_in(
    state: &mut State,
    region: &str,
    name: &Name,
    token: Token,
    loaded: Loaded,
) -> Option<(Record, Version)> {
    let now = clock::now();
    let backing = state.backing_mut();
    let mut record = match loaded {
        Loaded::Whole(record) => record,
        Loaded::TooLarge(size) => {
            backing.large.insert(region, &name.key, size, now);
            return None;
        }
    };
    backing.loads.catch_up(token, &mut record);
    let is_current = backing.loads.is_current(name, token);
    let may_keep = is_current && backing.may_keep(region, &name.key);
    let revision = record.head().map_or(Version(0), |head| head.version);
    if backing.coherence.is_some() {
        let is_telling = is_current || backing.loads.is_private_with_contents(token, &record);
        copies::adopt(state, name, &mut record, (is_telling, may_keep), now);
    }
    let backing = state.backing_mut();
    if may_keep {
        if backing.journal.durability == Durability::Async {
            backing.journal.records(name.as_ref()).rev().for_each(|change| record.update(change));
        }
        backing.large.remove(region, &name.key);
        publish::record(&mut state.store, name.as_ref(), &record, None, now);
    } else if is_current {
        // Nothing would say when it changes, so no later request may have it.
        backing.loads.detach(name.as_ref());
    }
    Some((record, revision))
}
