//! Who may do what.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::{Refusal, Result, Role};

/// A role, and where it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub role: Role,
    /// `None` for every region.
    pub regions: Option<Arc<BTreeSet<String>>>,
}

impl Grant {
    pub const fn everywhere(role: Role) -> Self {
        Self { role, regions: None }
    }

    /// What a peer has before it has shown any credentials.
    pub fn nowhere() -> Self {
        Self { role: Role::Reader, regions: Some(Arc::default()) }
    }

    #[inline]
    pub fn covers(&self, region: &str) -> bool {
        self.regions.as_ref().is_none_or(|regions| regions.contains(region))
    }

    /// Whether it covers every region that the other does.
    pub fn spans(&self, other: &Self) -> bool {
        let covers_all = |regions: &BTreeSet<String>| regions.iter().all(|it| self.covers(it));
        !self.is_limited() || other.regions.as_deref().is_some_and(covers_all)
    }

    pub fn is_limited(&self) -> bool {
        self.regions.is_some()
    }

    #[inline]
    pub fn require(&self, needed: Role) -> Result<()> {
        if self.role >= needed { Ok(()) } else { Err(Refusal::Role(needed)) }
    }

    #[inline]
    pub fn require_in(&self, region: &str, needed: Role) -> Result<()> {
        self.require(needed)?;
        if self.covers(region) { Ok(()) } else { Err(Refusal::Region) }
    }

    /// For what concerns the whole daemon.
    pub fn require_everywhere(&self, needed: Role) -> Result<()> {
        self.require(needed)?;
        if self.is_limited() { Err(Refusal::Region) } else { Ok(()) }
    }
}

/// Whoever is at the other end of a connection.
#[derive(Clone, Debug)]
pub struct Peer {
    pub grant: Grant,
    /// The arena shows everything, including values that were replaced or deleted.
    pub may_map_arena: bool,
    /// Known on a Unix socket.
    pub uid: Option<u32>,
    /// For operators only: it is missing across PID namespaces, and nothing relies on it.
    pub pid: Option<u32>,
    /// The same for all who have logged in as one user or with one key.
    pub login: Option<u64>,
}

/// The peers that draw on one share of a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum QuotaOwner {
    Login(u64),
    Local(u32),
}

impl Peer {
    /// A peer of which nothing else is known.
    pub const fn with(grant: Grant) -> Self {
        Self { grant, may_map_arena: false, uid: None, pid: None, login: None }
    }

    /// `None` for an admin of the whole daemon, who is held to no share.
    pub(super) fn user(&self) -> Option<QuotaOwner> {
        let user = self.login.map(QuotaOwner::Login).or(self.uid.map(QuotaOwner::Local));
        user.filter(|_| self.grant.require_everywhere(Role::Admin).is_err())
    }
}
