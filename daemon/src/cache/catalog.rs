//! Making, configuring, purging and dropping regions.

use std::sync::Arc;
use std::time::Duration;

use localcached_json::Mapping;
use localcached_protocol::names::DEFAULT_REGION;
use localcached_store::Region;

use super::guard::CacheGuard;
use super::state::changes;
use super::tiering;
use crate::model::{Answer, Outcome, Refusal, Result, Role};
use crate::tier::{RegionChange, RegionRecord};

const MAX_DESCRIPTION_BYTES: usize = 1024;

/// The settings to change. The others stay.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct RegionEdit {
    pub description: Option<String>,
    /// Zero for none.
    pub default_ttl: Option<Duration>,
    /// Left out of the JSON in which the command line sends an edit.
    #[serde(skip)]
    pub mapping: Option<Mapping>,
}

impl RegionEdit {
    fn applied_to(self, record: RegionRecord) -> Result<RegionRecord> {
        if self.description.as_ref().is_some_and(|text| text.len() > MAX_DESCRIPTION_BYTES) {
            return Err(Refusal::Invalid("a description is at most 1,024 bytes long"));
        }
        let ttl = |ttl: Duration| Some(ttl).filter(|ttl| !ttl.is_zero());
        Ok(RegionRecord {
            description: self.description.unwrap_or(record.description),
            default_ttl: self.default_ttl.map_or(record.default_ttl, ttl),
            mapping: self.mapping.unwrap_or(record.mapping),
            ..record
        })
    }
}

/// The names of the regions that the peer may see, in order.
pub fn names<'g>(guard: &'g CacheGuard<'_>) -> impl Iterator<Item = &'g str> {
    guard.visible_regions().map(|number| &*guard.state.regions[number].record.name)
}

pub fn create(guard: &mut CacheGuard<'_>, name: &str, edit: RegionEdit) -> Result<()> {
    guard.peer.grant.require_in(name, Role::Writer)?;
    guard.state.require_no_upstream()?;
    if guard.state.look_up_region(name).is_some() {
        return Err(Refusal::RegionExists);
    }
    changes::create_region(&mut guard.state, name, |new| edit.applied_to(new), guard.now).map(drop)
}

/// Makes the region if there is none.
pub fn configure(guard: &mut CacheGuard<'_>, name: &str, edit: RegionEdit) -> Result<()> {
    guard.peer.grant.require_in(name, Role::Admin)?;
    guard.state.require_no_upstream()?;
    let Some(number) = guard.state.look_up_region(name) else { return create(guard, name, edit) };
    let record = edit.applied_to(RegionRecord::clone(&guard.state.regions[number].record))?;
    replace(guard, number, Some(record))
}

/// Removes every entry of a region, or else of all that the peer has. With an upstream no region is missing.
pub fn purge(guard: &mut CacheGuard<'_>, name: Option<&str>) -> Answer<Outcome> {
    let grant = &guard.peer.grant;
    let allowed = name.map_or(grant.require(Role::Admin), |it| grant.require_in(it, Role::Admin));
    if let Err(refusal) = allowed {
        return Answer::Ready(Err(refusal));
    }
    if guard.state.coherence().is_some() {
        let all = || grant.regions.as_ref().map(|names| names.iter().cloned().collect());
        let names = name.map(|name| vec![name.into()]).or_else(all);
        return Answer::Pending(tiering::send_purge(guard, names));
    }
    // A lease can be for a region that does not exist yet.
    let is_purged = |region: &str| name.map_or(grant.covers(region), |name| name == region);
    guard.state.leases.void_all(is_purged, b"");
    let numbers: Vec<_> = match name {
        Some(name) => Vec::from_iter(guard.state.look_up_region(name)),
        None => guard.visible_regions().collect(),
    };
    if numbers.is_empty() {
        // Redis answers every flush so, even that of an empty database.
        guard.state.hub.invalidate_all(is_purged);
    }
    let outcome = Outcome::done_if(name.is_none() || !numbers.is_empty());
    let purged = numbers.into_iter().try_for_each(|number| {
        let floor = guard.state.next_version();
        let record = RegionRecord { floor, ..(*guard.state.regions[number].record).clone() };
        replace(guard, number, Some(record))
    });
    Answer::Ready(purged.map(|()| outcome))
}

/// Removes a region with its entries and settings. An upstream's region is only its keys.
pub fn remove(guard: &mut CacheGuard<'_>, name: &str) -> Answer<Outcome> {
    if guard.state.coherence().is_some() && name != DEFAULT_REGION {
        return purge(guard, Some(name));
    }
    Answer::Ready(guard.peer.grant.require_in(name, Role::Admin).and_then(|()| {
        if name == DEFAULT_REGION {
            return Err(Refusal::Invalid("the default region cannot be dropped"));
        }
        guard.state.leases.void_all(|region| region == name, b"");
        let Some(number) = guard.state.look_up_region(name) else { return Ok(Outcome::Missing) };
        replace(guard, number, None).map(|()| Outcome::Done)
    }))
}

fn replace(guard: &mut CacheGuard<'_>, number: Region, record: Option<RegionRecord>) -> Result<()> {
    guard.cache.0.upkeep_wanted.notify_one();
    let before = Some(Arc::clone(&guard.state.regions[number].record));
    let change = RegionChange { number, before, after: record.map(Arc::new) };
    changes::apply_to_region(&mut guard.state, change, guard.now)
}
