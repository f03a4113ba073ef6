//! Sets and deletes. Once one has begun, the old entries go, whatever fails or is cancelled.

use std::sync::Arc;
use std::time::Duration;

use crate::health::Debt;
use crate::layout::Stored;
use crate::level::{Item, Level, Local, MAX_BATCH, Remote};
use crate::stack::{Side, Stack};
use crate::stats::Count;
use crate::trace::Trace;
use crate::{Error, Result};

/// A change to some keys. If it is dropped unfinished, the levels are owed their deletion.
pub struct Change<L: Local, R: Remote> {
    stack: Arc<Stack<L, R>>,
    op: &'static str,
    keys: Vec<String>,
    /// One for each key, or `None` for a delete.
    values: Option<Vec<Stored>>,
    /// The first thing that has gone wrong.
    error: Option<Error>,
    is_pending: bool,
}

impl<L: Local, R: Remote> Change<L, R> {
    /// A delete, unless it is given values. A key that cannot be named does not hold up the others.
    pub(crate) fn new(
        stack: &Arc<Stack<L, R>>,
        op: &'static str,
        names: impl IntoIterator<Item = Result<String>>,
    ) -> Self {
        let mut error = None;
        let keys = names.into_iter().filter_map(|name| name.map_err(|it| error = Some(it)).ok());
        let keys = keys.collect();
        Self { stack: Arc::clone(stack), op, keys, values: None, error, is_pending: true }
    }

    /// If a key or a value is no good it stays a delete, since the source has changed all the same.
    pub(crate) fn storing(mut self, op: &'static str, values: Result<Vec<Stored>>) -> Self {
        self.op = op;
        match values {
            Ok(values) if self.error.is_none() => self.values = Some(values),
            values => self.error = self.error.take().or(values.err()),
        }
        self
    }

    pub(crate) fn into_delete(mut self) -> Self {
        if self.values.take().is_some() {
            self.op = "del";
        }
        self
    }

    /// Carries it out in every level that can be reached.
    pub(crate) async fn apply(self) -> Result<()> {
        let trace = Trace::start(&self.stack.settings.area, self.op);
        let outcome = trace.run(self.apply_untraced()).await;
        trace.end(outcome.as_ref().map(|()| "done").map_err(Error::kind));
        outcome
    }

    async fn apply_untraced(mut self) -> Result<()> {
        let count = if self.values.is_some() { Count::Sets } else { Count::Deletes };
        self.stack.counters.add(count, self.keys.len());
        self.stack.flights.void(&self.keys);
        for start in (0..self.keys.len()).step_by(MAX_BATCH) {
            let places = start..self.keys.len().min(start + MAX_BATCH);
            let values = self.values.as_ref().map(|values| &values[places.clone()]);
            let outcome = self.stack.change(&self.keys[places], values).await;
            self.error = self.error.take().or(outcome.err());
        }
        self.is_pending = false;
        self.error.take().map_or(Ok(()), Err)
    }
}

impl<L: Local, R: Remote> Drop for Change<L, R> {
    fn drop(&mut self) {
        if self.is_pending {
            self.stack.flights.void(&self.keys);
            self.stack.owe(Side::Remote, Debt::of(&self.keys));
            self.stack.owe(Side::Local, Debt::of(&self.keys));
        }
    }
}

impl<L: Local, R: Remote> std::fmt::Debug for Change<L, R> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Change").field(&self.op).finish()
    }
}

impl<L: Local, R: Remote> Stack<L, R> {
    /// The remote level goes first, or a reader could fill the local one from its old entry. The
    /// broadcast goes last, or two instances could each hear the other and then keep their own value.
    async fn change(self: &Arc<Self>, keys: &[String], values: Option<&[Stored]>) -> Result<()> {
        let (settings, mut outcome) = (&self.settings, Ok(()));
        if let Some(remote) = self.remote.as_ref().filter(|_| settings.has_remote()) {
            outcome = self.put(Side::Remote, remote, keys, values, settings.remote_ttl).await;
        }
        if settings.has_local() {
            // Two sets could reach the levels in different orders, so only one level takes the value.
            let values = values.filter(|_| !settings.has_remote());
            let local = self.put(Side::Local, &self.local, keys, values, settings.local_ttl).await;
            outcome = outcome.and(local);
        }
        if let Some(remote) = self.remote.as_ref().filter(|_| settings.broadcast) {
            let told = self.tell(Side::Remote, self.announce(remote, keys)).await;
            outcome = outcome.and(told.inspect_err(|_| self.owe(Side::Remote, Debt::of(keys))));
        }
        outcome
    }

    /// Stores the values or, failing that, deletes the keys or, failing that, owes their deletion.
    pub(crate) async fn put(
        self: &Arc<Self>,
        side: Side,
        level: &impl Level,
        keys: &[String],
        values: Option<&[Stored]>,
        ttl: Duration,
    ) -> Result<()> {
        let mut written = Ok(());
        if let Some(values) = values {
            let items: Vec<_> =
                keys.iter().zip(values).map(|(k, v)| self.item(k, v, ttl)).collect();
            written = self.tell(side, level.write(&items)).await;
            if written.is_ok() {
                return written;
            }
        }
        let names: Vec<&str> = keys.iter().map(String::as_str).collect();
        let deleted = self.tell(side, level.delete(&names)).await;
        written.and(deleted.inspect_err(|_| self.owe(side, Debt::of(keys))))
    }

    pub(crate) fn item<'a>(&self, key: &'a str, value: &'a Stored, ttl: Duration) -> Item<'a> {
        let ttl = self.settings.lifetime(ttl, value.is_none());
        Item { key, bytes: &value.bytes, format: value.format, ttl }
    }
}
