//! The word that tells readers, for the price of one load, whether the daemon still runs.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::{io, thread};

use localcached_shm_layout::header::word;
use localcached_shm_layout::mapping::Mapping;

use super::system;

/// The arena is open while this lives. If the daemon is killed, the kernel closes it.
#[derive(Debug)]
pub struct Liveness(&'static AtomicU64);

impl Liveness {
    /// Starts the thread that owns the word. It does nothing else, so it ends only with the process.
    pub fn open(arena: Arc<Mapping>) -> io::Result<Self> {
        // The kernel writes the word as the process ends, so the mapping must never go.
        let word = &Box::leak(Box::new(arena)).words()[word::LIVENESS];
        let (sender, registered) = mpsc::channel();
        thread::Builder::new().name("liveness".into()).spawn(move || {
            let _ =
                sender.send(system::register_robust_futex(word).map(|()| nix::unistd::gettid()));
            loop {
                thread::park();
            }
        })?;
        let owner = registered.recv().map_err(io::Error::other)??;
        word.store(owner.as_raw() as u64, Ordering::SeqCst);
        Ok(Self(word))
    }
}

impl Drop for Liveness {
    fn drop(&mut self) {
        self.0.store(0, Ordering::SeqCst);
    }
}
