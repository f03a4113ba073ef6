//! The first byte of a reply.

/// How a request ended. A client must expect codes that it does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u8);

impl Status {
    /// Done.
    pub const OK: Self = Self(0x00);
    /// The key has no entry.
    pub const NOT_FOUND: Self = Self(0x01);
    /// The entry still has the version that the request named.
    pub const NOT_MODIFIED: Self = Self(0x02);
    /// The condition of a write did not hold.
    pub const CONFLICT: Self = Self(0x03);
    /// The connection now holds the key's lease. In a push: a lease that it waits for has ended.
    pub const LEASED: Self = Self(0x04);
    /// The key's lease is taken.
    pub const BUSY: Self = Self(0x05);
    /// The request is malformed.
    pub const BAD_PAYLOAD: Self = Self(0x10);
    /// The format is not one that the request takes.
    pub const UNSUPPORTED_FORMAT: Self = Self(0x11);
    /// The frame or the value is too long.
    pub const TOO_LARGE: Self = Self(0x12);
    /// The daemon failed.
    pub const INTERNAL: Self = Self(0x13);
    /// The peer may not do this.
    pub const UNAUTHORIZED: Self = Self(0x14);
    /// In a push: events were missed.
    pub const LAGGED: Self = Self(0x15);
    /// The key breaks the key rule.
    pub const INVALID_KEY_FORMAT: Self = Self(0x16);
    /// The value would fit, but not now.
    pub const NO_ROOM: Self = Self(0x17);
    /// The value is not an integer, or the sum would overflow.
    pub const NOT_A_NUMBER: Self = Self(0x18);
    /// One of the daemon's limits has been reached.
    pub const LIMIT: Self = Self(0x19);
    /// Not a status: the first byte of a push.
    pub const PUSH: Self = Self(0x80);
}

/// Why some bytes could not be decoded, or a request encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    /// What the daemon answers.
    pub status: Status,
    /// The cause, for people.
    pub message: &'static str,
}

impl Fault {
    pub(crate) const fn bad_payload(message: &'static str) -> Self {
        Self { status: Status::BAD_PAYLOAD, message }
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.message)
    }
}

impl std::error::Error for Fault {}
