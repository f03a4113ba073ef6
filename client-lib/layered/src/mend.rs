//! The task that brings a level back: it waits until the level answers, and makes the owed deletes.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::Result;
use crate::health::Debt;
use crate::level::{Level, Local, MAX_BATCH, Remote};
use crate::stack::{Side, Stack};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The growing pauses between attempts to reach a level.
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub(crate) fn new() -> Self {
        Self(FIRST_PAUSE)
    }

    pub(crate) async fn pause(&mut self) {
        tokio::time::sleep(self.0).await;
        self.0 = (2 * self.0).min(LONGEST_PAUSE);
    }
}

/// If its runtime ends first, it leaves the job for the next call to start again.
struct Mender<L: Local, R: Remote> {
    stack: Weak<Stack<L, R>>,
    side: Side,
    is_done: bool,
}

impl<L: Local, R: Remote> Stack<L, R> {
    /// Starts a mender, if the level needs one and has none.
    pub(crate) fn mend(self: &Arc<Self>, side: Side) {
        if !self.health(side).is_well()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
            && self.health(side).hire_mender()
        {
            let stack = Arc::downgrade(self);
            runtime.spawn(Mender { stack, side, is_done: false }.run());
        }
    }

    pub(crate) async fn check(&self, side: Side) -> Result<()> {
        match (side, &self.remote) {
            (Side::Remote, Some(remote)) => remote.check().await,
            _ => self.local.check().await,
        }
    }

    async fn attempt(self: &Arc<Self>, side: Side) -> Result<()> {
        let health = self.health(side);
        if health.is_down() {
            self.check(side).await?;
            health.set_down(false);
            let (area, cache_level) = (&*self.settings.area, health.name);
            tracing::info!(area, cache_level, "a cache level is back");
        }
        self.pay(side, &health.take_debt()).await
    }

    async fn pay(self: &Arc<Self>, side: Side, debt: &Debt) -> Result<()> {
        let (Side::Remote, Some(remote)) = (side, &self.remote) else {
            return erase(&self.local, &self.prefix, debt).await;
        };
        if self.settings.has_remote() {
            erase(remote, &self.prefix, debt).await?;
        }
        // Other processes may have filled the local level from the old entries meanwhile.
        self.owe(Side::Local, debt.clone());
        self.announce_debt(remote, debt).await
    }
}

impl<L: Local, R: Remote> Mender<L, R> {
    async fn run(mut self) {
        let mut backoff = Backoff::new();
        while let Some(stack) = self.stack.upgrade() {
            let health = stack.health(self.side);
            match stack.attempt(self.side).await {
                Ok(()) if health.settle() => return self.is_done = true,
                Ok(()) => tokio::task::yield_now().await,
                Err(error) => {
                    health.note(&stack.settings.area, &error);
                    drop(stack);
                    backoff.pause().await;
                }
            }
        }
    }
}

impl<L: Local, R: Remote> Drop for Mender<L, R> {
    fn drop(&mut self) {
        if let Some(stack) = self.stack.upgrade().filter(|_| !self.is_done) {
            stack.health(self.side).lose_mender();
        }
    }
}

async fn erase(level: &impl Level, prefix: &str, debt: &Debt) -> Result<()> {
    if debt.is_everything {
        return level.clear(prefix).await;
    }
    let keys: Vec<&str> = debt.keys.iter().map(String::as_str).collect();
    for keys in keys.chunks(MAX_BATCH) {
        level.delete(keys).await?;
    }
    Ok(())
}
