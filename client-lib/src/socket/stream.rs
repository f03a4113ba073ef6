//! A socket's descriptor, which a forked child may close but must never use or shut down.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::sys::stat::fstat;

use crate::process::Generation;

#[derive(Debug)]
pub(crate) struct Stream {
    /// `None` only while it is being dropped.
    descriptor: Option<OwnedFd>,
    generation: Generation,
    identity: (libc::dev_t, libc::ino_t),
}

impl Stream {
    pub(super) fn new(descriptor: OwnedFd) -> io::Result<Self> {
        let identity = identity(&descriptor)?;
        Ok(Self { descriptor: Some(descriptor), generation: Generation::current(), identity })
    }

    pub(super) fn is_inherited(&self) -> bool {
        self.generation.is_inherited()
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_ref().expect("it is taken only on drop").as_fd()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A child that closes all its descriptors, as daemons do, may be using the number by now.
        if self.is_inherited() && identity(self).ok() != Some(self.identity) {
            std::mem::forget(self.descriptor.take());
        }
    }
}

fn identity(descriptor: &impl AsFd) -> io::Result<(libc::dev_t, libc::ino_t)> {
    Ok(fstat(descriptor).map(|status| (status.st_dev, status.st_ino))?)
}
