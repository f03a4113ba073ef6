//! Loads from the tier. Each key is loaded once however many ask, and what comes is kept for them
//! until they have run, since the arena may not keep it. A commit of the key voids the load.

use std::task::Waker;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::cache::Refusal;
use crate::tier::{Batch, Name, NameRef, Record, TierError};

/// The most that loads may hold together. One value may go over it.
const MAX_HELD_BYTES: usize = 256 << 20;
/// What a load takes besides its key and value.
const LOAD_OVERHEAD_BYTES: usize = 512;
const TOO_MUCH_HELD: Refusal =
    Refusal::Limit("too much is being loaded at once; ask for fewer keys, or try again later");

/// The right to store what is being loaded for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Token(u64);

#[derive(Debug, Default)]
pub(super) struct Fills {
    by_name: IndexMap<Name, Fill, RandomState>,
    issued: u64,
    bytes: usize,
}

#[derive(Debug, Default)]
struct Fill {
    holders: usize,
    progress: Progress,
}

#[derive(Debug, Default)]
enum Progress {
    #[default]
    Void,
    Loading(Token, Vec<Waker>),
    Loaded(Record),
    Failed(Refusal),
}

impl Fills {
    pub(super) fn loaded(&self, name: NameRef<'_>) -> Option<&Record> {
        match &self.by_name.get(&name)?.progress {
            Progress::Loaded(record) => Some(record),
            _ => None,
        }
    }

    /// Keeps the key's load until [`Fills::release`]. With a token, the caller must start that load.
    pub(super) fn hold(&mut self, name: NameRef<'_>) -> Result<Option<Token>, Refusal> {
        let token = self.begin(name)?;
        self.by_name[&name].holders += 1;
        Ok(token)
    }

    /// A token, unless the key is being loaded already.
    pub(super) fn begin(&mut self, name: NameRef<'_>) -> Result<Option<Token>, Refusal> {
        if !self.by_name.contains_key(&name) {
            if self.bytes >= MAX_HELD_BYTES {
                return Err(TOO_MUCH_HELD);
            }
            self.bytes += LOAD_OVERHEAD_BYTES + name.key.len();
            self.by_name.insert(name.to_owned(), Fill::default());
        }
        let progress = &mut self.by_name[&name].progress;
        if matches!(progress, Progress::Loading(..) | Progress::Loaded(_)) {
            return Ok(None);
        }
        self.issued += 1;
        *progress = Progress::Loading(Token(self.issued), Vec::new());
        Ok(Some(Token(self.issued)))
    }

    /// Whether a held key's load is over. If not, `waker` is woken when it is.
    pub(super) fn has_ended(&mut self, name: &Name, waker: &Waker) -> Result<bool, Refusal> {
        match &mut self.by_name[name].progress {
            Progress::Loading(_, wakers) => {
                if !wakers.iter().any(|known| known.will_wake(waker)) {
                    wakers.push(waker.clone());
                }
                Ok(false)
            }
            Progress::Failed(refusal) => Err(refusal.clone()),
            Progress::Void | Progress::Loaded(_) => Ok(true),
        }
    }

    pub(super) fn is_valid(&self, name: &Name, token: Token) -> bool {
        let progress = self.by_name.get(name).map(|fill| &fill.progress);
        matches!(progress, Some(Progress::Loading(current, _)) if *current == token)
    }

    /// Ends a load whose token is valid.
    pub(super) fn finish(&mut self, name: &Name, loaded: Result<Record, TierError>) {
        let progress = match loaded {
            Ok(_) if self.bytes >= MAX_HELD_BYTES => Progress::Failed(TOO_MUCH_HELD),
            Ok(record) => Progress::Loaded(record),
            Err(error) => Progress::Failed(error.into()),
        };
        self.set(name, progress);
    }

    pub(super) fn release(&mut self, name: &Name) {
        let fill = &mut self.by_name[name];
        fill.holders -= 1;
        if fill.holders == 0 && !matches!(fill.progress, Progress::Loading(..)) {
            self.set(name, Progress::Void);
        }
    }

    /// What was loaded for the batch's keys may be from before it.
    pub(super) fn void(&mut self, batch: &Batch) {
        let changed = self.by_name.keys().filter(|name| batch.entries.contains_key(*name));
        for name in changed.cloned().collect::<Vec<_>>() {
            self.set(&name, Progress::Void);
        }
    }

    /// A fill that nobody holds is forgotten.
    fn set(&mut self, name: &Name, progress: Progress) {
        let fill = &mut self.by_name[name];
        match std::mem::take(&mut fill.progress) {
            Progress::Loading(_, wakers) => wakers.into_iter().for_each(Waker::wake),
            Progress::Loaded(record) => self.bytes -= record.bytes(),
            Progress::Void | Progress::Failed(_) => {}
        }
        if fill.holders == 0 {
            self.bytes -= LOAD_OVERHEAD_BYTES + name.key.len();
            self.by_name.swap_remove(name);
            return;
        }
        if let Progress::Loaded(record) = &progress {
            self.bytes += record.bytes();
        }
        fill.progress = progress;
    }
}
