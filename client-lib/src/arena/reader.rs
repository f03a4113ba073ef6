//! The path of a hit: from a client to this thread's lane, with no lock and no shared write.
//!
//! Each thread keeps its own reference to the arena that it read last, so the addresses stay mapped
//! while it reads. An idle thread's reference holds no memory, since a retired arena is blanked.

use std::cell::UnsafeCell;
use std::sync::Arc;

use localcached_shm_layout::directory::NamedRegion;
use localcached_shm_layout::key::{Hasher, Key};
use localcached_shm_layout::lookup::{Arena, Lookup};
use localcached_shm_layout::read::Lent;
use localcached_shm_layout::read_fields::HashLookup;
use localcached_shm_layout::reader_page::{LANES, Lane, ReaderPage};
use localcached_shm_layout::{Facts, Region};

use super::{Attachment, Held, thread_lane};
use crate::{Value, process};

/// For each lane, the attachment that its thread used last.
#[derive(Debug)]
pub(super) struct Slots([UnsafeCell<Option<Arc<Attachment>>>; LANES]);

// SAFETY: a slot is touched only by the thread that holds its lane, and lanes change hands under
// the process lock.
unsafe impl Sync for Slots {}

/// A slot is never left half-changed.
impl std::panic::RefUnwindSafe for Slots {}

impl Slots {
    pub(super) fn new() -> Self {
        Self([const { UnsafeCell::new(None) }; LANES])
    }

    /// `None` if this thread has not read through these slots yet.
    #[inline(always)]
    pub(super) fn with_view<T>(&self, read: impl FnOnce(View<'_>) -> T) -> Option<T> {
        let lane = thread_lane::current();
        // SAFETY: the slot is this thread's, and only `switch_and_read` changes it. No `read` calls
        // that, or runs any code of the caller's.
        let attachment = unsafe { &*self.0.get(lane)?.get() }.as_ref()?;
        let arena = Arena::new(attachment.arena.words())?;
        // SAFETY: the lane is this thread's, it was opened when the slot was filled, and the page
        // came with the arena.
        let lane = unsafe { ReaderPage::new(attachment.page.words())?.lane(lane) };
        Some(read(View { arena, hasher: &attachment.hasher, lane: Some(lane) }))
    }

    pub(super) fn switch_and_read<T>(
        &self,
        attachment: Arc<Attachment>,
        read: impl FnOnce(View<'_>) -> Lookup<T>,
    ) -> Lookup<T> {
        let is_prepared = thread_lane::prepare();
        let mut process = process::lock();
        let lane = is_prepared.then(|| thread_lane::claim(&mut process)).flatten();
        let (Some(lane), Some(page)) = (lane, ReaderPage::new(attachment.page.words())) else {
            drop(process);
            let view = Arena::new(attachment.arena.words()).map(|arena| View {
                arena,
                hasher: &attachment.hasher,
                lane: None,
            });
            return view.map_or(Lookup::AskDaemon, read);
        };
        page.open_lane(lane);
        // SAFETY: the slot is this thread's, which is not inside `with_view`.
        let previous = unsafe { (*self.0[lane].get()).replace(attachment) };
        drop((process, previous));
        self.with_view(read).unwrap_or(Lookup::AskDaemon)
    }
}

/// An arena as one thread reads it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View<'a> {
    pub(crate) arena: Arena<'a>,
    hasher: &'a Hasher,
    lane: Option<Lane<'a>>,
}

impl View<'_> {
    #[inline(always)]
    pub(crate) fn key<'k>(&self, region: Region, bytes: &'k [u8]) -> Key<'k> {
        self.hasher.key(region, bytes)
    }

    /// Runs a read in a named region, or else in `default`. It may be run more than once, and what
    /// it gave counts only if it is returned.
    #[inline(always)]
    pub(crate) fn in_region<T>(
        &self,
        region: Option<&NamedRegion>,
        mut read: impl FnMut(Region) -> Lookup<T>,
    ) -> Lookup<T> {
        match region {
            None => read(Region::DEFAULT),
            Some(region) => region.read(self.arena, self.hasher, self.lane, read),
        }
    }

    /// The key's value, borrowed if possible.
    #[inline(always)]
    pub(crate) fn get(&self, key: &Key<'_>) -> Lookup<Value> {
        let Some(lent) = self.lane.and_then(|lane| self.arena.lend(key, lane)) else {
            return self.get_copy(key);
        };
        lent.map(Self::value)
    }

    /// The key's value in the common case. See `Arena::find_quickly`.
    #[inline(always)]
    pub(crate) fn get_quickly(&self, key: &Key<'_>) -> Option<Value> {
        self.arena.lend_quickly(key, self.lane?).map(Self::value)
    }

    #[inline(always)]
    pub(crate) fn get_into_quickly(&self, key: &Key<'_>, buffer: &mut Vec<u8>) -> Option<Facts> {
        self.arena.copy_quickly(key, self.lane?, buffer)
    }

    #[cfg(feature = "bindings")]
    #[inline(always)]
    pub(crate) fn copy_quickly_to(
        &self,
        key: &Key<'_>,
        target: &mut [std::mem::MaybeUninit<u8>],
    ) -> Option<(usize, Facts)> {
        self.arena.copy_quickly_to(key, self.lane?, target)
    }

    #[inline(always)]
    fn value((lent, facts): (Lent<'_>, Facts)) -> Value {
        // SAFETY: the pin itself keeps both mappings in place. The process holds the attachment
        // until `blank_unless_pinned` finds no pins, and a forked child never unmaps it.
        Value::new(unsafe { Held::lent(lent) }, facts)
    }

    #[inline(always)]
    pub(crate) fn get_into(&self, key: &Key<'_>, buffer: &mut Vec<u8>) -> Lookup<Facts> {
        self.arena.copy(key, self.lane, buffer)
    }

    pub(crate) fn facts(&self, key: &Key<'_>) -> Lookup<Facts> {
        self.arena.facts(key, self.lane)
    }

    /// A field's value, borrowed if possible.
    #[inline(always)]
    pub(crate) fn get_field(&self, key: &Key<'_>, field: &[u8]) -> HashLookup<Held> {
        let lent = self.lane.and_then(|lane| self.arena.lend_field(self.hasher, key, field, lane));
        let Some(lent) = lent else { return self.get_field_copy(key, field) };
        // SAFETY: as in `View::value`.
        lent.map(|lent| lent.map(|(lent, facts)| (unsafe { Held::lent_field(lent) }, facts)))
    }

    pub(crate) fn get_fields(
        &self,
        key: &Key<'_>,
        fields: &[&[u8]],
    ) -> HashLookup<Vec<Option<Vec<u8>>>> {
        self.arena.copy_fields(self.hasher, key, fields, self.lane)
    }

    pub(crate) fn get_hash(&self, key: &Key<'_>) -> HashLookup<Vec<(Vec<u8>, Vec<u8>)>> {
        self.arena.copy_hash(self.hasher, key, self.lane)
    }

    #[cold]
    #[inline(never)]
    fn get_field_copy(self, key: &Key<'_>, field: &[u8]) -> HashLookup<Held> {
        match self.get_fields(key, &[field]).hit() {
            Ok(Ok((mut values, facts))) => match values.pop().flatten() {
                Some(value) => Lookup::Hit(Ok((Held::copied(value), facts))),
                None => Lookup::Miss,
            },
            Ok(Err(not_a_hash)) => Lookup::Hit(Err(not_a_hash)),
            Err(other) => other,
        }
    }

    #[cold]
    #[inline(never)]
    fn get_copy(self, key: &Key<'_>) -> Lookup<Value> {
        let mut copy = Vec::new();
        self.get_into(key, &mut copy).map(|facts| Value::new(Held::copied(copy), facts))
    }
}

impl Attachment {
    /// Forbids new pins and, if there are no old ones, lets go of the shared memory.
    pub(super) fn blank_unless_pinned(&self) -> bool {
        let Some(page) = ReaderPage::new(self.page.words()) else { return false };
        page.forbid_pinning();
        // SAFETY: byte slices exist only under pins. There are none, and there can be no more.
        page.pins().next().is_none()
            && unsafe { self.arena.blank().and_then(|()| self.page.blank()) }.is_ok()
    }
}
