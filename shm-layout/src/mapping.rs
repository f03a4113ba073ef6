//! A shared mapping of a size-sealed memfd, seen as atomic words.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::ptr::{self, NonNull};

use crate::HUGE_PAGE_BYTES;
use crate::sync::AtomicU64;

const BLANK: libc::c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// What this process may do to a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only `Relaxed` loads; anything else faults.
    Read,
    /// Any atomic operation.
    ReadWrite,
}

impl Access {
    fn protection(self) -> libc::c_int {
        match self {
            Self::Read => libc::PROT_READ,
            Self::ReadWrite => libc::PROT_READ | libc::PROT_WRITE,
        }
    }
}

/// A mapping that is left out of core dumps, forks and an earlier `mlockall`, all of which would
/// make its holes resident or keep it alive.
#[derive(Debug)]
pub struct Mapping {
    start: NonNull<c_void>,
    len: usize,
    access: Access,
}

// SAFETY: the memory belongs to no thread, and is handed out only as atomics.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps the whole file. It must be sealed against shrinking, so that no access can fault.
    pub fn new(file: BorrowedFd<'_>, access: Access) -> io::Result<Self> {
        let fd = file.as_raw_fd();
        // SAFETY: this command takes no argument and `fd` is open.
        let seals = check(unsafe { libc::fcntl(fd, libc::F_GET_SEALS) })?;
        if seals & libc::F_SEAL_SHRINK == 0 {
            return Err(io::Error::other("the shared memory is not sealed against shrinking"));
        }
        // SAFETY: `stat` is plain integers, for which zero is valid.
        let mut status: libc::stat = unsafe { std::mem::zeroed() };
        // SAFETY: `status` is valid to write and `fd` is open.
        check(unsafe { libc::fstat(fd, &mut status) })?;

        let len = status.st_size as usize;
        let mapping =
            Self::reserved(Self::aligned_room(len), len, access, libc::MAP_SHARED, fd)?.opened()?;
        mapping.set_inherited(false)?;
        Ok(mapping)
    }

    /// The mapped memory.
    #[inline(always)]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the range is page-aligned and stays mapped until `self` is dropped, and atomics
        // allow other processes to write to it.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.len / 8) }
    }

    /// Backs a range with memory in one call, which is cheaper than a fault for each page.
    pub fn populate(&self, bytes: Range<usize>) -> io::Result<()> {
        self.advise(bytes, libc::MADV_POPULATE_WRITE)
    }

    /// Moves a range into huge pages, even where the kernel does not give them to shared memory unasked.
    pub fn collapse(&self, bytes: Range<usize>) -> io::Result<()> {
        const MADV_COLLAPSE: libc::c_int = 25;
        self.advise(bytes, MADV_COLLAPSE)
    }

    /// Chooses whether a forked child has the mapping.
    pub fn set_inherited(&self, inherited: bool) -> io::Result<()> {
        self.advise(0..self.len, if inherited { libc::MADV_DOFORK } else { libc::MADV_DONTFORK })
    }

    /// Lets go of the file but keeps the addresses, which read as zeros from then on. A thread in
    /// the middle of a lookup fails its validation instead of faulting.
    ///
    /// # Safety
    ///
    /// Byte slices into the mapping must not be read again, unless [`Mapping::restore`] has put
    /// their bytes back.
    pub unsafe fn blank(&self) -> io::Result<()> {
        let (ours, len) = (self.start.as_ptr(), self.len);
        let reserved = Self::reserved(ptr::null_mut(), len, self.access, BLANK, -1);
        let Ok(blank) = reserved.and_then(Self::opened) else {
            // There is no address space to spare. This needs none, but `mlockall` would fill it.
            let (protection, flags) = (self.access.protection(), BLANK | libc::MAP_FIXED);
            // SAFETY: this replaces only our own range, in one step, with memory of the same access.
            check_address(unsafe { libc::mmap(ours, len, protection, flags, -1, 0) })?;
            return self.advise(0..len, libc::MADV_DONTDUMP);
        };
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        // SAFETY: as above, and nothing refers to the range that is moved.
        check_address(unsafe { libc::mremap(blank.start.as_ptr(), len, len, flags, ours) })?;
        // Its old addresses may be somebody else's by now.
        std::mem::forget(blank);
        Ok(())
    }

    /// Writes bytes into a blanked mapping, starting at byte `at`.
    ///
    /// # Safety
    ///
    /// The mapping must be blanked, and no other thread may be using it.
    pub unsafe fn restore(&self, at: usize, bytes: &[u8]) -> io::Result<()> {
        // SAFETY: `sysconf` has no preconditions.
        let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let first = at - at % page_bytes;
        let pages = self.address_of(first..at.saturating_add(bytes.len()))?;
        let writable = Access::ReadWrite.protection();
        // SAFETY: the range lies inside the mapping, which is private memory by now.
        check(unsafe { libc::mprotect(pages, at + bytes.len() - first, writable) })?;
        // SAFETY: the target was just made writable, and the caller rules out other users.
        unsafe { ptr::copy(bytes.as_ptr(), pages.cast::<u8>().add(at - first), bytes.len()) };
        Ok(())
    }

    /// Addresses that are not yet accessible, at `hint` if that is free.
    ///
    /// Under `mlockall(MCL_FUTURE)` a new mapping counts toward the limit on locked memory, and is
    /// filled at once if it is accessible. So this maps one inaccessible page, unlocks it, and only
    /// then grows it.
    fn reserved(
        hint: *mut c_void,
        len: usize,
        access: Access,
        flags: libc::c_int,
        fd: RawFd,
    ) -> io::Result<Self> {
        // SAFETY: without `MAP_FIXED`, nothing is replaced.
        let start = unsafe { libc::mmap(hint, 1, libc::PROT_NONE, flags, fd, 0) };
        let mut mapping = Self { start: check_address(start)?, len: 1, access };
        // SAFETY: the page is our own, and nothing refers to it yet.
        let grown = unsafe {
            libc::munlock(start, 1);
            libc::mremap(start, 1, len, libc::MREMAP_MAYMOVE)
        };
        (mapping.start, mapping.len) = (check_address(grown)?, len);
        Ok(mapping)
    }

    /// A multiple of [`HUGE_PAGE_BYTES`] with so much room after it, since only there can the kernel map
    /// a file's huge pages whole. If another thread takes the room first, we lose only that.
    fn aligned_room(len: usize) -> *mut c_void {
        let len = len.saturating_add(HUGE_PAGE_BYTES);
        let room = Self::reserved(ptr::null_mut(), len, Access::Read, BLANK, -1);
        room.map_or(ptr::null_mut(), |room| {
            room.start.as_ptr().map_addr(|start| start.next_multiple_of(HUGE_PAGE_BYTES))
        })
    }

    fn opened(self) -> io::Result<Self> {
        self.advise(0..self.len, libc::MADV_DONTDUMP)?;
        // SAFETY: the range is our own, and its contents do not change.
        check(unsafe { libc::mprotect(self.start.as_ptr(), self.len, self.access.protection()) })?;
        Ok(self)
    }

    fn advise(&self, bytes: Range<usize>, advice: libc::c_int) -> io::Result<()> {
        let len = bytes.len();
        let start = self.address_of(bytes)?;
        // SAFETY: the range is our own, and no advice given in this module changes its contents.
        check(unsafe { libc::madvise(start, len, advice) }).map(drop)
    }

    fn address_of(&self, bytes: Range<usize>) -> io::Result<*mut c_void> {
        if bytes.start > bytes.end || bytes.end > self.len {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        Ok(self.start.as_ptr().wrapping_byte_add(bytes.start))
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is our own, and every borrow of it has ended.
        unsafe { libc::munmap(self.start.as_ptr(), self.len) };
    }
}

fn check_address(address: *mut c_void) -> io::Result<NonNull<c_void>> {
    NonNull::new(address)
        .filter(|_| address != libc::MAP_FAILED)
        .ok_or_else(io::Error::last_os_error)
}

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
