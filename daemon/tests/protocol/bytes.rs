//! Spells requests out, and takes replies apart.

use std::io::Read;

use crate::support::{Raw, frame, set_frame, str_frame};

pub const OK: u8 = 0x00;
pub const NOT_FOUND: u8 = 0x01;
pub const BAD_PAYLOAD: u8 = 0x10;
pub const UNSUPPORTED_FORMAT: u8 = 0x11;
pub const TOO_LARGE: u8 = 0x12;
pub const INVALID_KEY: u8 = 0x16;
pub const PUSH: u8 = 0x80;

pub const DONE: (u8, Vec<u8>) = (OK, Vec::new());
pub const MISSING: (u8, Vec<u8>) = (NOT_FOUND, Vec::new());
pub const PING: &[u8] = &[1, 0, 0, 0, 0x04];

pub fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

pub fn set(key: impl AsRef<[u8]>, value: &[u8]) -> Vec<u8> {
    set_frame(1, 0, key, value, 0)
}

pub fn get(key: impl AsRef<[u8]>) -> Vec<u8> {
    str_frame(0x02, key)
}

pub fn del(key: impl AsRef<[u8]>) -> Vec<u8> {
    str_frame(0x03, key)
}

/// The reply to GET for a value with no deadline.
pub fn found(format: u8, value: &[u8]) -> (u8, Vec<u8>) {
    (OK, [&[format][..], &(value.len() as u32).to_le_bytes(), value, &[0; 8]].concat())
}

pub fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*bytes[at..].first_chunk().unwrap())
}

/// The time left, from the reply to GET.
pub fn ttl_of(raw: &mut Raw, key: &str) -> u64 {
    let (status, payload) = raw.call(&get(key));
    assert_eq!(status, OK);
    u64_at(&payload, payload.len() - 8)
}

/// The counters of STATS, in their order.
#[derive(Clone, Copy)]
pub enum Stat {
    Uptime,
    Keys,
    Memory,
    Evictions,
    Topics,
    Published,
    Lagged,
    InvalidKeys,
}

pub fn stat(raw: &mut Raw, stat: Stat) -> u64 {
    u64_at(&raw.call(&frame(0x05, &[])).1, 1 + 8 * stat as usize)
}

/// The status of a reply that must carry a message for people.
#[track_caller]
pub fn refusal((status, message): (u8, Vec<u8>)) -> u8 {
    assert!(!String::from_utf8(message).unwrap().is_empty(), "status {status:#x} has no message");
    status
}

/// Everything until the daemon closes the connection.
pub fn rest(raw: &mut Raw) -> Vec<u8> {
    let mut bytes = Vec::new();
    raw.0.read_to_end(&mut bytes).unwrap();
    bytes
}

pub fn frames(mut bytes: &[u8]) -> Vec<(u8, Vec<u8>)> {
    let mut frames = Vec::new();
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let (frame, rest) = rest.split_at(u32::from_le_bytes(*length) as usize);
        frames.push((frame[0], frame[1..].to_vec()));
        bytes = rest;
    }
    assert!(bytes.is_empty());
    frames
}
