//! From a peer's credentials to its role.

use std::os::fd::AsFd;

use nix::unistd::{Group, User, geteuid};
use tokio::net::UnixStream;

use crate::cache::{Peer, Role};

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

/// A group's name or number.
pub fn parse_group(text: &str) -> Result<u32, String> {
    let by_name = || Group::from_name(text).ok().flatten().map(|group| group.gid.as_raw());
    text.parse().ok().or_else(by_name).ok_or_else(|| "no such group".into())
}

/// Who gets which role. Root and the daemon's own user are always admins.
#[derive(Clone, Debug, Default)]
pub struct Roles {
    pub readers: Vec<Principal>,
    pub writers: Vec<Principal>,
    pub admins: Vec<Principal>,
    pub socket_only: Vec<Principal>,
}

impl Roles {
    /// `None` for a peer that has no role, or whose credentials cannot be read.
    pub fn identify(&self, stream: &UnixStream) -> Option<Peer> {
        let credentials = stream.peer_cred().ok()?;
        let mut groups = super::system::peer_groups(stream.as_fd()).ok()?;
        groups.push(credentials.gid());
        let uid = credentials.uid();
        let is_in = |list: &[Principal]| {
            list.iter().any(|principal| match principal {
                Principal::User(user) => *user == uid,
                Principal::Group(group) => groups.contains(group),
            })
        };
        // With no readers or writers named, the socket's own mode decides who may use the cache.
        let is_open = self.readers.is_empty() && self.writers.is_empty();
        let role = if uid == 0 || uid == geteuid().as_raw() || is_in(&self.admins) {
            Role::Admin
        } else if is_open || is_in(&self.writers) {
            Role::Writer
        } else {
            is_in(&self.readers).then_some(Role::Reader)?
        };
        let pid = credentials.pid().and_then(|pid| u32::try_from(pid).ok()).filter(|&pid| pid != 0);
        Some(Peer { role, may_map_arena: !is_in(&self.socket_only), uid, pid })
    }
}
