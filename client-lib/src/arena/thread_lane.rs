//! Gives each reading thread a number: its lane in every reader page of the process.

use std::cell::Cell;

use localcached_shm_layout::reader_page::LANES;

use crate::process::{self, Process};

/// Not a lane.
const NONE: usize = usize::MAX;

/// What a thread found in its lane when it last read, and in whose slots.
#[derive(Clone, Copy)]
pub(super) struct Recent {
    pub(super) owner: u64,
    pub(super) way: *const (),
}

impl Recent {
    pub(super) const NONE: Self = Self { owner: 0, way: std::ptr::null() };
}

thread_local! {
    // These two have no destructor, so that reading them takes no call.
    static LANE: Cell<usize> = const { Cell::new(NONE) };
    static RECENT: Cell<Recent> = const { Cell::new(Recent::NONE) };
    static GIVE_BACK: GiveBack = const { GiveBack };
}

/// This thread's lane, or a number past the last lane.
#[inline(always)]
pub(super) fn current() -> usize {
    LANE.get()
}

#[inline(always)]
pub(super) fn recent() -> Recent {
    RECENT.get()
}

#[inline(always)]
pub(super) fn remember(recent: Recent) {
    RECENT.set(recent);
}

/// Arranges for this thread's lane to be given back when it ends. False if it is ending already.
/// This takes the dynamic loader's lock, and so must not be called under the process lock.
pub(super) fn prepare() -> bool {
    GIVE_BACK.try_with(|_| ()).is_ok()
}

/// The lane of a thread that has been prepared, which is the lowest free one if it has none yet.
/// `None` if all are taken.
pub(super) fn claim(process: &mut Process) -> Option<usize> {
    if current() == NONE && process.lanes_taken.len() < LANES {
        let mut taken = process.lanes_taken.iter();
        let lane = (0..LANES).find(|lane| taken.next() != Some(lane))?;
        process.lanes_taken.insert(lane);
        LANE.set(lane);
    }
    Some(current()).filter(|&lane| lane != NONE)
}

struct GiveBack;

impl Drop for GiveBack {
    fn drop(&mut self) {
        remember(Recent::NONE);
        process::lock().lanes_taken.remove(&LANE.replace(NONE));
    }
}
