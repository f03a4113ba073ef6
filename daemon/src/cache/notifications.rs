//! Keyspace notifications: their setting, and which of them each change gives.
//!
//! A write is announced under its command's name, in the class of its key's type. `new`, `del`, `expire`,
//! `persist` and `keymiss` follow from what the command does, so most commands need no code for any of this.

use localcached_store::{Format, Region};

use super::events::EventClasses;
use super::guard::CacheGuard;
use super::state::changes::{Change, KeyChange};
use super::state::{Cache, Misses, Naming, State, observe};
use super::transaction::Transaction;
use crate::model::{Expiry, Refusal, Result, Role};

/// Why there are none with an upstream, which tells only that a key has changed, and not how.
const NOT_WITH_UPSTREAM: &str =
    "with an upstream there are no keyspace notifications; subscribe to the upstream itself";

/// Whether keyspace notifications are on, or any connection tracks keys.
#[inline]
pub fn is_observed(guard: &CacheGuard<'_>) -> bool {
    guard.state.observers.any
}

pub fn classes(guard: &CacheGuard<'_>) -> EventClasses {
    guard.state.observers.classes
}

/// Whether the peer may make this the setting.
pub fn check_classes(guard: &CacheGuard<'_>, classes: EventClasses) -> Result<()> {
    guard.peer.grant.require_everywhere(Role::Admin)?;
    check(&guard.state, classes)
}

/// For a setting that has passed [`check_classes`].
pub fn set_classes(guard: &mut CacheGuard<'_>, classes: EventClasses) {
    set(&mut guard.state, classes);
}

/// [`set_classes`] for the daemon's flag.
pub fn start_with(cache: &Cache, classes: EventClasses) -> Result<()> {
    let state = &mut cache.lock();
    check(state, classes).map(|()| set(state, classes))
}

fn check(state: &State, classes: EventClasses) -> Result<()> {
    let is_in_vain = state.coherence().is_some() && classes.announces_any();
    if is_in_vain { Err(Refusal::Invalid(NOT_WITH_UPSTREAM)) } else { Ok(()) }
}

fn set(state: &mut State, classes: EventClasses) {
    observe::announce_removals(state);
    state.observers.classes = classes;
    observe::refresh(state);
}

impl Transaction<'_> {
    /// Runs a Redis command, whose writes are announced as `event`, and whose misses are announced too.
    pub fn as_command<T>(
        &mut self,
        (event, only_reads): (&'static str, bool),
        run: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let misses = if only_reads { Misses::All } else { Misses::Reads };
        self.counting_misses(misses, |keys| keys.announcing(Naming::As(event), run))
    }

    /// Says which of the lookups of `work` give a `keymiss`.
    pub fn counting_misses<T>(&mut self, misses: Misses, work: impl FnOnce(&mut Self) -> T) -> T {
        if !self.state.observers.classes.announces(EventClasses::MISS) {
            return work(self);
        }
        let outer = std::mem::replace(&mut self.state.observers.misses, misses);
        let result = work(self);
        self.state.observers.misses = outer;
        observe::announce_misses(self.state, self.name);
        result
    }

    /// Says what the writes of `work` are announced as.
    #[inline]
    pub fn announcing<T>(&mut self, naming: Naming, work: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.state.observers.naming, naming);
        let result = work(self);
        self.state.observers.naming = outer;
        result
    }

    /// Publishes one notification. A command calls this only for changes that were [`Naming::Withheld`].
    #[inline]
    pub fn announce(&mut self, key: &[u8], class: EventClasses, event: &'static str) {
        if self.state.observers.any && !self.quiet {
            observe::notify(self.state, self.name, key, class, event);
        }
    }

    /// Makes a change, and tells observers. `emptied` is the type of a collection that goes with its last element.
    #[cold]
    pub(super) fn change_observed(
        &mut self,
        change: KeyChange<'_>,
        emptied: Option<Format>,
    ) -> Result<()> {
        // Observers hear of an upstream's changes when the copies are dropped.
        if self.state.coherence().is_some() {
            return change.apply(self.state);
        }
        let KeyChange { region, key, .. } = change;
        observe::announce_misses(self.state, self.name);
        self.remove_if_expired(region, key);
        let old = self.state.find(region, key, false, self.now).ok();
        let old = old.map(|found| found.map(|entry| entry.deadline));
        let applied = change.apply(self.state);
        observe::announce_removals(self.state);
        applied?;
        observe::invalidate(self.state, self.name, key);
        if self.state.observers.naming != Naming::Withheld {
            let (is_new, old_deadline) = (old == Some(None), old.flatten().flatten());
            let has_new_deadline = match change.change {
                Change::Put(_, expiry) => matches!(expiry, Expiry::After(_) | Expiry::At(_)),
                Change::Edit(edit, _) => edit.deadline.is_some() && edit.deadline != old_deadline,
                Change::Deadline(_) | Change::Remove => false,
            };
            self.announce_change(change, emptied, (is_new, has_new_deadline));
        }
        Ok(())
    }

    /// Stores a value whose deadline has passed. Redis keeps it for a moment, and so announces its whole life.
    #[cold]
    pub(super) fn put_expired(&mut self, key: &[u8], format: Format) -> Result<()> {
        let is_new = matches!(self.head(key), Ok(None));
        // A tier may hold the key, which a plain write does not load.
        if self.state.backing.is_some() || !is_new {
            self.announcing(Naming::Withheld, |keys| keys.remove_seen(key))?;
        } else if self.state.observers.any {
            observe::announce_misses(self.state, self.name);
            observe::invalidate(self.state, self.name, key);
        }
        self.announce_write(key, (format, "set"), is_new);
        self.announce(key, EventClasses::GENERIC, "expire");
        self.announce(key, EventClasses::EXPIRED, "expired");
        Ok(())
    }

    fn announce_change(
        &mut self,
        KeyChange { key, change, .. }: KeyChange<'_>,
        emptied: Option<Format>,
        (is_new, has_new_deadline): (bool, bool),
    ) {
        // A counter is stored with the deadline that it had, and a command's collection keeps its own.
        let may_set_deadline =
            matches!(self.state.observers.naming, Naming::ByChange | Naming::As("set"));
        let generic = match change {
            Change::Put(entry, _) => {
                self.announce_write(key, (entry.format, "set"), is_new);
                (has_new_deadline && may_set_deadline).then_some("expire")
            }
            Change::Edit(edit, _) => {
                let sets_any = edit.elements.iter().any(|(_, value)| value.is_some());
                self.announce_write(key, (edit.format, plain_edit(edit.format, sets_any)), is_new);
                (has_new_deadline && may_set_deadline).then_some("expire")
            }
            Change::Deadline(deadline) => Some(deadline.map_or("persist", |_| "expire")),
            Change::Remove => {
                if let Some(format) = emptied {
                    self.announce_write(key, (format, plain_edit(format, false)), false);
                }
                Some("del")
            }
        };
        if let Some(event) = generic {
            self.announce(key, EventClasses::GENERIC, event);
        }
    }

    fn announce_write(
        &mut self,
        key: &[u8],
        (format, plain): (Format, &'static str),
        is_new: bool,
    ) {
        if is_new {
            self.announce(key, EventClasses::NEW, "new");
        }
        let event = if let Naming::As(event) = self.state.observers.naming { event } else { plain };
        self.announce(key, EventClasses::of_format(format), event);
    }

    /// So that the end of a key's last entry is announced before the change that follows it.
    fn remove_if_expired(&mut self, region: Region, key: &[u8]) {
        let hashed = self.state.store.key(region, key);
        if self.state.store.peek(&hashed, self.now).is_none() {
            self.state.store.remove(&hashed, self.now);
            observe::announce_removals(self.state);
        }
    }
}

/// The command that adds elements to a collection, or that removes some.
fn plain_edit(format: Format, adds: bool) -> &'static str {
    let (adding, removing) = match format {
        Format::List => ("rpush", "lrem"),
        Format::Set => ("sadd", "srem"),
        Format::SortedSet => ("zadd", "zrem"),
        _ => ("hset", "hdel"),
    };
    if adds { adding } else { removing }
}
