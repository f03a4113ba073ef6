//! One driver for all the servers: write ready-made requests, then read and check the replies.

use std::io::{BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use localcached_protocol::Request;
use localcached_protocol::request::{Condition, MAX_FRAME_BYTES, Put, format};

use crate::servers::Kind;
use crate::workload::{self, Entries, KEY_BYTES};

/// How many SETs are sent at a time when a server is only being filled.
const FILL_DEPTH: usize = 256;
const OK_FRAME: [u8; 5] = [1, 0, 0, 0, 0];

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
    pub fn encode_set(
        &self,
        out: &mut Vec<u8>,
        key: &[u8],
        value: &[u8],
        ttl: Option<Duration>,
    ) -> Result<()> {
        let ttl_ms = ttl.map_or(0, |ttl| ttl.as_millis() as u64);
        match self.kind {
            Kind::Localcached => {
                let (format, condition) = (format::JSON, Condition::Always);
                let put = Put { format, quiet: false, key, value, ttl_ms, condition };
                Request::Set(put).encode(out, MAX_FRAME_BYTES)?;
            }
            Kind::Redis | Kind::Valkey if ttl.is_none() => encode_resp(out, &[b"SET", key, value])?,
            Kind::Redis | Kind::Valkey => {
                encode_resp(out, &[b"SET", key, value, b"PX", ttl_ms.to_string().as_bytes()])?
            }
            Kind::Memcached => {
                let (name, seconds) = (str::from_utf8(key)?, ttl_ms.div_ceil(1000));
                write!(out, "set {name} 0 {seconds} {}\r\n", value.len())?;
                out.extend([value, b"\r\n"].concat());
            }
        }
        Ok(())
    }

    /// The SETs of the entries with these numbers.
    pub fn encode<const LEN: usize>(
        &self,
        entries: Entries,
        numbers: Range<usize>,
    ) -> Result<Vec<u8>> {
        let mut requests = Vec::new();
        for number in numbers {
            let (key, value) = (workload::key::<LEN>(number), entries.value(number));
            self.encode_set(&mut requests, &key, &value, entries.ttl)?;
        }
        Ok(requests)
    }

    /// [`Driver::encode`] for entries of the usual size.
    pub fn encode_entries(&self, numbers: Range<usize>) -> Result<Vec<u8>> {
        self.encode::<KEY_BYTES>(Entries::usual(numbers.end), numbers)
    }

    /// Sends encoded requests.
    pub fn send(&mut self, requests: &[u8]) -> Result<()> {
        Ok(self.stream.get_mut().write_all(requests)?)
    }

    /// Waits until so many SETs have succeeded.
    pub fn await_stored(&mut self, count: usize) -> Result<()> {
        let stored: &[u8] = match self.kind {
            Kind::Localcached => &OK_FRAME,
            Kind::Redis | Kind::Valkey => b"+OK\r\n",
            Kind::Memcached => b"STORED\r\n",
        };
        self.scratch.resize(count * stored.len(), 0);
        self.stream.read_exact(&mut self.scratch)?;
        ensure!(
            self.scratch.chunks(stored.len()).all(|reply| reply == stored),
            "{} refused a SET",
            self.kind.name()
        );
        Ok(())
    }

    /// Sends `count` encoded SETs, and waits until all have succeeded.
    pub fn send_sets(&mut self, requests: &[u8], count: usize) -> Result<()> {
        self.send(requests)?;
        self.await_stored(count)
    }

    /// One SET.
    pub fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut request = Vec::new();
        self.encode_set(&mut request, key, value, None)?;
        self.send_sets(&request, 1)
    }

    /// Stores the entries.
    pub fn fill_with<const LEN: usize>(&mut self, entries: Entries) -> Result<()> {
        (0..entries.count).step_by(FILL_DEPTH).try_for_each(|first| {
            let numbers = first..entries.count.min(first + FILL_DEPTH);
            self.send_sets(&self.encode::<LEN>(entries, numbers.clone())?, numbers.len())
        })
    }

    /// Stores so many entries of the usual size.
    pub fn fill(&mut self, keys: usize) -> Result<()> {
        self.fill_with::<KEY_BYTES>(Entries::usual(keys))
    }

    /// Subscribes to the SETs of the workload's keys.
    pub fn subscribe(&mut self) -> Result<()> {
        let mut request = Vec::new();
        match self.kind {
            Kind::Localcached => {
                Request::Subscribe("t:bench:item").encode(&mut request, MAX_FRAME_BYTES)?;
                self.send(&request)?;
                ensure!(self.take()? == OK_FRAME, "the subscription was refused");
            }
            Kind::Redis | Kind::Valkey => {
                encode_resp(&mut request, &[b"SUBSCRIBE", b"__keyevent@0__:set"])?;
                self.send(&request)?;
                while self.line()? != ":1" {}
            }
            Kind::Memcached => bail!("memcached has no events"),
        }
        Ok(())
    }

    /// Waits for the next event.
    pub fn await_event(&mut self) -> Result<()> {
        if self.kind == Kind::Localcached {
            let len = u32::from_le_bytes(self.take()?) as usize;
            self.scratch.resize(len, 0);
            return Ok(self.stream.read_exact(&mut self.scratch)?);
        }
        while !self.line()?.starts_with("bench:item:") {}
        Ok(())
    }

    /// One GET. Puts the value into `value`, and tells whether there was one.
    pub fn get(&mut self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        let (request, name) = (&mut self.scratch, str::from_utf8(key)?);
        request.clear();
        match self.kind {
            Kind::Localcached => Request::Get(name).encode(request, MAX_FRAME_BYTES)?,
            Kind::Redis | Kind::Valkey => encode_resp(request, &[b"GET", key])?,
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
            Kind::Redis | Kind::Valkey => match self.line()? {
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

/// Appends a command of the Redis protocol.
pub fn encode_resp(out: &mut Vec<u8>, words: &[&[u8]]) -> Result<()> {
    write!(out, "*{}\r\n", words.len())?;
    for word in words {
        write!(out, "${}\r\n", word.len())?;
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
    Ok(())
}
