//! Stores one batch of an import, as one request.

use std::time::Duration;

use localcached_records::Kind;

use super::kinds::format_of;
use super::parse::{BatchEntry, ImportBatch};
use super::summary::BadRecord;
use crate::cache::{
    Action, Answer, Expiry, KeyUse, Op, Outcome, Pending, Refusal, Result, Transaction, Version,
};
use crate::command::ops;

const COLLECTION_IS_GONE: Refusal =
    Refusal::Invalid("the collection was evicted or changed before all its elements were in");

#[derive(Clone, Copy)]
pub(super) struct Storer {
    pub(super) ttl: Option<Duration>,
    pub(super) is_dry_run: bool,
    pub(super) is_quiet: bool,
    pub(super) max_value_bytes: usize,
    /// Whatever is newer was written during the import.
    pub(super) since: Version,
    /// Whether the last record was taken, so that further elements of it are wanted.
    pub(super) took_last: bool,
}

/// What became of a batch. It counts only once its receipt and its answers have come.
#[derive(Default)]
pub(super) struct StoredBatch {
    pub(super) bytes: usize,
    pub(super) stored: u64,
    pub(super) expired: u64,
    pub(super) replaced: u64,
    pub(super) duplicate_lines: Vec<u64>,
    /// Collections that were counted as stored, and then rejected at a later line.
    pub(super) withdrawn: u64,
    pub(super) bad: Vec<BadRecord>,
    pub(super) receipt: Option<Pending<()>>,
    /// Writes that are yet to be answered, by their lines and whether each begins a record.
    pub(super) answers: Vec<(u64, bool, Pending<Outcome>)>,
    /// The line at which the cache stopped taking records, and why.
    pub(super) refused: Option<(u64, Refusal)>,
}

impl Storer {
    pub(super) fn key_uses<'b>(&self, region: &'b str, batch: &'b ImportBatch) -> Vec<KeyUse<'b>> {
        let key_use = |entry: &'b BatchEntry| {
            let action = action(batch, entry, Expiry::Keep);
            ops::key_use(region, &Op { quiet: self.is_quiet, ..Op::new(batch.key(entry), action) })
        };
        batch.entries.iter().filter(|_| !self.is_dry_run).map(key_use).collect()
    }

    /// Gives itself back as it is afterwards, since a request may run twice.
    pub(super) fn store(
        mut self,
        keys: &mut Transaction<'_>,
        batch: &ImportBatch,
    ) -> (Self, StoredBatch) {
        let mut result = StoredBatch { bytes: batch.size(), ..StoredBatch::default() };
        let stored = keys.for_each(
            batch.entries.iter(),
            |entry| batch.key(entry),
            |keys, entry| {
                let taken = self.put(keys, batch, entry, &mut result);
                self.count(entry, taken, &mut result)
            },
        );
        (self, StoredBatch { refused: stored.err(), ..result })
    }

    /// False for what is passed over.
    #[inline]
    fn put(
        &self,
        keys: &mut Transaction<'_>,
        batch: &ImportBatch,
        entry: &BatchEntry,
        result: &mut StoredBatch,
    ) -> Result<bool> {
        let (key, begins, format) = (batch.key(entry), !entry.continues, format_of(entry.kind));
        let old = keys.local_head(key);
        let is_ours = old
            .is_none_or(|old| old.is_some_and(|it| it.format == format && it.version > self.since));
        let mut submit = |keys: &mut Transaction<'_>, action, begins| {
            match ops::submit(keys, &Op { quiet: self.is_quiet, ..Op::new(key, action) }) {
                Answer::Ready(reply) => return reply.map(drop),
                Answer::Pending(pending) => result.answers.push((entry.line, begins, pending)),
            }
            Ok(())
        };
        let stored = match self.admit(keys, batch, entry) {
            Ok(None) => return Ok(false),
            Err(refusal) => Err(refusal),
            _ if self.is_dry_run => Ok(()),
            _ if !begins && !is_ours => Err(COLLECTION_IS_GONE),
            Ok(Some(expiry)) => submit(keys, action(batch, entry, expiry), begins),
        };
        if stored.is_err() && !begins && is_ours && !self.is_dry_run {
            // A part of a collection would pass for all of it.
            submit(keys, Action::Remove, false)?;
        }
        stored?;
        match old.flatten().filter(|_| begins) {
            Some(old) if old.version > self.since => result.duplicate_lines.push(entry.line),
            old => result.replaced += u64::from(old.is_some()),
        }
        Ok(true)
    }

    /// The entry's deadline, if it can be stored. `None` if it is to be passed over.
    #[inline]
    fn admit(
        &self,
        keys: &mut Transaction<'_>,
        batch: &ImportBatch,
        entry: &BatchEntry,
    ) -> Result<Option<Expiry>> {
        if entry.continues && !self.took_last {
            return Ok(None);
        }
        let (key, value) = (batch.key(entry), batch.value(entry));
        let expiry = match (entry.expires_at_ms, self.ttl) {
            (Some(ms), _) if ms <= keys.now().unix_ms() => return Ok(None),
            (Some(ms), _) => Expiry::At(keys.now().at_unix_ms(ms)),
            (None, Some(ttl)) => Expiry::After(ttl),
            (None, None) if entry.kind == Kind::Document => Expiry::Default,
            (None, None) => Expiry::Never,
        };
        // An export may hold keys of any form, since some fronts have no rule.
        if entry.kind == Kind::Document {
            keys.check_key_rule(key)?;
        }
        let longest =
            entry.elements.iter().map(|(_, value)| value.len()).fold(value.len(), usize::max);
        if longest > self.max_value_bytes {
            return Err(Refusal::LongValue);
        }
        keys.check_size(key, value.len()).map(|()| Some(expiry))
    }

    /// An error ends the import, since the next record would fare no better.
    #[inline]
    fn count(
        &mut self,
        entry: &BatchEntry,
        taken: Result<bool>,
        result: &mut StoredBatch,
    ) -> Result<(), (u64, Refusal)> {
        let begins = !entry.continues;
        self.took_last = matches!(taken, Ok(true));
        let reason = match taken {
            Ok(is_taken) => {
                *if is_taken { &mut result.stored } else { &mut result.expired } +=
                    u64::from(begins);
                return Ok(());
            }
            Err(Refusal::KeyRule(form)) => {
                format!(
                    "a key of the default region must have the form {form}; see --key-prefix and --region"
                )
            }
            Err(
                refusal @ (Refusal::LongKey
                | Refusal::LongValue
                | Refusal::Store(_)
                | Refusal::Invalid(_)),
            ) => refusal.to_string(),
            Err(refusal) => return Err((entry.line, refusal)),
        };
        result.withdrawn += u64::from(!begins);
        result.bad.push(BadRecord { line: entry.line, reason });
        Ok(())
    }
}

#[inline]
fn action<'b>(batch: &'b ImportBatch, entry: &'b BatchEntry, expiry: Expiry) -> Action<'b> {
    match format_of(entry.kind) {
        format if format.is_collection() => {
            Action::Extend { format, elements: &entry.elements, replaces: !entry.continues, expiry }
        }
        format => Action::put(batch.value(entry), format, expiry),
    }
}
