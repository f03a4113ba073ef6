//! What another user can do with the descriptors that the daemon hands out.

use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, IoSliceMut, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;

use libc::{EACCES, EBADF, EINVAL, EPERM, PROT_READ, PROT_WRITE};
use localcached_shm_layout::header::{LAYOUT_VERSION, MAGIC};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

use crate::puppet::{KEY, store};
use crate::support::{Actor, Daemon, act, frame};
use crate::wrappers::{ALICE, Commons, Wrapper};

/// The arena and the reader page.
fn attach(socket: &Path) -> [File; 2] {
    let mut stream = UnixStream::connect(socket).unwrap();
    stream.write_all(&frame(0x31, &LAYOUT_VERSION.to_le_bytes())).unwrap();
    let (mut reply, mut control) = ([0; 64], nix::cmsg_space!([RawFd; 2]));
    let mut target = [IoSliceMut::new(&mut reply)];
    let message =
        recvmsg::<()>(stream.as_raw_fd(), &mut target, Some(&mut control), MsgFlags::empty());
    let Some(ControlMessageOwned::ScmRights(received)) = message.unwrap().cmsgs().unwrap().next()
    else {
        panic!("no descriptors came");
    };
    // SAFETY: the kernel has just given these descriptors to us alone.
    [received[0], received[1]].map(|fd| unsafe { File::from_raw_fd(fd) })
}

fn errno<T>(result: Result<T, impl Into<io::Error>>) -> i32 {
    result.map_or_else(|error| error.into().raw_os_error().unwrap(), |_| 0)
}

fn map_first_page(file: &File, protection: i32) -> nix::Result<*mut libc::c_void> {
    let (anywhere, fd) = (std::ptr::null_mut(), file.as_raw_fd());
    // SAFETY: the kernel picks the address, so nothing is replaced.
    Errno::result(unsafe { libc::mmap(anywhere, 4096, protection, libc::MAP_SHARED, fd, 0) })
}

#[test]
fn a_reader_cannot_write_resize_punch_reopen_or_remap_the_arena() {
    if act(|socket| {
        let [arena, page] = attach(socket);
        let mut magic = [0; 8];
        arena.read_exact_at(&mut magic, 0).unwrap();
        assert_eq!(u64::from_le_bytes(magic), MAGIC);

        assert_eq!(errno(arena.write_at(b"x", 0)), EBADF);
        assert_eq!(errno(arena.set_len(0)), EINVAL);
        assert_eq!(errno(arena.set_len(1 << 40)), EINVAL);
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        assert_eq!(errno(fallocate(&arena, punch, 0, 4096)), EBADF);
        assert_eq!(errno(arena.set_permissions(Permissions::from_mode(0o666))), EPERM);
        let own_path = format!("/proc/self/fd/{}", arena.as_raw_fd());
        assert_eq!(errno(OpenOptions::new().write(true).open(own_path)), EACCES);
        assert_eq!(errno(map_first_page(&arena, PROT_READ | PROT_WRITE)), EACCES);
        let mapped = map_first_page(&arena, PROT_READ).unwrap();
        // SAFETY: the page is ours, and nothing refers to it.
        let made_writable = Errno::result(unsafe { libc::mprotect(mapped, 4096, PROT_WRITE) });
        // SAFETY: as above.
        let removed = Errno::result(unsafe { libc::madvise(mapped, 4096, libc::MADV_REMOVE) });
        assert_eq!([errno(made_writable), errno(removed)], [EACCES, EACCES]);

        // A shorter page would be SIGBUS in the daemon, and a seal would stop its punching.
        assert_eq!([errno(page.set_len(0)), errno(page.set_len(1 << 40))], [EPERM, EPERM]);
        for file in [&arena, &page] {
            let seal = FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_FUTURE_WRITE);
            assert_eq!(errno(fcntl(file, seal)), EPERM);
        }
        Actor::tell("all refused");
    }) {
        return;
    }
    let daemon = Daemon::start(&["--socket-mode", "666", "--readers", &ALICE.to_string()]);
    store(&daemon, "1");
    let commons = Commons::new();
    assert_eq!(commons.actor(&Wrapper::user(ALICE, &[]), &daemon).listen(), "all refused");
    assert_eq!(&*daemon.client().get(KEY).unwrap().unwrap(), b"1");
}
