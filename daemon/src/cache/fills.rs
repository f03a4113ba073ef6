//! Keeps a slow fill from putting back a value that has changed since it was fetched.

use std::collections::HashMap;

/// The right to store what is being fetched for a key. Any change to that key voids it.
#[derive(Debug)]
#[must_use = "a token is kept until it is redeemed"]
pub(super) struct FillToken(u64);

#[derive(Debug, Default)]
pub(super) struct Fills {
    /// A key's one valid token. A newer token voids an older one.
    open: HashMap<Vec<u8>, u64>,
    issued: u64,
}

impl Fills {
    pub(super) fn begin(&mut self, key: &[u8]) -> FillToken {
        self.issued += 1;
        self.open.insert(key.to_vec(), self.issued);
        FillToken(self.issued)
    }

    /// Whether the key is unchanged since the token was issued.
    pub(super) fn redeem(&mut self, key: &[u8], token: FillToken) -> bool {
        self.open.get(key) == Some(&token.0) && self.open.remove(key).is_some()
    }

    #[inline]
    pub(super) fn void(&mut self, key: &[u8]) {
        if !self.open.is_empty() {
            self.open.remove(key);
        }
    }

    pub(super) fn void_all(&mut self) {
        self.open.clear();
    }
}
