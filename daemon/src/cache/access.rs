//! Who may do what.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Refusal;

/// Each role includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Reads, scans, subscribes and sees statistics.
    Reader,
    /// Also writes and deletes.
    Writer,
    /// Also flushes.
    Admin,
}

/// A role, and where it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub role: Role,
    /// `None` for every region.
    pub regions: Option<Arc<BTreeSet<String>>>,
}

/// Whoever is at the other end of a connection.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub role: Role,
    /// The arena shows everything, including values that were replaced or deleted.
    pub may_map_arena: bool,
    pub uid: u32,
    /// For operators only: it is missing across PID namespaces, and nothing relies on it.
    pub pid: Option<u32>,
}

impl Peer {
    #[inline]
    pub(super) fn require(&self, needed: Role) -> Result<(), Refusal> {
        if self.role >= needed { Ok(()) } else { Err(Refusal::Role(needed)) }
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Reader => "reader",
            Self::Writer => "writer",
            Self::Admin => "admin",
        })
    }
}
