//! Replies in RESP2 or RESP3, decoded as they arrive and within a bound on memory.
//!
//! Any well-framed reply is taken. One that is too large or too deep is read past and stands as an
//! error, so that the replies behind it are not lost.

use crate::tier::upstream::Response;

/// What stands for a reply that was read past.
pub(super) const TOO_LARGE: &str = "ERR the upstream's reply is too large";
const MALFORMED_NUMBER: &str = "ERR the upstream's reply has a malformed number";

const MAX_DEPTH: usize = 16;
/// The rest of a longer line is dropped. An error may quote a whole argument.
const MAX_LINE_BYTES: usize = 64 << 10;
/// What an item of an aggregate takes besides its bytes.
const ITEM_BYTES: usize = 48;

const PUSH: u8 = b'>';
const ATTRIBUTES: u8 = b'|';

#[derive(Clone, Copy, Debug)]
pub(super) struct ReplyLimit {
    /// The most memory that one reply may take.
    pub(super) bytes: usize,
    /// Whether only the item of an array that goes over it is lost, as suits the reply to EXEC.
    pub(super) is_by_item: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Frame {
    Reply(Response),
    Push(Response),
}

/// The stream cannot go on, since there is no telling where the next reply starts.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it does not speak Redis's protocol")]
pub(super) struct ProtocolError;

/// The part of a frame that has come so far. It never looks at a byte twice, and never recurses.
#[derive(Default)]
pub(super) struct Decoder {
    line: Vec<u8>,
    blob: Option<BulkString>,
    /// The outermost first. Only the last may be one that is skipped.
    open: Vec<Aggregate>,
    used_bytes: usize,
}

/// A string whose length has been announced.
struct BulkString {
    marker: u8,
    /// With its line end.
    left: usize,
    bytes: Vec<u8>,
}

struct Aggregate {
    marker: u8,
    /// The values still to come. While it is skipped, those nested in it count too.
    left: usize,
    /// `None` while it is skipped.
    items: Option<Vec<Response>>,
    used_before: usize,
}

impl Decoder {
    /// Takes bytes off `input` until a frame is whole, or there are no more.
    pub(super) fn next(
        &mut self,
        input: &mut &[u8],
        limit: ReplyLimit,
    ) -> Result<Option<Frame>, ProtocolError> {
        loop {
            let value = if let Some(whole) = self.open.pop_if(|last| last.left == 0) {
                if matches!(whole.marker, PUSH | ATTRIBUTES) {
                    self.used_bytes = whole.used_before;
                }
                match whole.marker {
                    PUSH => return Ok(Some(Frame::Push(whole.into_response()))),
                    ATTRIBUTES => None,
                    _ => Some(whole.into_response()),
                }
            } else if input.is_empty() {
                return Ok(None);
            } else if self.blob.is_some() {
                self.take_blob(input)
            } else {
                self.take_line(input, limit)?
            };
            let Some(value) = value else { continue };
            let Some(parent) = self.open.last_mut() else {
                self.used_bytes = 0;
                return Ok(Some(Frame::Reply(value)));
            };
            parent.left -= 1;
            if let Some(items) = &mut parent.items {
                items.push(value);
            }
        }
    }

    fn take_blob(&mut self, input: &mut &[u8]) -> Option<Response> {
        let is_kept = !self.is_skipping();
        let blob = self.blob.as_mut()?;
        let part = input.split_off(..blob.left.min(input.len()))?;
        blob.left -= part.len();
        if is_kept {
            blob.bytes.extend_from_slice(part);
        }
        let BulkString { marker, mut bytes, .. } = self.blob.take_if(|blob| blob.left == 0)?;
        bytes.truncate(bytes.len().saturating_sub("\r\n".len()));
        Some(match marker {
            b'!' => Response::Error(String::from_utf8_lossy(&bytes).into()),
            b'=' => Response::Verbatim(bytes),
            _ => Response::Bytes(bytes),
        })
    }

    fn take_line(
        &mut self,
        input: &mut &[u8],
        limit: ReplyLimit,
    ) -> Result<Option<Response>, ProtocolError> {
        let end = input.iter().position(|&byte| byte == b'\n');
        let (part, rest) = input.split_at(end.map_or(input.len(), |at| at + 1));
        self.line.extend_from_slice(&part[..part.len().min(MAX_LINE_BYTES - self.line.len())]);
        *input = rest;
        if end.is_none() {
            return Ok(None);
        }
        let mut line = std::mem::take(&mut self.line);
        let (&marker, text) = line.split_first().ok_or(ProtocolError)?;
        let value = self.begin(marker, text.strip_suffix(b"\r\n").unwrap_or(text), limit);
        line.clear();
        self.line = line;
        value
    }

    /// The value, if its first line is all of it.
    fn begin(
        &mut self,
        marker: u8,
        text: &[u8],
        limit: ReplyLimit,
    ) -> Result<Option<Response>, ProtocolError> {
        let number = || str::from_utf8(text).ok()?.parse::<i64>().ok();
        let len = || number().and_then(|len| u32::try_from(len).ok()).ok_or(ProtocolError);
        let malformed = || Response::Error(MALFORMED_NUMBER.into());
        Ok(Some(match marker {
            b'_' => Response::Nil,
            b'$' if text == b"-1" => Response::Nil,
            b'*' if text == b"-1" => Response::NilArray,
            b'#' => Response::Boolean(text == b"t"),
            b':' => number().map_or_else(malformed, Response::Integer),
            b'+' | b'-' | b',' | b'(' => {
                self.charge(text.len(), limit);
                match marker {
                    b'+' => Response::Status(String::from_utf8_lossy(text).into()),
                    b'-' => Response::Error(String::from_utf8_lossy(text).into()),
                    b',' => Response::Double(text.into()),
                    _ => Response::BigNumber(text.into()),
                }
            }
            b'$' | b'=' | b'!' => {
                let left = len()? as usize + "\r\n".len();
                self.charge(left, limit);
                let bytes = Vec::with_capacity(if self.is_skipping() { 0 } else { left });
                self.blob = Some(BulkString { marker, left, bytes });
                return Ok(None);
            }
            b'*' | b'~' | PUSH | b'%' | ATTRIBUTES => {
                let values_each = if matches!(marker, b'%' | ATTRIBUTES) { 2 } else { 1 };
                self.enter(marker, values_each * len()? as usize, limit);
                return Ok(None);
            }
            _ => return Err(ProtocolError),
        }))
    }

    fn enter(&mut self, marker: u8, count: usize, limit: ReplyLimit) {
        if let Some(skipped) = self.open.last_mut().filter(|last| last.items.is_none()) {
            let is_item = !matches!(marker, PUSH | ATTRIBUTES);
            skipped.left = skipped.left.saturating_add(count) - usize::from(is_item);
            return;
        }
        let (items, used_before) = (Some(Vec::new()), self.used_bytes);
        self.open.push(Aggregate { marker, left: count, items, used_before });
        self.charge(count * ITEM_BYTES, limit);
        if let Some(Aggregate { items: Some(items), .. }) = self.open.last_mut() {
            items.reserve_exact(count);
        }
    }

    /// Counts the memory of the value that is beginning, or starts to skip what it is a part of.
    fn charge(&mut self, bytes: usize, limit: ReplyLimit) {
        if self.is_skipping() {
            return;
        }
        if self.used_bytes + bytes <= limit.bytes && self.open.len() <= MAX_DEPTH {
            self.used_bytes += bytes;
            return;
        }
        // The items of the outermost array were counted when it began, unless it is what is beginning.
        let is_item = limit.is_by_item && self.used_bytes > 0 && !self.open.is_empty();
        let apart = self.open.iter().rposition(|it| matches!(it.marker, PUSH | ATTRIBUTES));
        let lost = self.open.split_off(apart.unwrap_or(is_item.into()));
        let (marker, used_before) =
            lost.first().map_or((b'*', self.used_bytes), |it| (it.marker, it.used_before));
        // Each of them but the innermost has counted the next as one of its values.
        let left = lost.iter().map(|it| it.left).sum::<usize>() + 1 - lost.len();
        self.used_bytes = used_before;
        self.open.push(Aggregate { marker, left, items: None, used_before });
    }

    fn is_skipping(&self) -> bool {
        self.open.last().is_some_and(|last| last.items.is_none())
    }
}

impl Aggregate {
    fn into_response(self) -> Response {
        match self.items {
            None => Response::Error(TOO_LARGE.into()),
            Some(items) if self.marker == b'%' => {
                let mut items = items.into_iter();
                Response::Map(std::iter::from_fn(|| items.next().zip(items.next())).collect())
            }
            Some(items) if self.marker == b'~' => Response::Set(items),
            Some(items) => Response::Array(items),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The frames up to the end or an error, when the input comes in pieces of these sizes.
    fn frames_of(
        mut input: &[u8],
        limit: ReplyLimit,
        mut size: impl FnMut() -> usize,
    ) -> (Vec<Frame>, Result<(), ProtocolError>) {
        let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
        while !input.is_empty() {
            let mut piece = input.split_off(..size().min(input.len())).unwrap();
            while let Some(frame) = decoder.next(&mut piece, limit).transpose() {
                let Ok(frame) = frame else { return (frames, Err(ProtocolError)) };
                frames.push(frame);
            }
        }
        (frames, Ok(()))
    }

    /// The frames, which must be the same however the input is cut.
    fn decoded(input: &[u8], limit: ReplyLimit) -> Result<Vec<Frame>, ProtocolError> {
        let [whole, rest @ ..] = [usize::MAX, 1, 7].map(|size| frames_of(input, limit, || size));
        assert!(rest.iter().all(|other| *other == whole));
        whole.1.map(|()| whole.0)
    }

    /// Appends a random value, with pushes and attributes in any place. Returns how many pushes.
    fn random_value(random: &mut fastrand::Rng, depth: usize, out: &mut Vec<u8>) -> usize {
        let (count, marker) = (random.usize(..4), random.choice(*b"*~%>|$=!+-,:_").unwrap());
        let values = match marker {
            b'*' | b'~' | PUSH if depth < 4 => count,
            b'%' | ATTRIBUTES if depth < 4 => 2 * count,
            b'$' | b'=' | b'!' => {
                out.extend(format!("{}{}\r\n", marker as char, 50 * count).bytes());
                out.extend((0..50 * count).map(|_| random.u8(..)).chain(*b"\r\n"));
                return 0;
            }
            _ => {
                out.extend(if b"+-,:".contains(&marker) { [marker, 0xff] } else { *b":1" });
                out.extend(b"\r\n");
                return 0;
            }
        };
        out.extend(format!("{}{count}\r\n", marker as char).bytes());
        let mut pushes: usize = (0..values).map(|_| random_value(random, depth + 1, out)).sum();
        if matches!(marker, PUSH | ATTRIBUTES) {
            pushes += usize::from(marker == PUSH) + random_value(random, depth, out);
        }
        pushes
    }

    #[test]
    fn the_next_reply_is_found_after_any_value_under_any_limit() {
        for seed in 0..3000 {
            let (mut random, mut input) = (fastrand::Rng::with_seed(seed), Vec::new());
            let pushes = random_value(&mut random, 0, &mut input);
            input.extend(b":7\r\n");
            let limit = ReplyLimit { bytes: random.usize(..1000), is_by_item: random.bool() };
            let mut frames = decoded(&input, limit).unwrap();
            frames.retain(|frame| matches!(frame, Frame::Reply(_)));
            assert_eq!(frames[1..], [Frame::Reply(Response::Integer(7))], "seed {seed}");
            let all = decoded(&input, ReplyLimit { bytes: 1 << 30, ..limit }).unwrap();
            assert_eq!(all.len(), pushes + 2, "seed {seed}");
        }
    }

    /// What the decoder has counted for a value, at the least.
    fn weight(value: &Response) -> usize {
        match value {
            Response::Bytes(bytes) | Response::Verbatim(bytes) => bytes.len(),
            Response::Array(items) | Response::Set(items) => {
                items.iter().map(|it| ITEM_BYTES + weight(it)).sum()
            }
            Response::Map(pairs) => {
                pairs.iter().map(|(key, value)| 2 * ITEM_BYTES + weight(key) + weight(value)).sum()
            }
            _ => 0,
        }
    }

    #[test]
    fn any_bytes_decode_the_same_however_they_are_cut_and_stay_within_the_limit() {
        const PIECES: &str = "*1\r\n *2\r\n *0\r\n >1\r\n >0\r\n |1\r\n |0\r\n %1\r\n ~3\r\n \
            $1\r\n =0\r\n !2\r\n _\r\n *-1\r\n *4294967295\r\n $4294967295\r\n \r \n - 9";
        let pieces: Vec<_> = PIECES.split(' ').collect();
        for seed in 0..10_000 {
            let (mut random, mut input) = (fastrand::Rng::with_seed(seed), Vec::new());
            for _ in 0..random.usize(1..5) {
                random_value(&mut random, 0, &mut input);
            }
            for _ in 0..random.usize(..6) {
                let at = random.usize(..=input.len());
                let line_start = input[..at].iter().rposition(|&it| it == b'\n').map(|at| at + 1);
                let (at, piece) = (line_start.unwrap_or(0), random.choice(&pieces).unwrap());
                match random.usize(..8) {
                    0 => input.insert(at, random.u8(..)),
                    1 => input.truncate(at),
                    2 => drop(input.splice(at..at, piece.repeat(2 * MAX_DEPTH).bytes())),
                    _ => drop(input.splice(at..at, piece.bytes())),
                }
            }
            let limit = ReplyLimit { bytes: random.usize(..2000), is_by_item: random.bool() };
            let cut = frames_of(&input, limit, || random.usize(1..20));
            assert_eq!(cut, frames_of(&input, limit, || usize::MAX), "seed {seed}");
            for Frame::Reply(value) | Frame::Push(value) in &cut.0 {
                assert!(weight(value) <= limit.bytes, "seed {seed}");
            }
        }
    }

    #[test]
    fn what_is_too_large_stands_as_an_error_in_its_own_place() {
        let (lost, limit) =
            (|| Response::Error(TOO_LARGE.into()), ReplyLimit { bytes: 100, is_by_item: false });
        let input = b"*2\r\n*1\r\n+long\r\n:1\r\n>3\r\n_\r\n_\r\n_\r\n";
        assert_eq!(decoded(input, limit).unwrap(), [Frame::Reply(lost()), Frame::Push(lost())]);
        assert_eq!(
            decoded(input, ReplyLimit { is_by_item: true, ..limit }).unwrap()[0],
            Frame::Reply(Response::Array(vec![lost(), Response::Integer(1)]))
        );
        for input in ["HTTP/1.1 400\r\n", "$?\r\n", "*-2\r\n", "%99999999999\r\n", "\n"] {
            assert_eq!(decoded(input.as_bytes(), limit), Err(ProtocolError));
        }
    }
}
