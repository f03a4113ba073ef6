//! A byte queue that is appended to at one end and consumed at the other.

use crate::front::limits::ALLOWANCE_BYTES;

#[derive(Debug, Default)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    consumed: usize,
}

impl Buffer {
    #[inline]
    pub(super) fn unconsumed(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.bytes.len() - self.consumed
    }

    /// The vector to append to. What it holds already must be left alone.
    #[inline]
    pub(super) fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    #[inline]
    pub(super) fn consume(&mut self, count: usize) {
        self.consumed += count;
    }

    /// Drops the consumed bytes once they are the greater part, so no byte is moved often.
    #[inline]
    pub(super) fn compact(&mut self) {
        if self.consumed >= self.len() {
            self.bytes.drain(..self.consumed);
            self.consumed = 0;
        }
        if self.bytes.len() < ALLOWANCE_BYTES / 2 {
            self.bytes.shrink_to(ALLOWANCE_BYTES);
        }
    }

    /// The memory in use beyond what every connection is allowed.
    #[inline]
    pub(super) fn excess(&self) -> usize {
        self.bytes.len().saturating_sub(ALLOWANCE_BYTES)
    }
}
