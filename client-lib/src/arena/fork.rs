//! Makes `fork` safe. The child must not use its parent's reader page, but the values that it
//! inherits must stay readable. So it gets blank mappings in the same places, with private copies
//! of the borrowed values, and attaches afresh on its first read.

use std::cell::UnsafeCell;
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::MutexGuard;
use std::sync::atomic::Ordering;

use localcached_shm_layout::Offset;
use localcached_shm_layout::item::{self, Item};
use localcached_shm_layout::reader_page::ReaderPage;
use localcached_shm_layout::sync::{AtomicU64, Safeguard, load};

use super::{Attachment, thread_lane};
use crate::process::{self, Generation, Process};

/// What is carried from before a fork to after it.
struct Forking {
    process: MutexGuard<'static, Process>,
    /// For each attachment, the items that are borrowed from it.
    borrowed: Vec<Vec<(Offset, Vec<u8>)>>,
}

struct Handover(UnsafeCell<Option<Forking>>);

// SAFETY: it is touched only by the thread that is forking, which holds the process lock.
unsafe impl Sync for Handover {}

static HANDOVER: Handover = Handover(UnsafeCell::new(None));

/// Child handlers run in the order of their installation, and the program's own may well drop a
/// client or a value. So ours are installed as the library is loaded.
#[used]
#[unsafe(link_section = ".init_array")]
static INSTALL_ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        install_fork_handlers();
    }
    on_load
};

pub(crate) fn install_fork_handlers() {
    // Not `std::sync::Once`, which would stay locked in a child forked in the middle of it.
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    extern "C" fn install() {
        // Our handlers allocate, so the allocator must have installed its own before them.
        drop(std::hint::black_box(Box::new(0u8)));
        // SAFETY: the handlers are plain functions that last as long as the library.
        unsafe { libc::pthread_atfork(Some(prepare), Some(resume_parent), Some(start_child)) };
    }
    // SAFETY: `ONCE` is used for nothing else.
    unsafe { libc::pthread_once(&raw mut ONCE, install) };
}

extern "C" fn prepare() {
    let process = process::lock_in_fork_handler();
    let borrowed = process.attachments.iter().map(|(attachment, _)| attachment.freeze()).collect();
    // SAFETY: we hold the process lock.
    unsafe { *HANDOVER.0.get() = Some(Forking { process, borrowed }) };
}

extern "C" fn resume_parent() {
    // SAFETY: this thread still holds the lock that `prepare` took.
    let Some(forking) = (unsafe { (*HANDOVER.0.get()).take() }) else { return };
    forking.process.attachments.iter().for_each(|(attachment, _)| attachment.thaw());
}

extern "C" fn start_child() {
    // SAFETY: this is the child's only thread.
    let Some(Forking { mut process, borrowed }) = (unsafe { (*HANDOVER.0.get()).take() }) else {
        return;
    };
    Generation::begin_next();
    process.lanes_taken.retain(|&lane| lane == thread_lane::current());
    for ((attachment, socket), borrowed) in process.attachments.drain(..).zip(borrowed) {
        // SAFETY: there is no other thread, and every borrowed value is put back before we return.
        let made_private = unsafe {
            attachment.page.blank().and_then(|()| attachment.arena.blank()).and_then(|()| {
                borrowed
                    .iter()
                    .try_for_each(|(offset, bytes)| attachment.arena.restore(offset.byte(), bytes))
            })
        };
        if made_private.is_err() {
            // The child would go on to read wrong bytes, or to clear its parent's pins.
            std::process::abort();
        }
        // Inherited values point into these mappings, and their pins are gone.
        std::mem::forget(attachment);
        // SAFETY: its only other owner is the watching thread, which the child does not have.
        unsafe { libc::close(socket.as_fd().as_raw_fd()) };
        std::mem::forget(socket);
    }
}

impl Attachment {
    /// Stops lending, and copies what has been lent.
    fn freeze(&self) -> Vec<(Offset, Vec<u8>)> {
        // The child inherits the mappings just long enough to replace them. Were they left out,
        // another library's fork handler might map something into the gap first.
        self.set_inherited(true);
        let Some(page) = ReaderPage::new(self.page.words()) else { return Vec::new() };
        page.forbid_pinning();
        let sized = |offset| Some((offset, self.words_of_item(offset)?));
        let mut items: BTreeMap<Offset, &[AtomicU64]> = page.pins().filter_map(sized).collect();
        // A value dropped meanwhile may have been reused, and its length then read from other bytes.
        // Partner: the fence after the daemon's scan of the pins.
        Safeguard::BeforeValidate.fence();
        let still_pinned: BTreeSet<Offset> = page.pins().collect();
        items.retain(|offset, _| still_pinned.contains(offset));
        // In address order, so that a real item overwrites what a read that was about to fail its
        // validation took for one.
        let copy =
            |words: &[AtomicU64]| words.iter().flat_map(|word| load(word).to_le_bytes()).collect();
        items.into_iter().map(|(offset, words)| (offset, copy(words))).collect()
    }

    fn thaw(&self) {
        self.set_inherited(false);
        if let Some(page) =
            ReaderPage::new(self.page.words()).filter(|_| !self.retired.load(Ordering::Relaxed))
        {
            page.allow_pinning();
        }
    }

    fn set_inherited(&self, inherited: bool) {
        // If this fails, the child's `blank` fills the gap all the same.
        let _ = self.arena.set_inherited(inherited);
        let _ = self.page.set_inherited(inherited);
    }

    fn words_of_item(&self, offset: Offset) -> Option<&[AtomicU64]> {
        let shape = Item::at(self.arena.words(), offset)?.shape();
        self.arena
            .words()
            .get(offset.word()..)?
            .get(..item::size(shape.key_len(), shape.value_len()) / 8)
    }
}
