//! Leases: one caller on the host loads a missing key, and may store it only if nothing has happened
//! to the key meanwhile.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use localcached_store::{Time, Version};

use super::{Action, Answer, Condition, Op, Outcome, Refusal, Role, Turn};
use crate::report::LeasesReport;

const MAX_HOLD: Duration = Duration::from_secs(3600);
/// Leases that one claimant may hold or wait for.
const MAX_CLAIMS: usize = 16_384;
/// The memory of all claims together, and what one takes besides its key.
const MAX_BYTES: usize = 64 << 20;
const CLAIM_OVERHEAD_BYTES: usize = 256;

/// Somebody who holds or waits for leases. It must be given back to [`Turn::withdraw`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClaimantId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// The key has a value that will do.
    Present,
    Granted {
        token: u64,
    },
    /// Another holds the lease, for this long at most.
    Busy(Duration),
}

type Name = (Arc<str>, Arc<[u8]>);

#[derive(Debug, Default)]
pub(super) struct Leases {
    by_region: HashMap<Arc<str>, HashMap<Arc<[u8]>, Lease>>,
    claimants: HashMap<ClaimantId, Claimant>,
    last_claimant: u64,
    bytes: usize,
    counts: LeasesReport,
}

#[derive(Debug)]
struct Lease {
    holder: ClaimantId,
    /// `None` while a write of the key is with the upstream. Its answer ends the lease.
    token: Option<u64>,
    /// Nothing happens at this time, but that the next to ask takes over.
    until: Time,
    replaces: Option<Version>,
    /// The holder and the waiters.
    parties: HashSet<ClaimantId>,
}

#[derive(Debug, Default)]
struct Claimant {
    claims: HashSet<Name>,
    /// Those of its claims that it has been told to wait for, which may include one that it holds.
    awaited: HashSet<Name>,
    has_news: bool,
    waker: Option<Waker>,
}

impl Leases {
    /// Ends the key's lease, if it has one, so that its holder's value is refused.
    #[inline]
    pub(super) fn void(&mut self, region: &str, key: &[u8]) {
        if !self.by_region.is_empty() {
            self.end(region, key);
        }
    }

    /// [`Leases::void`] for the keys of these regions that start with `prefix`.
    pub(super) fn void_all(&mut self, is_meant: impl Fn(&str) -> bool, prefix: &[u8]) {
        let regions = self.by_region.iter().filter(|(region, _)| is_meant(region));
        let names = regions.flat_map(|(region, leases)| {
            let keys = leases.keys().filter(|key| key.starts_with(prefix));
            keys.map(move |key| (Arc::clone(region), Arc::clone(key)))
        });
        for (region, key) in names.collect::<Vec<_>>() {
            self.end(&region, &key);
        }
    }

    /// Refuses the holder's value from now on, but leaves the waiters waiting.
    pub(super) fn spoil(&mut self, region: &str, key: &[u8]) {
        if let Some(lease) = self.find(region, key) {
            lease.token = None;
        }
    }

    pub(super) fn exists(&self, region: &str, key: &[u8]) -> bool {
        self.by_region.get(region).is_some_and(|leases| leases.contains_key(key))
    }

    pub(super) fn report(&self) -> LeasesReport {
        LeasesReport {
            held: self.by_region.values().map(HashMap::len).sum(),
            ..self.counts.clone()
        }
    }

    fn find(&mut self, region: &str, key: &[u8]) -> Option<&mut Lease> {
        self.by_region.get_mut(region)?.get_mut(key)
    }

    fn held(
        &mut self,
        id: Option<ClaimantId>,
        region: &str,
        key: &[u8],
        token: u64,
    ) -> Option<&mut Lease> {
        self.find(region, key)
            .filter(|lease| Some(lease.holder) == id && lease.token == Some(token))
    }

    fn claim(
        &mut self,
        id: ClaimantId,
        name: Name,
        new: Lease,
        now: Time,
    ) -> Result<Claim, Refusal> {
        let claimant = self.claimants.entry(id).or_default();
        if !claimant.claims.contains(&name) {
            if claimant.claims.len() >= MAX_CLAIMS || self.bytes >= MAX_BYTES {
                return Err(Refusal::Limit(
                    "too many leases are held or waited for; finish some first",
                ));
            }
            self.bytes += CLAIM_OVERHEAD_BYTES + name.1.len();
            claimant.claims.insert(name.clone());
        }
        let token = new.token.expect("a new lease has a token");
        let leases = self.by_region.entry(Arc::clone(&name.0)).or_default();
        let parties = match leases.get_mut(&name.1) {
            Some(lease) if now < lease.until => {
                lease.parties.insert(id);
                claimant.awaited.insert(name);
                self.counts.waits += 1;
                return Ok(Claim::Busy(lease.until.since(now)));
            }
            Some(lease) => {
                self.counts.timed_out += 1;
                std::mem::take(&mut lease.parties)
            }
            None => HashSet::default(),
        };
        claimant.awaited.remove(&name);
        leases.entry(name.1).insert_entry(Lease { parties, ..new }).get_mut().parties.insert(id);
        self.counts.granted += 1;
        Ok(Claim::Granted { token })
    }

    fn end(&mut self, region: &str, key: &[u8]) {
        let Some(leases) = self.by_region.get_mut(region) else { return };
        let Some((key, lease)) = leases.remove_entry(key) else { return };
        if leases.is_empty() {
            self.by_region.remove(region);
        }
        let name = (region.into(), key);
        for id in lease.parties {
            let Some(claimant) = self.claimants.get_mut(&id) else { continue };
            claimant.claims.remove(&name);
            self.bytes -= CLAIM_OVERHEAD_BYTES + name.1.len();
            if claimant.awaited.remove(&name) {
                claimant.has_news = true;
                claimant.waker.take().into_iter().for_each(Waker::wake);
            }
        }
    }

    fn withdraw(&mut self, id: ClaimantId) {
        for (region, key) in self.claimants.remove(&id).unwrap_or_default().claims {
            self.bytes -= CLAIM_OVERHEAD_BYTES + key.len();
            let lease = self.find(&region, &key).expect("a claim ends with its lease");
            lease.parties.remove(&id);
            if lease.holder == id {
                self.end(&region, &key);
            }
        }
    }
}

impl Turn<'_> {
    #[inline]
    pub fn has_leases(&self) -> bool {
        !self.state.leases.by_region.is_empty()
    }

    /// Asks for the lease of a prepared key, unless it has a value other than the `outdated` one.
    /// If another holds it, one who `waits` is told when it ends.
    pub fn claim(
        &mut self,
        claimant: &mut Option<ClaimantId>,
        (region, key): (&str, &[u8]),
        outdated: Version,
        hold: Duration,
        waits: bool,
    ) -> Result<Claim, Refusal> {
        if hold.is_zero() || hold > MAX_HOLD {
            return Err(Refusal::Invalid("a lease is held for a millisecond to an hour"));
        }
        let mut keyspace = self.keyspace(region, Role::Writer)?;
        keyspace.check_key_rule(key)?;
        let replaces = keyspace.peek_bytes(key)?.map(|entry| entry.version);
        if replaces.is_some_and(|version| version != outdated) {
            return Ok(Claim::Present);
        }
        let taken = self.state.leases.find(region, key).filter(|lease| self.now < lease.until);
        if let Some(lease) = taken.filter(|_| !waits) {
            return Ok(Claim::Busy(lease.until.since(self.now)));
        }
        let token = Some(self.state.next_version().0);
        let leases = &mut self.state.leases;
        let holder = *claimant.get_or_insert_with(|| {
            leases.last_claimant += 1;
            ClaimantId(leases.last_claimant)
        });
        let (until, parties) = (self.now.after(hold), HashSet::default());
        let lease = Lease { holder, token, until, replaces, parties };
        leases.claim(holder, (region.into(), key.into()), lease, self.now)
    }

    /// Carries out a write if its lease still stands, and ends that lease. With an upstream, the key
    /// must have been prepared.
    pub fn fill(
        &mut self,
        claimant: Option<ClaimantId>,
        region: &str,
        token: u64,
        mut op: Op<'_>,
    ) -> Answer {
        let has_upstream = self.has_upstream();
        let Some(lease) = self.state.leases.held(claimant, region, op.key, token) else {
            self.state.leases.counts.refused += 1;
            return Answer::Ready(Ok(Outcome::Conflict));
        };
        if has_upstream && let Action::Put { condition, .. } = &mut op.action {
            // Another host's write may be on its way here.
            *condition = Condition::unchanged(lease.replaces);
        }
        let answer = self.submit(region, &op);
        if matches!(answer, Answer::Ready(_)) {
            self.state.leases.void(region, op.key);
        }
        answer
    }

    pub fn give_up(&mut self, claimant: Option<ClaimantId>, region: &str, token: u64, key: &[u8]) {
        if self.state.leases.held(claimant, region, key, token).is_some() {
            self.state.leases.void(region, key);
        }
    }

    /// For a delete of every key with this prefix, which does not meet those that are being loaded.
    pub fn void_leases(&mut self, region: &str, prefix: &[u8]) -> Result<(), Refusal> {
        self.peer.grant.require_in(region, Role::Writer)?;
        self.state.leases.void_all(|name| name == region, prefix);
        Ok(())
    }

    /// Whether a lease that the claimant waited for has ended since the last call. If not, `waker`
    /// is woken when one does.
    pub fn take_lease_news(&mut self, claimant: ClaimantId, waker: &Waker) -> bool {
        self.state.leases.claimants.get_mut(&claimant).is_some_and(|claimant| {
            claimant.waker = Some(waker.clone());
            std::mem::take(&mut claimant.has_news)
        })
    }

    /// Ends the claimant's leases and waits.
    pub fn withdraw(&mut self, claimant: ClaimantId) {
        self.state.leases.withdraw(claimant);
    }
}
