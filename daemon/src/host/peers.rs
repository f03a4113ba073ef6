//! From a peer's credentials to its role.

use std::os::fd::AsFd;
use std::sync::Arc;

use localcached_protocol::names;
use nix::unistd::{Group, User, geteuid};
use tokio::net::UnixStream;

use crate::cache::{Grant, Peer, Role};

/// A user or a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Principal {
    User(u32),
    Group(u32),
}

impl Principal {
    /// A user's name or number, or `@` and a group's.
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim().strip_prefix('@') {
            Some(group) => parse_group(group).map(Self::Group),
            None => {
                let by_name =
                    || User::from_name(text.trim()).ok().flatten().map(|user| user.uid.as_raw());
                text.trim()
                    .parse()
                    .ok()
                    .or_else(by_name)
                    .map(Self::User)
                    .ok_or_else(|| "no such user; write a group as @NAME".into())
            }
        }
    }
}

/// Somebody who has a role, perhaps only in some regions.
#[derive(Clone, Debug)]
pub struct Member {
    principal: Principal,
    regions: Option<Vec<String>>,
}

impl Member {
    /// A user or a group, and then perhaps a colon and regions joined by `+`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (name, regions) =
            text.split_once(':').map_or((text, None), |(name, list)| (name, Some(list)));
        let region = |name: &str| names::region(name.trim().as_bytes()).map(str::to_owned);
        let regions = regions.map(|list| list.split('+').map(region).collect()).transpose()?;
        Ok(Self { principal: Principal::parse(name)?, regions })
    }
}

/// A group's name or number.
pub fn parse_group(text: &str) -> Result<u32, String> {
    let by_name = || Group::from_name(text).ok().flatten().map(|group| group.gid.as_raw());
    text.parse().ok().or_else(by_name).ok_or_else(|| "no such group".into())
}

/// Who gets which role. Root and the daemon's own user are always admins. A peer that is in several
/// lists has the highest of those roles, in the regions that that list gives it.
#[derive(Clone, Debug, Default)]
pub struct Roles {
    pub readers: Vec<Member>,
    pub writers: Vec<Member>,
    pub admins: Vec<Member>,
    pub socket_only: Vec<Principal>,
}

impl Roles {
    /// `None` for a peer that has no role, or whose credentials cannot be read.
    pub fn identify(&self, stream: &UnixStream) -> Option<Peer> {
        let credentials = stream.peer_cred().ok()?;
        let mut groups = super::system::peer_groups(stream.as_fd()).ok()?;
        groups.push(credentials.gid());
        let uid = credentials.uid();
        let is_peer = |principal: &Principal| match principal {
            Principal::User(user) => *user == uid,
            Principal::Group(group) => groups.contains(group),
        };
        let grant_by = |role, list: &[Member]| {
            let mut entries = list.iter().filter(|member| is_peer(&member.principal)).peekable();
            entries.peek()?;
            let regions: Option<Vec<_>> = entries.map(|member| member.regions.as_ref()).collect();
            let union =
                |lists: Vec<&Vec<String>>| Arc::new(lists.into_iter().flatten().cloned().collect());
            Some(Grant { role, regions: regions.map(union) })
        };
        // With no readers or writers named, the socket's own mode decides who may use the cache.
        let is_open = self.readers.is_empty() && self.writers.is_empty();
        let grant = (uid == 0 || uid == geteuid().as_raw())
            .then_some(Grant::everywhere(Role::Admin))
            .or_else(|| grant_by(Role::Admin, &self.admins))
            .or_else(|| grant_by(Role::Writer, &self.writers))
            .or_else(|| grant_by(Role::Reader, &self.readers))
            .or(is_open.then_some(Grant::everywhere(Role::Writer)))?;
        let pid = credentials.pid().and_then(|pid| u32::try_from(pid).ok()).filter(|&pid| pid != 0);
        Some(Peer {
            grant,
            may_map_arena: !self.socket_only.iter().any(is_peer),
            uid: Some(uid),
            pid,
            login: None,
        })
    }
}
