//! One driver for all three servers: write ready-made requests, then read and check the replies.

use std::io::{BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use localcached_protocol::Request;
use localcached_protocol::request::{Condition, MAX_FRAME_BYTES, Put, format};

use crate::servers::Kind;
use crate::workload;

/// How many SETs are sent at a time when a server is only being filled.
const FILL_DEPTH: usize = 256;

/// A connection.
#[derive(Debug)]
pub struct Driver {
    kind: Kind,
    stream: BufReader<UnixStream>,
    scratch: Vec<u8>,
}

impl Driver {
    /// Over any stream socket: reading and writing are the same for all of them.
    pub fn new(kind: Kind, socket: impl Into<OwnedFd>) -> Self {
        let stream = UnixStream::from(socket.into());
        Self { kind, stream: BufReader::with_capacity(64 << 10, stream), scratch: Vec::new() }
    }

    /// Appends a SET in this server's protocol.
    pub fn encode_set(&self, out: &mut Vec<u8>, key: &[u8], value: &[u8]) -> Result<()> {
        let (name, length) = (str::from_utf8(key)?, value.len());
        match self.kind {
            Kind::Localcached => {
                let put = Put {
                    format: format::JSON,
                    quiet: false,
                    key,
                    value,
                    ttl_ms: 0,
                    condition: Condition::Always,
                };
                return Ok(Request::Set(put).encode(out, MAX_FRAME_BYTES)?);
            }
            Kind::Redis => {
                write!(out, "*3\r\n$3\r\nSET\r\n${}\r\n{name}\r\n${length}\r\n", key.len())?
            }
            Kind::Memcached => write!(out, "set {name} 0 0 {length}\r\n")?,
        }
        out.extend_from_slice(value);
        out.extend_from_slice(b"\r\n");
        Ok(())
    }

    /// Sends `count` encoded SETs, and waits until all have succeeded.
    pub fn send_sets(&mut self, requests: &[u8], count: usize) -> Result<()> {
        let stored: &[u8] = match self.kind {
            Kind::Localcached => &[1, 0, 0, 0, 0],
            Kind::Redis => b"+OK\r\n",
            Kind::Memcached => b"STORED\r\n",
        };
        self.stream.get_mut().write_all(requests)?;
        self.scratch.resize(count * stored.len(), 0);
        self.stream.read_exact(&mut self.scratch)?;
        ensure!(
            self.scratch.chunks(stored.len()).all(|reply| reply == stored),
            "{} refused a SET",
            self.kind.name()
        );
        Ok(())
    }

    /// One SET.
    pub fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut request = Vec::new();
        self.encode_set(&mut request, key, value)?;
        self.send_sets(&request, 1)
    }

    /// The SETs of the workload's keys with these numbers.
    pub fn encode_entries(&self, numbers: Range<usize>) -> Result<Vec<u8>> {
        let mut requests = Vec::new();
        for number in numbers {
            self.encode_set(&mut requests, &workload::key(number), &workload::value(number))?;
        }
        Ok(requests)
    }

    /// Stores the workload's first `keys` entries.
    pub fn fill(&mut self, keys: usize) -> Result<()> {
        (0..keys).step_by(FILL_DEPTH).try_for_each(|first| {
            let numbers = first..keys.min(first + FILL_DEPTH);
            self.send_sets(&self.encode_entries(numbers.clone())?, numbers.len())
        })
    }

    /// One GET. Puts the value into `value`, and tells whether there was one.
    pub fn get(&mut self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        let (request, name) = (&mut self.scratch, str::from_utf8(key)?);
        request.clear();
        match self.kind {
            Kind::Localcached => Request::Get(name).encode(request, MAX_FRAME_BYTES)?,
            Kind::Redis => write!(request, "*2\r\n$3\r\nGET\r\n${}\r\n{name}\r\n", key.len())?,
            Kind::Memcached => write!(request, "get {name}\r\n")?,
        }
        self.stream.get_mut().write_all(request)?;

        // The value's length, and that of what follows it.
        let (length, trailer) = match self.kind {
            Kind::Localcached => {
                let [.., 0] = self.take::<5>()? else { return Ok(false) };
                let [_format, length @ ..] = self.take::<5>()?;
                (u32::from_le_bytes(length) as usize, 8)
            }
            Kind::Redis => match self.line()? {
                "$-1" => return Ok(false),
                line => (line.trim_start_matches('$').parse()?, "\r\n".len()),
            },
            Kind::Memcached => match self.line()?.rsplit_once(' ') {
                None => return Ok(false),
                Some((_, length)) => (length.parse()?, "\r\nEND\r\n".len()),
            },
        };
        value.resize(length + trailer, 0);
        self.stream.read_exact(value)?;
        value.truncate(length);
        Ok(true)
    }

    fn take<const COUNT: usize>(&mut self) -> Result<[u8; COUNT]> {
        let mut bytes = [0; COUNT];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn line(&mut self) -> Result<&str> {
        self.scratch.clear();
        ensure!(
            self.stream.read_until(b'\n', &mut self.scratch)? > 0,
            "{} hung up",
            self.kind.name()
        );
        Ok(str::from_utf8(&self.scratch)?.trim_end())
    }
}
