//! Measures a request instead of writing it.

use crate::wire::Append;

#[derive(Default)]
pub(super) struct Size {
    pub(super) bytes: usize,
    pub(super) longest_key: usize,
}

impl Append for Size {
    fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes = self.bytes.saturating_add(bytes.len());
        self
    }

    fn key(&mut self, bytes: &[u8]) -> &mut Self {
        self.longest_key = self.longest_key.max(bytes.len());
        self.u16(0).raw(bytes)
    }
}
