//! Whether a level may be used, and the deletes that it is owed.

use std::collections::HashSet;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use crate::{Error, LevelStats, lock};

/// A level that is owed more deletes than this has its whole area cleared instead.
const MAX_OWED_KEYS: usize = 10_000;

/// The flags change only under the lock, and are read without it.
pub(crate) struct Health {
    pub(crate) name: &'static str,
    is_down: AtomicBool,
    is_owed: AtomicBool,
    errors: AtomicU64,
    has_refused: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    debt: Debt,
    /// What the mender is paying, or has failed to.
    in_hand: Arc<Debt>,
    has_mender: bool,
}

/// What must be deleted from a level before those keys are read there again.
#[derive(Clone, Default)]
pub(crate) struct Debt {
    pub(crate) keys: HashSet<String>,
    pub(crate) is_everything: bool,
}

impl Debt {
    pub(crate) fn of(keys: &[String]) -> Self {
        Self { keys: keys.iter().cloned().collect(), is_everything: false }
    }

    pub(crate) fn everything() -> Self {
        Self { keys: HashSet::new(), is_everything: true }
    }

    fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.is_everything
    }

    fn covers(&self, keys: &[&str]) -> bool {
        self.is_everything || keys.iter().any(|&key| self.keys.contains(key))
    }

    fn add(&mut self, more: Self) {
        self.keys.extend(more.keys);
        if self.is_everything || more.is_everything || self.keys.len() > MAX_OWED_KEYS {
            *self = Self::everything();
        }
    }
}

impl Health {
    pub(crate) fn new(name: &'static str) -> Self {
        Self {
            name,
            is_down: false.into(),
            is_owed: false.into(),
            errors: 0.into(),
            has_refused: false.into(),
            state: Mutex::default(),
        }
    }

    pub(crate) fn is_down(&self) -> bool {
        self.is_down.load(Acquire)
    }

    /// Whether it may hold entries that have been deleted.
    #[inline]
    pub(crate) fn is_owed(&self) -> bool {
        self.is_owed.load(Acquire)
    }

    pub(crate) fn is_owed_any(&self, keys: &[&str]) -> bool {
        self.is_owed() && {
            let state = lock(&self.state);
            state.debt.covers(keys) || state.in_hand.covers(keys)
        }
    }

    pub(crate) fn is_well(&self) -> bool {
        !self.is_down() && !self.is_owed()
    }

    /// Counts and logs an error. Warns once for each outage, and of the first refusal.
    pub(crate) fn note(&self, area: &str, error: &Error) {
        self.errors.fetch_add(1, Relaxed);
        let (cache_level, error_kind) = (self.name, error.kind().name());
        if error.is_outage() && self.set_down(true) {
            tracing::warn!(area, cache_level, error_kind, %error, "a cache level is down");
        } else if !error.is_outage() && !self.has_refused.swap(true, Relaxed) {
            tracing::warn!(area, cache_level, error_kind, %error, "a cache level has refused a call");
        } else {
            tracing::debug!(area, cache_level, error_kind, %error, "a call to a cache level failed");
        }
    }

    /// Whether that is news.
    pub(crate) fn set_down(&self, is_down: bool) -> bool {
        let _state = lock(&self.state);
        self.is_down.swap(is_down, Release) != is_down
    }

    pub(crate) fn owe(&self, debt: Debt) {
        if !debt.is_empty() {
            let mut state = lock(&self.state);
            state.debt.add(debt);
            self.is_owed.store(true, Release);
        }
    }

    /// Whether the caller is to start a mender. There is one at most.
    pub(crate) fn hire_mender(&self) -> bool {
        !std::mem::replace(&mut lock(&self.state).has_mender, true)
    }

    /// For the mender. It stays owed until [`Health::settle`].
    pub(crate) fn take_debt(&self) -> Arc<Debt> {
        let state = &mut *lock(&self.state);
        Arc::make_mut(&mut state.in_hand).add(std::mem::take(&mut state.debt));
        Arc::clone(&state.in_hand)
    }

    /// For the mender, when it has paid all that it took. True if that ends its job.
    pub(crate) fn settle(&self) -> bool {
        let mut state = lock(&self.state);
        state.in_hand = Arc::default();
        self.is_owed.store(!state.debt.is_empty(), Release);
        state.has_mender = !self.is_well();
        !state.has_mender
    }

    /// For a mender that is dropped before its job is done.
    pub(crate) fn lose_mender(&self) {
        lock(&self.state).has_mender = false;
    }

    pub(crate) fn stats(&self, hits: u64) -> LevelStats {
        LevelStats { hits, errors: self.errors.load(Relaxed), is_bypassed: !self.is_well() }
    }
}
