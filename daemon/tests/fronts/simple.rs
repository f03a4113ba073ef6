//! `--simple-binary`.

use std::io::{Read, Write};

use crate::support::{Daemon, Socket, connect};

fn receive(peer: &mut Box<dyn Socket>) -> (u8, Vec<u8>) {
    let mut head = [0; 5];
    peer.read_exact(&mut head).unwrap();
    let mut body = vec![0; u32::from_be_bytes(*head.last_chunk().unwrap()) as usize];
    peer.read_exact(&mut body).unwrap();
    (head[0], body)
}

#[test]
fn requests_may_be_pipelined_or_split_anywhere() {
    let daemon = Daemon::start(&["--simple-binary", "0", "--no-auth"]);
    let mut peer = connect(&daemon.address("simple-binary"));
    let requests = b"\x02\0\0\0\x01k\0\0\0\x02\xff\n\x01\0\0\0\x01k\x01\0\0\0\x01x\x02\0\0\0\0\0\0\0\0\x01\0\0\0\0";
    for piece in [requests.len(), 1] {
        requests.chunks(piece).for_each(|bytes| peer.write_all(bytes).unwrap());
        let replies = [(); 5].map(|()| receive(&mut peer));
        assert_eq!(
            replies,
            [(0, vec![]), (0, b"\xff\n".into()), (1, vec![]), (0, vec![]), (0, vec![])]
        );
    }
    assert_eq!(&*daemon.client().get("k").unwrap().unwrap(), b"\xff\n");
}

#[test]
fn a_refusal_leaves_the_connection_usable_and_a_broken_request_ends_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("simple");
    let daemon = Daemon::start_with_resp(&["--simple-binary", path.to_str().unwrap()]);
    daemon.resp().say("HSET h f v");
    for broken in [&b"\x03"[..], b"\x01\xff\xff\xff\xff", b"\x02\0\0\0\0\x7f\0\0\0"] {
        let mut peer = connect(&daemon.address("simple-binary"));
        peer.write_all(&[b"\x01\0\0\0\x01h\x01\0\0\0\x01x", broken].concat()).unwrap();
        assert_eq!([(); 3].map(|()| receive(&mut peer).0), [0xff, 1, 0xff]);
        assert_eq!(peer.read(&mut [0]).unwrap(), 0);
    }
}
