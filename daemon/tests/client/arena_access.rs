//! What a client can do with the arena's descriptor, and what it does with a strange arena.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use localcached_shm_layout::header::word;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::common::*;
use crate::go_between::{attach, client_given};
use crate::support::Daemon;

#[test]
#[allow(unsafe_code)]
fn the_arena_cannot_be_written_resized_punched_or_mapped_writable() {
    let daemon = Daemon::start(&["--max-memory", "1MiB"]);
    write(&daemon.client(), KEY, "intact");
    let [arena, page] = attach(&daemon);
    let len = arena.metadata().unwrap().len();
    assert_eq!(arena.metadata().unwrap().mode() & 0o777, 0o400);
    assert!(arena.write_at(b"x", 0).is_err());
    for file in [&arena, &page] {
        assert!(file.set_len(0).is_err() && file.set_len(1 << 32).is_err());
    }
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    assert!(fallocate(&arena, punch, 0, len as i64).is_err());
    assert!(fcntl(&arena, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_FUTURE_WRITE)).is_err());

    let (len, writable) = (len as usize, libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: the kernel picks the address, and only that new mapping is touched.
    unsafe {
        let map = |access| {
            libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, arena.as_raw_fd(), 0)
        };
        assert_eq!(map(writable), libc::MAP_FAILED);
        let readable = map(libc::PROT_READ);
        assert_ne!(readable, libc::MAP_FAILED);
        assert_eq!(libc::mprotect(readable, len, writable), -1);
        assert_eq!(libc::madvise(readable, len, libc::MADV_REMOVE), -1);
        assert_eq!(libc::munmap(readable, len), 0);
    }
    assert_eq!(read(&daemon.client(), KEY).unwrap(), "intact");
}

/// What a client reads when its arena is an outdated copy with these bits of one word flipped.
fn read_with_flipped(word: usize, bits: u64) -> String {
    let daemon = Daemon::start(&["--max-memory", "1MiB"]);
    write(&daemon.socket_client(), KEY, "from the arena");
    let [arena, page] = attach(&daemon);
    let mut bytes = vec![0; arena.metadata().unwrap().len() as usize];
    arena.read_exact_at(&mut bytes, 0).unwrap();
    bytes[8 * word..].iter_mut().zip(bits.to_le_bytes()).for_each(|(byte, bits)| *byte ^= bits);
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let copy = File::from(memfd_create("copy", flags).unwrap());
    copy.write_all_at(&bytes, 0).unwrap();
    fcntl(&copy, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW)).unwrap();

    let cache = client_given(&daemon, [copy, page]);
    write(&cache, KEY, "from the socket");
    let (value, mut buffer) = (read(&cache, KEY).unwrap(), Vec::new());
    cache.get_into(KEY, &mut buffer).unwrap();
    assert_eq!(buffer, value.as_bytes());
    assert_eq!(cache.get_many(&[KEY]).unwrap()[0].as_deref(), Some(value.as_bytes()));
    value
}

#[test]
fn an_arena_with_an_unknown_magic_number_layout_or_flag_is_passed_over_for_the_socket() {
    assert_eq!(read_with_flipped(word::FLAGS, 0), "from the arena");
    for word in [word::MAGIC, word::LAYOUT_VERSION, word::FLAGS] {
        assert_eq!(read_with_flipped(word, 1 << 40), "from the socket", "word {word}");
    }
}

#[test]
fn the_daemon_carries_on_over_a_reader_page_of_arbitrary_bytes() {
    use std::os::unix::fs::FileExt;

    let daemon = Daemon::start(&["--max-memory", "2MiB"]);
    let (cache, [_arena, page]) = (daemon.client(), crate::go_between::attach(&daemon));
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    let mut next_word = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        // Words of every magnitude, so that some are offsets of real items and counts of real lanes.
        (state >> (state >> 58)).to_le_bytes()
    };
    for round in 0..10_u8 {
        let nonsense: Vec<u8> = (0..1 << 17).flat_map(|_| next_word()).collect();
        page.write_all_at(&nonsense, 0).unwrap();
        for number in 0..1000 {
            let (key, value) = (format!("a:{round}:{number}"), [round; 700]);
            cache.set(&key, value, localcached_client::Format::Raw).unwrap();
            assert_eq!(*cache.get(&key).unwrap().unwrap(), value);
        }
        assert_eq!(daemon.number("/readers/attached"), 2);
    }
    assert!(cache.stats().unwrap().evictions > 0);
    assert!(daemon.number("/readers/pins") > 1000, "the daemon did read the page");
}
