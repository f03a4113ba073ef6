//! Gives each reading thread a number: its lane in every reader page of the process.

use std::cell::Cell;

use localcached_shm_layout::reader_page::LANES;

use crate::process::{self, Process};

/// Not a lane.
const NONE: usize = usize::MAX;

thread_local! {
    /// Has no destructor, so that reading it is one load.
    static LANE: Cell<usize> = const { Cell::new(NONE) };
    static GIVE_BACK: GiveBack = const { GiveBack };
}

/// This thread's lane, or a number past the last lane.
#[inline(always)]
pub(super) fn current() -> usize {
    LANE.get()
}

/// This thread's lane, which is the lowest free one if it has none yet. `None` if all are taken or
/// the thread is ending.
pub(super) fn claim(process: &mut Process) -> Option<usize> {
    if current() == NONE && process.lanes_taken.len() < LANES && GIVE_BACK.try_with(|_| ()).is_ok()
    {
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
        process::lock().lanes_taken.remove(&LANE.replace(NONE));
    }
}
