//! Requests, and their bytes.
//!
//! [`Request`] is decoded and encoded here. `items` has the parts that concern one key, which several
//! requests share. Encoding runs twice: first into `size`, to check the limits, and then for real.

mod items;
mod size;

use self::items::flag;
pub use self::items::{Condition, Fetch, FieldEdit, Put, Remove, format};
use self::size::Size;
use crate::frame;
use crate::names::{self, DEFAULT_REGION};
use crate::status::{Fault, Status};
use crate::wire::{Append, Fields};

/// The longest key, prefix or topic.
pub const MAX_KEY_BYTES: usize = u16::MAX as usize;
/// The highest frame limit that a daemon can have.
pub const MAX_FRAME_BYTES: usize = 1 << 30;
/// The most items in one request for many keys.
pub const MAX_ITEMS: usize = 1024;

mod opcode {
    pub const SET: u8 = 0x01;
    pub const GET: u8 = 0x02;
    pub const DEL: u8 = 0x03;
    pub const PING: u8 = 0x04;
    pub const STATS: u8 = 0x05;
    pub const SUBSCRIBE: u8 = 0x20;
    pub const UNSUBSCRIBE: u8 = 0x21;
    pub const HELLO: u8 = 0x30;
    pub const ATTACH: u8 = 0x31;
    pub const FETCH: u8 = 0x40;
    pub const PUT: u8 = 0x41;
    pub const REMOVE: u8 = 0x42;
    pub const EXPIRE: u8 = 0x43;
    pub const INCREMENT: u8 = 0x44;
    pub const FETCH_MANY: u8 = 0x45;
    pub const PUT_MANY: u8 = 0x46;
    pub const REMOVE_MANY: u8 = 0x47;
    pub const SCAN: u8 = 0x48;
    pub const REMOVE_PREFIX: u8 = 0x49;
    pub const FLUSH: u8 = 0x4a;
    pub const HASH_FETCH: u8 = 0x4b;
    pub const HASH_FETCH_ALL: u8 = 0x4c;
    pub const HASH_EDIT: u8 = 0x4d;
    pub const LEASE: u8 = 0x4e;
    pub const FILL: u8 = 0x4f;
    pub const RELEASE: u8 = 0x50;
    pub const IS_MEMBER: u8 = 0x51;
    pub const IN_REGION: u8 = 0x60;
    pub const ADMINISTER: u8 = 0x61;

    /// The requests that IN_REGION takes.
    pub const REGIONAL: std::ops::Range<u8> = FETCH..IN_REGION;
}

const TOO_MANY_ITEMS: Fault =
    Fault { status: Status::TOO_LARGE, message: "a request takes at most 1,024 keys or fields" };

/// A request. `docs/applications/protocol.md` gives the meaning of each, and of its fields.
#[allow(missing_docs)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request<'a> {
    /// Always unconditional, with a UTF-8 key.
    Set(Put<'a>),
    Get(&'a str),
    Del(&'a str),
    Ping,
    Stats,
    /// STATS with a payload.
    Report,
    Subscribe(&'a str),
    Unsubscribe(&'a str),
    Hello,
    Attach {
        layout_version: u64,
    },
    Fetch(Fetch<'a>),
    Put(Put<'a>),
    Remove(Remove<'a>),
    Expire {
        key: &'a [u8],
        ttl_ms: u64,
    },
    Increment {
        quiet: bool,
        key: &'a [u8],
        delta: i64,
        ttl_ms: u64,
    },
    FetchMany(Vec<Fetch<'a>>),
    PutMany(Vec<Put<'a>>),
    RemoveMany(Vec<Remove<'a>>),
    Scan {
        prefix: &'a [u8],
        cursor: u64,
    },
    RemovePrefix {
        quiet: bool,
        prefix: &'a [u8],
        cursor: u64,
    },
    Flush,
    HashFetch {
        key: &'a [u8],
        fields: Vec<&'a [u8]>,
    },
    HashFetchAll {
        key: &'a [u8],
    },
    HashEdit {
        quiet: bool,
        key: &'a [u8],
        edits: Vec<FieldEdit<'a>>,
    },
    Lease {
        waits: bool,
        hold_ms: u64,
        items: Vec<Fetch<'a>>,
    },
    /// Each write with its lease's token.
    Fill(Vec<(u64, Put<'a>)>),
    /// Each key with its lease's token.
    Release(Vec<(u64, &'a [u8])>),
    IsMember {
        key: &'a [u8],
        member: &'a [u8],
    },
    /// An administrative request from the command line, in JSON.
    Administer(&'a [u8]),
}

impl<'a> Request<'a> {
    /// The region that a frame addresses, and the request within it for [`Request::decode`].
    #[inline]
    pub fn split_region(frame: &'a [u8]) -> Result<(&'a str, &'a [u8]), Fault> {
        let [opcode::IN_REGION, payload @ ..] = frame else { return Ok((DEFAULT_REGION, frame)) };
        let mut fields = Fields(payload);
        let region = names::region(fields.key()?).map_err(Fault::bad_payload)?;
        match fields.0.first() {
            Some(inner) if opcode::REGIONAL.contains(inner) => Ok((region, fields.0)),
            _ => Err(Fault::bad_payload("IN_REGION takes a request from 0x40 to 0x5f")),
        }
    }

    /// Decodes a frame without its length.
    #[inline]
    pub fn decode(frame: &'a [u8]) -> Result<Self, Fault> {
        let fields = &mut Fields(frame);
        let request = match fields.u8()? {
            opcode::SET => return Put::decode_set(fields).map(Self::Set),
            opcode::GET => Self::Get(fields.str()?),
            opcode::DEL => Self::Del(fields.str()?),
            opcode::PING => Self::Ping,
            opcode::STATS if fields.0.is_empty() => Self::Stats,
            opcode::STATS => return Ok(Self::Report),
            opcode::SUBSCRIBE => Self::Subscribe(fields.str()?),
            opcode::UNSUBSCRIBE => Self::Unsubscribe(fields.str()?),
            opcode::HELLO => Self::Hello,
            opcode::ATTACH => Self::Attach { layout_version: fields.u64()? },
            opcode::FETCH => Self::Fetch(Fetch::decode(fields)?),
            opcode::PUT => Self::Put(Put::decode(fields)?),
            opcode::REMOVE => Self::Remove(Remove::decode(fields)?),
            opcode::EXPIRE => Self::Expire { key: fields.key()?, ttl_ms: fields.u64()? },
            opcode::INCREMENT => Self::Increment {
                quiet: flag(fields)?,
                key: fields.key()?,
                delta: fields.i64()?,
                ttl_ms: fields.u64()?,
            },
            opcode::FETCH_MANY => Self::FetchMany(list(fields, Fetch::decode)?),
            opcode::PUT_MANY => Self::PutMany(list(fields, Put::decode)?),
            opcode::REMOVE_MANY => Self::RemoveMany(list(fields, Remove::decode)?),
            opcode::SCAN => Self::Scan { prefix: fields.key()?, cursor: fields.u64()? },
            opcode::REMOVE_PREFIX => Self::RemovePrefix {
                quiet: flag(fields)?,
                prefix: fields.key()?,
                cursor: fields.u64()?,
            },
            opcode::FLUSH => Self::Flush,
            opcode::HASH_FETCH => {
                Self::HashFetch { key: fields.key()?, fields: list(fields, Fields::key)? }
            }
            opcode::HASH_FETCH_ALL => Self::HashFetchAll { key: fields.key()? },
            opcode::HASH_EDIT => Self::HashEdit {
                quiet: flag(fields)?,
                key: fields.key()?,
                edits: list(fields, |fields| Ok((fields.key()?, fields.optional_value()?)))?,
            },
            opcode::LEASE => Self::Lease {
                waits: flag(fields)?,
                hold_ms: fields.u64()?,
                items: list(fields, Fetch::decode)?,
            },
            opcode::FILL => Self::Fill(list(fields, Put::decode_fill)?),
            opcode::RELEASE => {
                Self::Release(list(fields, |fields| Ok((fields.u64()?, fields.key()?)))?)
            }
            opcode::IS_MEMBER => Self::IsMember { key: fields.key()?, member: fields.key()? },
            opcode::ADMINISTER => Self::Administer(fields.value()?),
            _ => return Err(Fault::bad_payload("unknown opcode")),
        };
        fields.end().map(|()| request)
    }

    /// The region and key of a frame that is about one key, found without decoding the rest.
    #[inline]
    pub fn peek_key(frame: &'a [u8]) -> Option<(&'a str, &'a [u8])> {
        let (region, frame) = Self::split_region(frame).ok()?;
        let before_key = match *frame.first()? {
            opcode::GET | opcode::DEL | opcode::FETCH | opcode::EXPIRE => 1,
            opcode::REMOVE | opcode::INCREMENT => 2,
            opcode::SET | opcode::PUT => 3,
            _ => return None,
        };
        Some((region, Fields(frame.get(before_key..)?).key().ok()?))
    }

    /// Appends the request's frame, or nothing if it is over `max_frame` or another limit.
    pub fn encode(&self, out: &mut Vec<u8>, max_frame: usize) -> Result<(), Fault> {
        self.encode_in(DEFAULT_REGION, out, max_frame)
    }

    /// [`Request::encode`] for a request that addresses a region. In any other than `default`, the
    /// daemon takes only the requests of `opcode::REGIONAL`.
    pub fn encode_in(
        &self,
        region: &str,
        out: &mut Vec<u8>,
        max_frame: usize,
    ) -> Result<(), Fault> {
        if self.item_count() > MAX_ITEMS {
            return Err(TOO_MANY_ITEMS);
        }
        let mut size = Size::default();
        self.append_to(append_region(&mut size, region));
        let too_large = |message| Err(Fault { status: Status::TOO_LARGE, message });
        if size.longest_key > MAX_KEY_BYTES {
            return too_large("a key, field, prefix or topic is longer than 65,535 bytes");
        }
        if size.bytes > max_frame.min(MAX_FRAME_BYTES) {
            return too_large("the request is longer than the daemon's --max-frame");
        }
        out.reserve(frame::LENGTH_BYTES + size.bytes);
        self.append_to(append_region(out.u32(size.bytes as u32), region));
        Ok(())
    }

    fn item_count(&self) -> usize {
        match self {
            Self::FetchMany(items) | Self::Lease { items, .. } => items.len(),
            Self::Fill(items) => items.len(),
            Self::Release(items) => items.len(),
            Self::PutMany(items) => items.len(),
            Self::RemoveMany(items) => items.len(),
            Self::HashFetch { fields, .. } => fields.len(),
            Self::HashEdit { edits, .. } => edits.len(),
            _ => 1,
        }
    }

    fn append_to<A: Append>(&self, out: &mut A) {
        match self {
            Self::Set(put) => put.append_set(out.u8(opcode::SET)),
            Self::Get(key) => out.u8(opcode::GET).key(key.as_bytes()),
            Self::Del(key) => out.u8(opcode::DEL).key(key.as_bytes()),
            Self::Ping => out.u8(opcode::PING),
            Self::Stats => out.u8(opcode::STATS),
            Self::Report => out.u8(opcode::STATS).u8(1),
            Self::Subscribe(topic) => out.u8(opcode::SUBSCRIBE).key(topic.as_bytes()),
            Self::Unsubscribe(topic) => out.u8(opcode::UNSUBSCRIBE).key(topic.as_bytes()),
            Self::Hello => out.u8(opcode::HELLO),
            Self::Attach { layout_version } => out.u8(opcode::ATTACH).u64(*layout_version),
            Self::Fetch(fetch) => fetch.append(out.u8(opcode::FETCH)),
            Self::Put(put) => put.append(out.u8(opcode::PUT)),
            Self::Remove(remove) => remove.append(out.u8(opcode::REMOVE)),
            Self::Expire { key, ttl_ms } => out.u8(opcode::EXPIRE).key(key).u64(*ttl_ms),
            Self::Increment { quiet, key, delta, ttl_ms } => {
                out.u8(opcode::INCREMENT).u8(u8::from(*quiet)).key(key).i64(*delta).u64(*ttl_ms)
            }
            Self::FetchMany(items) => append_list(out.u8(opcode::FETCH_MANY), items, Fetch::append),
            Self::PutMany(items) => append_list(out.u8(opcode::PUT_MANY), items, Put::append),
            Self::RemoveMany(items) => {
                append_list(out.u8(opcode::REMOVE_MANY), items, Remove::append)
            }
            Self::Scan { prefix, cursor } => out.u8(opcode::SCAN).key(prefix).u64(*cursor),
            Self::RemovePrefix { quiet, prefix, cursor } => {
                out.u8(opcode::REMOVE_PREFIX).u8(u8::from(*quiet)).key(prefix).u64(*cursor)
            }
            Self::Flush => out.u8(opcode::FLUSH),
            Self::HashFetch { key, fields } => {
                append_list(out.u8(opcode::HASH_FETCH).key(key), fields, |field, out| {
                    out.key(field)
                })
            }
            Self::HashFetchAll { key } => out.u8(opcode::HASH_FETCH_ALL).key(key),
            Self::HashEdit { quiet, key, edits } => {
                let out = out.u8(opcode::HASH_EDIT).u8(u8::from(*quiet)).key(key);
                append_list(out, edits, |&(field, value), out| out.key(field).optional_value(value))
            }
            Self::Lease { waits, hold_ms, items } => append_list(
                out.u8(opcode::LEASE).u8(u8::from(*waits)).u64(*hold_ms),
                items,
                Fetch::append,
            ),
            Self::Fill(items) => append_list(out.u8(opcode::FILL), items, |(token, put), out| {
                put.append(out.u64(*token))
            }),
            Self::Release(items) => {
                append_list(out.u8(opcode::RELEASE), items, |(token, key), out| {
                    out.u64(*token).key(key)
                })
            }
            Self::IsMember { key, member } => out.u8(opcode::IS_MEMBER).key(key).key(member),
            Self::Administer(json) => out.u8(opcode::ADMINISTER).value(json),
        };
    }
}

#[inline]
fn append_region<'o, A: Append>(out: &'o mut A, region: &str) -> &'o mut A {
    if region == DEFAULT_REGION { out } else { out.u8(opcode::IN_REGION).key(region.as_bytes()) }
}

fn list<'a, T>(
    fields: &mut Fields<'a>,
    item: fn(&mut Fields<'a>) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    let count = usize::from(fields.u16()?);
    if count > MAX_ITEMS {
        return Err(TOO_MANY_ITEMS);
    }
    (0..count).map(|_| item(fields)).collect()
}

fn append_list<'o, A: Append, T>(
    out: &'o mut A,
    items: &[T],
    append: fn(&T, &'o mut A) -> &'o mut A,
) -> &'o mut A {
    items.iter().fold(out.u16(items.len() as u16), |out, item| append(item, out))
}
