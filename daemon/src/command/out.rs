//! Replies, in the types of either version of the protocol.

use super::failure::{Failure, Replied};
use crate::cache::{NO_ROOM, PendingReply};

/// Takes a reply piece by piece, and appends each as RESP at once, so that nothing is allocated or copied twice.
pub struct Out<'a> {
    bytes: &'a mut Vec<u8>,
    pub is_resp3: bool,
    /// The length that stored data may not take the bytes past.
    end: usize,
}

impl<'a> Out<'a> {
    #[inline]
    pub fn new(bytes: &'a mut Vec<u8>, is_resp3: bool, room: usize) -> Self {
        Self { end: bytes.len().saturating_add(room), bytes, is_resp3 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn bytes(&mut self) -> &mut Vec<u8> {
        self.bytes
    }

    /// A reply that is written from what `work` comes to.
    pub fn later<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>> + Send + 'static,
        write: impl FnOnce(T, &mut Out<'_>) -> Replied + Send + 'static,
    ) -> PendingReply {
        let (is_resp3, room) = (self.is_resp3, self.room());
        Box::pin(async move {
            let (result, mut bytes) = (work.await, Vec::new());
            let mut out = Out::new(&mut bytes, is_resp3, room);
            let replied = result.and_then(|result| write(result, &mut out));
            out.end(0, replied);
            Ok(bytes)
        })
    }

    pub fn room(&self) -> usize {
        self.end.saturating_sub(self.len())
    }

    /// Ends the reply that began at `start`. A failure takes the place of what was written.
    #[inline]
    pub fn end(&mut self, start: usize, replied: Replied) {
        if let Err(failure) = replied {
            self.bytes.truncate(start);
            failure.write(self.bytes);
        }
    }

    #[inline]
    pub fn ok(&mut self) -> Replied {
        self.raw(b"+OK\r\n")
    }

    pub fn status(&mut self, text: &str) -> Replied {
        self.bytes.push(b'+');
        self.bytes.extend_from_slice(text.as_bytes());
        self.raw(b"\r\n")
    }

    /// An error that another server gave, with its code.
    pub fn relayed_error(&mut self, text: &str) -> Replied {
        [b"-", text.replace(['\r', '\n'], " ").as_bytes(), b"\r\n"]
            .into_iter()
            .try_for_each(|part| self.raw(part))
    }

    /// A number that does not fit saturates.
    #[inline]
    pub fn integer(&mut self, number: impl TryInto<i64>) -> Replied {
        self.header(b':', number.try_into().unwrap_or(i64::MAX));
        Ok(())
    }

    pub fn double(&mut self, number: f64) -> Replied {
        let text = localcached_syntax::double::print(number);
        if !self.is_resp3 {
            return self.text(text);
        }
        [b",", text.as_bytes(), b"\r\n"].into_iter().try_for_each(|part| self.raw(part))
    }

    /// Whether the reply that began at `start` is a nil of any kind.
    pub fn is_null_from(&self, start: usize) -> bool {
        matches!(&self.bytes[start..], b"_\r\n" | b"$-1\r\n" | b"*-1\r\n")
    }

    /// Stored data, if there is room for it.
    #[inline]
    pub fn bulk(&mut self, data: &[u8]) -> Replied {
        if self.len() + data.len() > self.end {
            return Err(NO_ROOM.into());
        }
        self.text(data)
    }

    /// A bulk string that is known to be short.
    #[inline]
    pub fn text(&mut self, text: impl AsRef<[u8]>) -> Replied {
        self.header(b'$', text.as_ref().len());
        self.bytes.extend_from_slice(text.as_ref());
        self.raw(b"\r\n")
    }

    #[inline]
    pub fn bulk_or_null(&mut self, data: Option<&[u8]>) -> Replied {
        match data {
            Some(data) => self.bulk(data),
            None => self.null(),
        }
    }

    /// Lines that are to be shown as they are.
    pub fn verbatim(&mut self, text: &str) -> Replied {
        if !self.is_resp3 || text.len() > self.room() {
            return self.bulk(text.as_bytes());
        }
        self.header(b'=', text.len() + 4);
        [b"txt:", text.as_bytes(), b"\r\n"].into_iter().try_for_each(|part| self.raw(part))
    }

    #[inline]
    pub fn null(&mut self) -> Replied {
        self.raw(if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" })
    }

    pub fn null_array(&mut self) -> Replied {
        self.raw(if self.is_resp3 { b"_\r\n" } else { b"*-1\r\n" })
    }

    pub fn empty_array(&mut self) -> Replied {
        self.raw(b"*0\r\n")
    }

    pub fn array(&mut self, len: usize) -> &mut Self {
        self.header(b'*', len)
    }

    pub fn map(&mut self, pairs: usize) -> &mut Self {
        if self.is_resp3 { self.header(b'%', pairs) } else { self.array(2 * pairs) }
    }

    pub fn set(&mut self, len: usize) -> &mut Self {
        self.header(if self.is_resp3 { b'~' } else { b'*' }, len)
    }

    pub fn push(&mut self, len: usize) -> &mut Self {
        self.header(if self.is_resp3 { b'>' } else { b'*' }, len)
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, items: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) -> Replied {
        self.array(items.len());
        items.into_iter().try_for_each(|item| self.bulk(item.as_ref()))
    }

    /// A map's key, for its value to follow.
    pub fn key(&mut self, name: &str) -> &mut Self {
        let _ = self.text(name);
        self
    }

    #[inline]
    fn raw(&mut self, bytes: &[u8]) -> Replied {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    #[inline]
    fn header(&mut self, marker: u8, number: impl itoa::Integer) -> &mut Self {
        self.bytes.push(marker);
        self.bytes.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.bytes.extend_from_slice(b"\r\n");
        self
    }
}
