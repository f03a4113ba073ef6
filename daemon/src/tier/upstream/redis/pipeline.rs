//! Commands that are sent together, and what their replies say.

use std::io::Write;

use bytes::Bytes;

use super::error::{Result, failure};
use crate::tier::upstream::{RedisCommand, Response};

/// The most memory that any one reply may take.
pub(super) const MAX_REPLY_BYTES: usize = 256 << 20;

/// Encoded commands that go out together on one connection. A clone shares their bytes.
#[derive(Clone, Debug)]
pub(super) struct Pipeline {
    pub(super) encoded: Vec<Bytes>,
    /// Whether they are MULTI, some commands and EXEC.
    pub(super) is_transaction: bool,
    pub(super) max_reply_bytes: usize,
    /// The protocol of their replies.
    pub(super) is_resp3: bool,
    /// Whether the server may take any time to answer.
    pub(super) may_block: bool,
    /// How many of them run a script or a function.
    pub(super) scripts: usize,
}

/// What a user's ACL lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Denial {
    Command,
    Key,
}

impl Pipeline {
    pub(super) fn none() -> Self {
        Self {
            encoded: Vec::new(),
            is_transaction: false,
            max_reply_bytes: MAX_REPLY_BYTES,
            is_resp3: true,
            may_block: false,
            scripts: 0,
        }
    }

    pub(super) fn of(words: &[impl AsRef<[u8]>]) -> Self {
        Self::none().and(words)
    }

    /// Between MULTI and EXEC if there are several.
    pub(super) fn atomic(commands: &[RedisCommand]) -> Self {
        if let [only] = commands { Self::of(&only.words) } else { Self::transaction(commands) }
    }

    pub(super) fn transaction(commands: &[RedisCommand]) -> Self {
        let queued = commands.iter().fold(Self::of(&["MULTI"]), |all, next| all.and(&next.words));
        Self { is_transaction: true, ..queued.and(&["EXEC"]) }
    }

    pub(super) fn and(mut self, words: &[impl AsRef<[u8]>]) -> Self {
        let words = words.iter().map(AsRef::as_ref);
        let mut bytes = Vec::with_capacity(words.clone().fold(16, |sum, it| sum + it.len() + 16));
        let _ = write!(bytes, "*{}\r\n", words.len());
        for word in words {
            let _ = write!(bytes, "${}\r\n", word.len());
            bytes.extend_from_slice(word);
            bytes.extend_from_slice(b"\r\n");
        }
        self.encoded.push(bytes.into());
        self
    }

    /// For a transaction, the replies within EXEC's, or the first reason why it did not run.
    pub(super) fn results(&self, mut replies: Vec<Response>) -> Result<Vec<Response>> {
        match replies.last_mut() {
            _ if !self.is_transaction => Ok(replies),
            Some(Response::Array(results)) => Ok(std::mem::take(results)),
            _ => {
                let reason = replies.iter().find_map(Response::error).unwrap_or_default();
                Err(failure(format_args!("the upstream refused the transaction: {reason}")))
            }
        }
    }
}

impl Response {
    pub(super) fn text(&self) -> Option<&str> {
        match self {
            Self::Bytes(bytes) => str::from_utf8(bytes).ok(),
            Self::Verbatim(bytes) => str::from_utf8(Self::verbatim_text(bytes)).ok(),
            Self::Status(text) => Some(text),
            _ => None,
        }
    }

    pub(super) fn into_bytes(self) -> Option<Vec<u8>> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    /// An integer that is not negative.
    pub(super) fn count(&self) -> Option<usize> {
        if let Self::Integer(count) = *self { count.try_into().ok() } else { None }
    }

    pub(super) fn is_wrong_type(&self) -> bool {
        self.error().is_some_and(|message| message.starts_with("WRONGTYPE"))
    }

    pub(super) fn error(&self) -> Option<&str> {
        if let Self::Error(message) = self { Some(message) } else { None }
    }

    /// The value under a name in a map.
    pub(super) fn get(&self, name: &str) -> Option<&Self> {
        let Self::Map(pairs) = self else { return None };
        Some(&pairs.iter().find(|(key, _)| key.text() == Some(name))?.1)
    }

    /// The text under a name in a map.
    pub(super) fn field(&self, name: &str) -> Option<&str> {
        self.get(name)?.text()
    }

    /// Redis looks at the command before its keys, and tells the two apart only in words.
    pub(super) fn denial(&self) -> Option<Denial> {
        let message = self.error()?;
        if message.starts_with("NOPERM") {
            return Some(if message.contains(" to run ") { Denial::Command } else { Denial::Key });
        }
        message.starts_with("ERR unknown command").then_some(Denial::Command)
    }
}
