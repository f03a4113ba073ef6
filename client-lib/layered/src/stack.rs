//! The untyped part of a cache: its levels, and what is known of them.

use std::sync::{Arc, OnceLock};

use tokio::sync::Semaphore;
use tokio::task::AbortHandle;

use crate::flights::Flights;
use crate::health::{Debt, Health};
use crate::level::{Local, Remote};
use crate::stats::Counters;
use crate::{Error, ErrorKind, Result, Settings, Stats, random};

pub(crate) struct Stack<L, R> {
    pub(crate) settings: Settings,
    /// The area and its colon.
    pub(crate) prefix: String,
    pub(crate) local: L,
    /// `None` if it neither holds values nor carries broadcasts.
    pub(crate) remote: Option<R>,
    healths: [Health; 2],
    pub(crate) flights: Flights,
    /// One permit for each call that loads, or waits for another process.
    pub(crate) turns: Semaphore,
    pub(crate) counters: Counters,
    /// Tells this instance's broadcasts from those of others.
    pub(crate) id: String,
    pub(crate) listener: OnceLock<AbortHandle>,
    #[cfg(feature = "opentelemetry")]
    pub(crate) load_times: OnceLock<crate::metrics::LoadTimes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Local,
    Remote,
}

impl<L: Local, R: Remote> Stack<L, R> {
    /// A level that does not answer is left out, and mended in the background.
    pub(crate) async fn open(settings: Settings, local: L, remote: Option<R>) -> Arc<Self> {
        let stack = Arc::new(Self {
            prefix: settings.prefix(),
            local,
            remote: remote.filter(|_| settings.has_remote() || settings.broadcast),
            healths: [Health::new("local"), Health::new("remote")],
            flights: Flights::default(),
            turns: Semaphore::new(settings.max_loads),
            counters: Counters::default(),
            id: format!("{:016x}", random()),
            listener: OnceLock::new(),
            #[cfg(feature = "opentelemetry")]
            load_times: OnceLock::new(),
            settings,
        });
        for side in [Side::Local, Side::Remote] {
            if stack.has(side)
                && let Err(error) = stack.check(side).await
            {
                stack.note(side, &Error::outage(error));
            }
        }
        stack.listen().await;
        stack
    }

    pub(crate) fn has(&self, side: Side) -> bool {
        match side {
            Side::Local => self.settings.has_local(),
            Side::Remote => self.remote.is_some(),
        }
    }

    #[inline]
    pub(crate) fn health(&self, side: Side) -> &Health {
        &self.healths[side as usize]
    }

    /// Whether all the local level's entries can be believed, even if it is down.
    #[inline]
    pub(crate) fn may_peek(&self) -> bool {
        self.settings.has_local() && !self.health(Side::Local).is_owed()
    }

    /// Makes a call for a read, which has an answer for each key. It fails at once if the level is
    /// down, or is owed the deletion of one of them.
    pub(crate) async fn ask<T>(
        self: &Arc<Self>,
        side: Side,
        keys: &[&str],
        call: impl Future<Output = Result<Vec<T>>>,
    ) -> Result<Vec<T>> {
        // The last mender may have ended with its runtime.
        self.mend(side);
        if self.health(side).is_down() || self.health(side).is_owed_any(keys) {
            return Err(self.left_out(side));
        }
        let answers = call.await.and_then(|answers| match answers.len() == keys.len() {
            true => Ok(answers),
            false => Err(Error::new(ErrorKind::Backend, "a level did not answer for each key")),
        });
        answers.inspect_err(|error| self.note(side, error))
    }

    /// Makes a call for a change. It fails at once if the level is down.
    pub(crate) async fn tell(
        self: &Arc<Self>,
        side: Side,
        call: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        self.mend(side);
        if self.health(side).is_down() {
            return Err(self.left_out(side));
        }
        call.await.inspect_err(|error| self.note(side, error))
    }

    pub(crate) fn note(self: &Arc<Self>, side: Side, error: &Error) {
        self.health(side).note(&self.settings.area, error);
        self.mend(side);
    }

    pub(crate) fn owe(self: &Arc<Self>, side: Side, debt: Debt) {
        if self.has(side) {
            self.health(side).owe(debt);
            self.mend(side);
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counters.snapshot(self.health(Side::Local), self.health(Side::Remote))
    }

    fn left_out(&self, side: Side) -> Error {
        Error::outage(format_args!(
            "the {} level is left out until it is back",
            self.health(side).name
        ))
    }
}

impl<L, R> Drop for Stack<L, R> {
    fn drop(&mut self) {
        self.listener.get().into_iter().for_each(AbortHandle::abort);
    }
}
