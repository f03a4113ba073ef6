//! Loads from the tier. Each key is loaded once however many ask, and what comes is kept for them
//! until they have run, since the arena may not keep it.

use std::task::Waker;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::waiters::Waiters;
use crate::cache::Refusal;
use crate::tier::{Batch, Name, NameRef, Record, TierError};

/// The most that loads may hold together. One value may go over it.
const MAX_HELD_BYTES: usize = 256 << 20;
/// What a load takes besides its key and value.
const LOAD_OVERHEAD_BYTES: usize = 512;
const TOO_MUCH_HELD: Refusal =
    Refusal::Limit("too much is being loaded at once; ask for fewer keys, or try again later");

/// Names one load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Token(u64);

#[derive(Debug, Default)]
pub(super) struct Fills {
    all: HashMap<Token, Fill>,
    /// The loads that later requests may join, and whose records may be stored.
    current: IndexMap<Name, Token, RandomState>,
    /// The running request's loads that are no longer current.
    lent: IndexMap<Name, Token, RandomState>,
    issued: u64,
    bytes: usize,
}

#[derive(Debug)]
struct Fill {
    name: Name,
    /// The requests that wait for it, and the load itself while it runs.
    holders: usize,
    progress: Progress,
}

#[derive(Debug)]
enum Progress {
    Loading(Waiters),
    Loaded(Record),
    Failed(Refusal),
    Void,
}

impl Fills {
    pub(super) fn loaded(&self, name: NameRef<'_>) -> Option<&Record> {
        let tokens = self.lent.get(&name).into_iter().chain(self.current.get(&name));
        tokens.into_iter().find_map(|token| match &self.all.get(token)?.progress {
            Progress::Loaded(record) => Some(record),
            _ => None,
        })
    }

    /// The key's current load, and whether it is new, so that the caller must start it.
    pub(super) fn join(&mut self, name: NameRef<'_>) -> Result<(Token, bool), Refusal> {
        if let Some(&token) = self.current.get(&name) {
            return Ok((token, false));
        }
        if self.bytes >= MAX_HELD_BYTES {
            return Err(TOO_MUCH_HELD);
        }
        (self.issued, self.bytes) =
            (self.issued + 1, self.bytes + LOAD_OVERHEAD_BYTES + name.key.len());
        let (token, progress) = (Token(self.issued), Progress::Loading(Waiters::default()));
        self.all.insert(token, Fill { name: name.to_owned(), holders: 1, progress });
        self.current.insert(name.to_owned(), token);
        Ok((token, true))
    }

    /// Keeps a load until [`Fills::release`].
    pub(super) fn hold(&mut self, token: Token) {
        self.fill(token).holders += 1;
    }

    /// Whether a held load is over. If not, `waker` is woken when it is.
    pub(super) fn has_ended(&mut self, token: Token, waker: &Waker) -> Result<bool, Refusal> {
        match &mut self.fill(token).progress {
            Progress::Loading(waiters) => {
                waiters.add(waker);
                Ok(false)
            }
            Progress::Failed(refusal) => Err(refusal.clone()),
            Progress::Void | Progress::Loaded(_) => Ok(true),
        }
    }

    /// Makes these loads answer for their keys until the next call, even if they are not current.
    pub(super) fn lend(&mut self, tokens: &[Token]) {
        self.lent.clear();
        for (&token, fill) in tokens.iter().map(|token| (token, &self.all[token])) {
            if self.current.get(&fill.name) != Some(&token) {
                self.lent.insert(fill.name.clone(), token);
            }
        }
    }

    pub(super) fn is_current(&self, name: &Name, token: Token) -> bool {
        self.current.get(name) == Some(&token)
    }

    /// Ends a load. A failed one is not joined.
    pub(super) fn finish(&mut self, token: Token, loaded: Result<Record, TierError>) {
        if matches!(self.fill(token).progress, Progress::Loading(_)) {
            let progress = match loaded {
                Ok(_) if self.bytes >= MAX_HELD_BYTES => Progress::Failed(TOO_MUCH_HELD),
                Ok(record) => Progress::Loaded(record),
                Err(error) => Progress::Failed(error.into()),
            };
            self.set(token, progress);
        }
        self.release(token);
    }

    pub(super) fn release(&mut self, token: Token) {
        self.fill(token).holders -= 1;
        if self.fill(token).holders == 0 {
            self.set(token, Progress::Void);
            let key_bytes = self.all.remove(&token).map_or(0, |fill| fill.name.key.len());
            self.bytes -= LOAD_OVERHEAD_BYTES + key_bytes;
        }
    }

    /// What was loaded for the batch's keys may be from before it, and no write may build on that.
    pub(super) fn void(&mut self, batch: &Batch) {
        let changed = self.current.iter().filter(|(name, _)| batch.entries.contains_key(*name));
        for token in changed.map(|(_, &token)| token).collect::<Vec<_>>() {
            self.set(token, Progress::Void);
        }
    }

    /// The key has changed upstream. Reads that began before may still have what their load brings,
    /// which was true while they ran. Otherwise a busy key could never be read.
    pub(super) fn detach(&mut self, name: NameRef<'_>) {
        self.current.swap_remove(&name);
    }

    fn set(&mut self, token: Token, progress: Progress) {
        let fill = self.all.get_mut(&token).expect("a load is listed while it is held");
        match &progress {
            Progress::Loaded(record) => self.bytes += record.bytes(),
            _ if self.current.get(&fill.name) == Some(&token) => {
                _ = self.current.swap_remove(&fill.name)
            }
            _ => {}
        }
        match std::mem::replace(&mut fill.progress, progress) {
            Progress::Loading(mut waiters) => waiters.wake(),
            Progress::Loaded(record) => self.bytes -= record.bytes(),
            Progress::Void | Progress::Failed(_) => {}
        }
    }

    fn fill(&mut self, token: Token) -> &mut Fill {
        self.all.get_mut(&token).expect("a load is listed while it is held")
    }
}
