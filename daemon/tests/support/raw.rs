//! A client that spells out its own bytes, so that it shares no mistake with the codec.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use super::PATIENCE;

pub fn frame(opcode: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32 + 1).to_le_bytes()[..], &[opcode], payload].concat()
}

/// A request whose payload is one `str`.
pub fn str_frame(opcode: u8, text: impl AsRef<[u8]>) -> Vec<u8> {
    frame(opcode, &short(text.as_ref()))
}

pub fn set_frame(
    format: u8,
    flags: u8,
    key: impl AsRef<[u8]>,
    value: &[u8],
    ttl_ms: u64,
) -> Vec<u8> {
    let length = (value.len() as u32).to_le_bytes();
    frame(
        0x01,
        &[&[format, flags][..], &short(key.as_ref()), &length, value, &ttl_ms.to_le_bytes()]
            .concat(),
    )
}

fn short(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_le_bytes()[..], bytes].concat()
}

pub struct Raw(pub UnixStream);

impl Raw {
    pub fn new(stream: UnixStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    /// The next frame's first byte, and the rest of it.
    #[track_caller]
    pub fn receive(&mut self) -> (u8, Vec<u8>) {
        let mut head = [0; 5];
        self.0.read_exact(&mut head).unwrap();
        let mut payload = vec![0; u32::from_le_bytes(*head.first_chunk().unwrap()) as usize - 1];
        self.0.read_exact(&mut payload).unwrap();
        (head[4], payload)
    }

    #[track_caller]
    pub fn call(&mut self, request: &[u8]) -> (u8, Vec<u8>) {
        self.send(request);
        self.receive()
    }
}
