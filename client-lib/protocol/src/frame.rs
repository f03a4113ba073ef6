//! Frames: a `u32` length and then that many bytes, the first of them an opcode or a status.

/// The bytes that a frame's length takes.
pub const LENGTH_BYTES: usize = 4;

/// What the start of a stream holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Split<'a> {
    /// A whole frame, without its length.
    Frame(&'a [u8]),
    /// Part of a frame, or nothing.
    Incomplete,
    /// A length of zero. The stream cannot go on.
    Empty,
    /// A length over the limit. The stream cannot go on.
    TooLong,
}

/// Finds the first frame. A bad length is reported before any of its body has arrived.
#[inline]
pub fn split(stream: &[u8], max_frame: usize) -> Split<'_> {
    let Some((length, rest)) = stream.split_first_chunk() else { return Split::Incomplete };
    match u32::from_le_bytes(*length) as usize {
        0 => Split::Empty,
        length if length > max_frame => Split::TooLong,
        length => rest.get(..length).map_or(Split::Incomplete, Split::Frame),
    }
}

/// Takes the first frame off a stream, if it is whole.
#[inline]
pub fn take<'a>(stream: &mut &'a [u8], max_frame: usize) -> Option<&'a [u8]> {
    let Split::Frame(frame) = split(stream, max_frame) else { return None };
    *stream = &stream[LENGTH_BYTES + frame.len()..];
    Some(frame)
}

/// The whole frames that a stream starts with.
pub fn each(mut stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || take(&mut stream, usize::MAX))
}

/// Starts a frame, and returns what [`end`] needs.
#[inline]
pub fn begin(out: &mut Vec<u8>, first_byte: u8) -> usize {
    let start = out.len();
    out.extend_from_slice(&[0, 0, 0, 0, first_byte]);
    start
}

/// Fills in the length of the frame that began at `start`.
#[inline]
pub fn end(out: &mut [u8], start: usize) {
    let length = u32::try_from(out.len() - start - LENGTH_BYTES).unwrap_or(u32::MAX);
    out[start..start + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

/// Appends a whole frame.
#[inline]
pub fn write(out: &mut Vec<u8>, first_byte: u8, payload: impl FnOnce(&mut Vec<u8>)) {
    let start = begin(out, first_byte);
    payload(out);
    end(out, start);
}
