//! A byte queue that is appended to at one end and consumed at the other.

use super::limits::ALLOWANCE_BYTES;

/// A connection's input or output. Consuming moves nothing until [`Buffer::compact`] is called.
#[derive(Debug, Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    consumed: usize,
}

impl Buffer {
    #[inline]
    pub fn unconsumed(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.consumed
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// The vector to append to. What it holds already must be left alone.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.consumed += count;
    }

    /// Drops the consumed bytes once they are the greater part, so no byte is moved often.
    #[inline]
    pub fn compact(&mut self) {
        if self.consumed >= self.len() {
            self.bytes.drain(..self.consumed);
            self.consumed = 0;
        }
        // Growth at most doubles the capacity, so any more is left over from an earlier frame.
        if self.bytes.capacity() > ALLOWANCE_BYTES.max(4 * self.bytes.len()) {
            self.bytes.shrink_to(ALLOWANCE_BYTES.max(self.bytes.len()));
        }
    }

    /// The memory in use beyond what every connection is allowed.
    #[inline]
    pub fn excess(&self) -> usize {
        self.bytes.len().saturating_sub(ALLOWANCE_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_remainder_does_not_keep_a_long_frames_memory() {
        for remainder in [0, 40 << 10, 100 << 10] {
            let mut buffer = Buffer::default();
            buffer.tail().resize((8 << 20) + remainder, 1);
            buffer.consume(8 << 20);
            buffer.compact();
            assert_eq!(buffer.len(), remainder);
            assert!(buffer.bytes.capacity() <= ALLOWANCE_BYTES + buffer.excess());
        }
    }
}
