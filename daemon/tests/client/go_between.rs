//! A stand-in for the daemon that hands out descriptors of the test's choosing.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;

use localcached_client::Client;
use localcached_shm_layout::{clock, header};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use crate::support::{Daemon, Raw, frame};

const ATTACH: u8 = 0x31;

/// The arena and a reader page, as the daemon hands them out.
#[allow(unsafe_code)]
pub fn attach(daemon: &Daemon) -> [File; 2] {
    let mut raw = daemon.raw();
    raw.send(&frame(ATTACH, &header::LAYOUT_VERSION.to_le_bytes()));
    let (mut reply, mut control) = ([0; 13], nix::cmsg_space!([i32; 2]));
    let mut target = [IoSliceMut::new(&mut reply)];
    let message = recvmsg::<()>(
        raw.0.as_raw_fd(),
        &mut target,
        Some(&mut control),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )
    .unwrap();
    let Some(ControlMessageOwned::ScmRights(descriptors)) = message.cmsgs().unwrap().next() else {
        panic!("no descriptors came");
    };
    // SAFETY: the kernel has just made these descriptors, and nothing else owns them.
    [0, 1].map(|at| unsafe { File::from_raw_fd(descriptors[at]) })
}

/// A client that is given `files` when it attaches. All its other requests go on to the daemon.
pub fn client_given(daemon: &Daemon, files: [File; 2]) -> Client {
    let (path, socket) = (daemon.folder.path().join("go-between"), daemon.socket());
    let (listener, files) = (UnixListener::bind(&path).unwrap(), Arc::new(files));
    std::thread::spawn(move || {
        for client in listener.incoming() {
            let (daemon, files) = (Raw::new(UnixStream::connect(&socket).unwrap()), files.clone());
            std::thread::spawn(move || relay(Raw(client.unwrap()), daemon, &files));
        }
    });
    Client::connect_with(&daemon.options().socket(path)).unwrap()
}

fn relay(mut client: Raw, mut daemon: Raw, files: &[File; 2]) {
    let mut head = [0; 5];
    while client.0.read_exact(&mut head).is_ok() {
        let mut payload = vec![0; u32::from_le_bytes(*head.first_chunk().unwrap()) as usize - 1];
        client.0.read_exact(&mut payload).unwrap();
        if head[4] == ATTACH {
            let reply = frame(0, &clock::now().micros().to_le_bytes());
            let descriptors = files.each_ref().map(File::as_raw_fd);
            let rights = [ControlMessage::ScmRights(&descriptors)];
            sendmsg::<()>(
                client.0.as_raw_fd(),
                &[IoSlice::new(&reply)],
                &rights,
                MsgFlags::empty(),
                None,
            )
            .unwrap();
        } else {
            let (status, payload) = daemon.call(&frame(head[4], &payload));
            client.send(&frame(status, &payload));
        }
    }
}
