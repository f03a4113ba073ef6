//! The worker that reads, and the checks on what it reads.
//!
//! The ledger brackets each read: the key must be as some write left it, from the last one that
//! was acknowledged before the read to the last one that was started by its end.
//!
//! A miss is false if no delete is in that bracket and the value was written in the calm spell that
//! still lasts. At other times an eviction or a restart may explain it, but those are for good: it
//! is false if the same value can be read afterwards.

use localcached_client::{Client, ErrorKind, Result, Value};

use crate::ledger::{Check, Ledger, Word};
use crate::pause_after;
use crate::plan::{Random, Write};

/// Fewer than a thread's pins, so that reads still borrow.
const GUARDS: usize = 24;

struct Reader<'a> {
    cache: &'a Client,
    ledger: &'a Ledger,
    random: Random,
    buffer: Vec<u8>,
    held: [Option<(Write, Value)>; GUARDS],
}

pub fn run(cache: &Client, ledger: &Ledger, heartbeat: &Word, random: Random) {
    let mut reader = Reader { cache, ledger, random, buffer: Vec::new(), held: Default::default() };
    loop {
        let (calm, frozen) = (ledger.calm.current(), ledger.frozen.current());
        let outcome = reader.check_one_key();
        let was_frozen = ledger.frozen.has_lasted_since(frozen);
        ledger.count(Check::Frozen, was_frozen);
        let Err(error) = outcome else {
            heartbeat.add(1);
            continue;
        };
        assert!(!was_frozen, "hang: a read waited for the stopped daemon: {error}");
        let is_explained =
            error.kind() == ErrorKind::Timeout || !ledger.calm.has_lasted_since(calm);
        assert!(is_explained, "a read failed for nothing: {error}");
        pause_after(&error);
    }
}

impl Reader<'_> {
    fn check_one_key(&mut self) -> Result<()> {
        let (ledger, key) = (self.ledger, self.random.key());
        let progress = &ledger.keys[key];
        // In the opposite order to the writer's, so `oldest` is from this spell or later.
        let written_in = Some(progress.calm.get());
        let oldest = Write { key, number: progress.acknowledged.get() };
        let found = self.read(oldest)?;
        let newest = progress.started.get();

        // A change of name counts as a delete, which also ends this search.
        let may_be_deleted =
            (oldest.number..=newest).any(|number| Write { key, number }.is_delete());
        let must_hit = !may_be_deleted && ledger.calm.has_lasted_since(written_in);
        ledger.count(Check::Present, must_hit);
        ledger.count(Check::Deleted, oldest.is_delete() && oldest.number as u32 > 1);
        match found {
            Some(found) => {
                ledger.count(Check::Fresh, oldest.number as u32 > 1);
                let last = if oldest.is_delete() { "delete" } else { "write" };
                assert!(
                    found.number >= oldest.number,
                    "stale value: read {found:?} after the {last} {oldest:?} was acknowledged"
                );
                assert!(found.number <= newest, "read {found:?}, which was never written");
            }
            None if may_be_deleted => {}
            None => {
                assert!(!must_hit, "false miss: nothing can have removed {oldest:?}");
                let again = self.read(oldest)?;
                assert!(again != Some(oldest), "false miss: {oldest:?} was there afterwards");
                ledger.count(Check::StaysMissing, true);
            }
        }
        Ok(())
    }

    /// Reads the key in one of the ways there are, and tells which write's value it has.
    fn read(&mut self, wanted: Write) -> Result<Option<Write>> {
        let name = wanted.name();
        let value = match self.random.below(5) {
            0 | 1 => {
                let found = self.cache.get_into(&name, &mut self.buffer)?;
                return Ok(found.map(|_| self.identify(&self.buffer, wanted)));
            }
            2 => self.cache.get_many(&[&name])?.remove(0),
            _ => self.cache.get(&name)?,
        };
        Ok(value.map(|value| {
            let found = self.identify(&value, wanted);
            self.hold(found, value);
            found
        }))
    }

    fn identify(&self, value: &[u8], wanted: Write) -> Write {
        self.ledger.count(Check::Whole, true);
        let found = Write::of(value)
            .filter(|found| (found.key, found.number >> 32) == (wanted.key, wanted.number >> 32));
        found.unwrap_or_else(|| {
            let (len, start) = (value.len(), &value[..value.len().min(32)]);
            panic!("torn value: {len} bytes, from {start:02x?}, are no value of {}", wanted.name())
        })
    }

    /// Each place is taken half as often as the one before, so guards last from one read to millions.
    fn hold(&mut self, write: Write, value: Value) {
        let place = (self.random.next().trailing_zeros() as usize).min(GUARDS - 1);
        let Some((write, value)) = self.held[place].replace((write, value)) else { return };
        let is_dead = self.ledger.keys[write.key].acknowledged.get() > write.number;
        assert!(*value == write.value(), "changed guard: the bytes of {write:?} did not last");
        self.ledger.count(Check::Guard, value.is_borrowed());
        self.ledger.count(Check::DeadGuard, value.is_borrowed() && is_dead);
    }
}
