//! CLIENT TRACKING: a connection keeps copies of keys, and is told when to drop them.
//!
//! Such a connection is a *tracker*, and its invalidations are events in a subscriber's queue. These functions
//! check its rights, and decide what it must be told of its reads.

use localcached_store::{MAX_KEY_BYTES, Time};

use super::access::Peer;
use super::events::{Invalidation, SubscriberId, TrackingMode};
use super::guard::CacheGuard;
use super::state::{State, observe};
use crate::model::{Refusal, Result, Role};
use crate::tier::NameRef;

/// The channel on which a RESP2 subscriber gets the invalidations that are redirected to it.
pub const CHANNEL: &[u8] = b"__redis__:invalidate";

/// The prefixes that one tracker may have, and their bytes together.
pub const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX_BYTES: usize = 64 << 10;
pub const TOO_MANY_PREFIXES: Refusal =
    Refusal::Limit("a connection takes at most 1,024 prefixes, of 64 KiB in all");

/// What CLIENT TRACKING ON asks for.
#[derive(Default)]
pub struct Options<'a> {
    pub mode: TrackingMode,
    pub skips_own: bool,
    /// The connection that is to get the invalidations, and its peer.
    pub redirect: Option<(SubscriberId, Peer)>,
    /// They are added to those that it has. None may start with another.
    pub prefixes: Vec<&'a [u8]>,
}

/// Turns tracking on, or changes its options. The connection, and any that it redirects to, become subscribers.
pub fn enable(guard: &mut CacheGuard<'_>, id: SubscriberId, options: &Options<'_>) -> Result<()> {
    let (peer, hub) = (guard.peer, &mut guard.state.hub);
    let old = hub.tracker(id).into_iter().flat_map(|it| &it.prefixes).map(|prefix| &**prefix);
    let lengths = old.chain(options.prefixes.iter().copied()).map(<[u8]>::len);
    if lengths.clone().count() > MAX_PREFIXES || lengths.sum::<usize>() > MAX_PREFIX_BYTES {
        return Err(TOO_MANY_PREFIXES);
    }
    if let Some((target, other)) = &options.redirect {
        let is_same_user =
            peer.login == other.login && (peer.login.is_some() || peer.uid == other.uid);
        let is_admin = peer.grant.require_everywhere(Role::Admin).is_ok();
        if !(is_same_user || is_admin) || !other.grant.spans(&peer.grant) {
            return Err(Refusal::Invalid(
                "REDIRECT takes a connection of the same user, which may read the same regions",
            ));
        }
        hub.admit(*target, &other.grant);
    }
    hub.admit(id, &peer.grant);
    let tracker = hub.enable_tracking(id, &options.prefixes);
    (tracker.mode, tracker.skips_own) = (options.mode, options.skips_own);
    tracker.redirect = options.redirect.as_ref().map(|(target, _)| *target);
    tracker.is_redirect_broken = false;
    observe::refresh(&mut guard.state);
    set_requester(guard, Some(id));
    Ok(())
}

pub fn disable(guard: &mut CacheGuard<'_>, id: SubscriberId) {
    guard.state.hub.disable_tracking(id);
    set_requester(guard, None);
}

/// Names the tracker whose request is about to run. It must be taken back before the guard is dropped.
pub fn set_requester(guard: &mut CacheGuard<'_>, id: Option<SubscriberId>) {
    // A paused request is still the running one.
    if !guard.is_paused() {
        guard.state.observers.requester = id;
    }
}

/// Follows a command that has read these keys, or that `is_delegated` to an upstream which is yet to read them.
pub fn note_reads<'k>(
    guard: &mut CacheGuard<'_>,
    region: &str,
    keys: impl Iterator<Item = &'k [u8]>,
    is_delegated: bool,
) {
    let (state, now) = (&mut *guard.state, guard.now);
    let Some(id) = state.observers.requester.filter(|_| guard.peer.grant.covers(region)) else {
        return;
    };
    let Some(tracker) = state.hub.tracker(id) else { return };
    let mode = tracker.mode;
    if mode == if tracker.has_opted { TrackingMode::OptOut } else { TrackingMode::OptIn } {
        return;
    }
    // No longer key can exist.
    for key in keys.filter(|key| key.len() <= MAX_KEY_BYTES) {
        if can_follow(state, region, key, is_delegated, now) {
            if mode != TrackingMode::Broadcast {
                state.hub.track(id, key);
            }
        } else if state.hub.tracker(id).is_some_and(|tracker| tracker.may_copy(key)) {
            state.hub.tell_trackers(vec![id], Invalidation::Key, key);
        }
    }
}

/// Whether the daemon will learn when what was just read of a key stops being true.
fn can_follow(state: &State, region: &str, key: &[u8], is_delegated: bool, now: Time) -> bool {
    let Some(backing) = &state.backing else { return true };
    if state.is_stale(now) || !backing.may_keep(region, key) {
        return false;
    }
    let number = state.regions.find(region).filter(|_| !is_delegated);
    let Some(number) = number else { return true };
    let name = NameRef { space: state.regions.space(number), key };
    let is_in_arena = state.store.peek(&state.store.key(number, key), now).is_some();
    if state.coherence().is_some() {
        // What a load brought but could not keep may have been invalidated already.
        let is_absent = || backing.lacks(name, now);
        return !backing.request.needs_revisions && (is_in_arena || is_absent());
    }
    // Every write to a disk is seen, but only the arena notices a deadline.
    let has_no_deadline = || {
        let found = state.find(number, key, false, now);
        found.is_ok_and(|found| found.is_none_or(|entry| entry.deadline.is_none()))
    };
    let is_published = || backing.journal.is_all_published() || !backing.journal.has(name);
    is_in_arena && is_published() || has_no_deadline()
}
