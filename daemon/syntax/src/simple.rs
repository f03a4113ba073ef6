//! The simple binary protocol. Integers are big-endian.

const GET: u8 = 1;
const SET: u8 = 2;

/// A request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// The key.
    pub key: &'a [u8],
    /// The value of a SET, or `None` for a GET.
    pub value: Option<&'a [u8]>,
    /// The bytes that the request takes in the stream.
    pub len: usize,
}

/// Why a stream cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("unknown command; 1 is GET and 2 is SET")]
    Command,
    #[error("the request is longer than --max-frame")]
    TooLong,
}

/// The first byte of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Status {
    Ok = 0,
    NotFound = 1,
    Error = 0xff,
}

/// The request that `input` starts with, or `None` if it has not all arrived.
pub fn parse(input: &[u8], max_bytes: usize) -> Result<Option<Request<'_>>, Error> {
    let field = |at: usize| {
        let Some(length) = input[at..].first_chunk() else { return Ok(None) };
        let end = at + 4 + u32::from_be_bytes(*length) as usize;
        if end > max_bytes { Err(Error::TooLong) } else { Ok(input.get(at + 4..end)) }
    };
    let command = match input.first() {
        None => return Ok(None),
        Some(&command @ (GET | SET)) => command,
        Some(_) => return Err(Error::Command),
    };
    let Some(key) = field(1)? else { return Ok(None) };
    let len = 5 + key.len();
    Ok(match command {
        GET => Some(Request { key, value: None, len }),
        _ => {
            field(len)?.map(|value| Request { key, value: Some(value), len: len + 4 + value.len() })
        }
    })
}

/// Appends a reply.
pub fn reply(out: &mut Vec<u8>, status: Status, body: &[u8]) {
    out.push(status as u8);
    out.extend_from_slice(&(body.len() as u32).to_be_bytes());
    out.extend_from_slice(body);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_whole_only_with_its_last_byte() {
        let set = b"\x02\0\0\0\x01k\0\0\0\x02vv";
        assert!((0..set.len()).all(|len| parse(&set[..len], 64) == Ok(None)));
        assert_eq!(parse(set, 64), Ok(Some(Request { key: b"k", value: Some(b"vv"), len: 12 })));
        assert_eq!(parse(b"\x01\0\0\0\0", 64), Ok(Some(Request { key: b"", value: None, len: 5 })));
    }

    #[test]
    fn faults_are_found_before_the_body() {
        assert_eq!(parse(b"G", 64), Err(Error::Command));
        assert_eq!(parse(b"\x01\xff\xff\xff\xff", 64), Err(Error::TooLong));
        assert_eq!(parse(b"\x02\0\0\0\0\0\0\0\x40", 64), Err(Error::TooLong));
    }
}
