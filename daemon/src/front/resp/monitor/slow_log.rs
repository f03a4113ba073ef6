//! The latest commands that took long.

use std::collections::VecDeque;

use localcached_syntax::Args;

/// A command is cut to these, as in Redis.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;
/// What the entries may take together, however many are allowed.
const MAX_BYTES: usize = 16 << 20;

pub(in crate::front::resp) struct SlowLog {
    /// Negative for no log.
    pub(in crate::front::resp) threshold_micros: i64,
    max_len: usize,
    /// The newest is first.
    entries: VecDeque<SlowCommand>,
    bytes: usize,
    next_id: u64,
}

pub(in crate::front::resp) struct SlowCommand {
    pub(in crate::front::resp) id: u64,
    pub(in crate::front::resp) unix_seconds: u64,
    pub(in crate::front::resp) micros: u64,
    pub(in crate::front::resp) words: Vec<Vec<u8>>,
    /// The client's address and name.
    pub(in crate::front::resp) origin: (String, String),
}

impl Default for SlowLog {
    fn default() -> Self {
        let (entries, bytes, next_id) = Default::default();
        Self { threshold_micros: 10_000, max_len: 128, entries, bytes, next_id }
    }
}

impl SlowLog {
    #[inline]
    pub(super) fn wants(&self, micros: u64) -> bool {
        u64::try_from(self.threshold_micros).is_ok_and(|threshold| micros >= threshold)
    }

    #[cold]
    pub(super) fn add(
        &mut self,
        unix_seconds: u64,
        micros: u64,
        (name, args): (&str, Args<'_>),
        has_failed: bool,
        origin: (String, String),
    ) {
        let kept = if args.len() > MAX_WORDS { MAX_WORDS - 1 } else { args.len() };
        let public = public_words(name, args, has_failed);
        let show = |(at, word)| if at < public { cut(word) } else { b"(redacted)".to_vec() };
        let mut words: Vec<_> = args.take(kept).enumerate().map(show).collect();
        if kept < args.len() {
            words.push(format!("... ({} more arguments)", args.len() - kept).into());
        }
        let entry = SlowCommand { id: self.next_id, unix_seconds, micros, words, origin };
        self.next_id += 1;
        self.bytes += entry.bytes();
        self.entries.push_front(entry);
        self.trim();
    }

    pub(in crate::front::resp) fn entries(&self) -> &VecDeque<SlowCommand> {
        &self.entries
    }

    pub(in crate::front::resp) fn clear(&mut self) {
        (self.entries, self.bytes) = Default::default();
    }

    pub(in crate::front::resp) fn max_len(&self) -> usize {
        self.max_len
    }

    pub(in crate::front::resp) fn set_max_len(&mut self, max_len: usize) {
        self.max_len = max_len;
        self.trim();
    }

    fn trim(&mut self) {
        while (self.entries.len() > self.max_len || self.bytes > MAX_BYTES)
            && let Some(oldest) = self.entries.pop_back()
        {
            self.bytes -= oldest.bytes();
        }
    }
}

impl SlowCommand {
    fn bytes(&self) -> usize {
        let words = self.words.iter().map(|word| size_of_val(word) + word.len());
        size_of::<Self>() + self.origin.0.len() + self.origin.1.len() + words.sum::<usize>()
    }
}

/// How many of the first words cannot be a password, even in a command that is malformed.
fn public_words(name: &str, args: Args<'_>, has_failed: bool) -> usize {
    let is =
        |at, word: &str| args.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    match name {
        "hello" if is(1, "2") || is(1, "3") => 2 + usize::from(is(2, "auth")),
        "hello" | "auth" => 1,
        // No setting here is secret, but a program may try one of Redis's that is.
        "config|set" if has_failed => 3,
        // An upstream may be asked to run these.
        _ if is(0, "migrate") || is(0, "acl") => 1,
        _ => usize::MAX,
    }
}

fn cut(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(MAX_WORD_BYTES) {
        Some((kept, rest @ [_, ..])) => {
            [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    }
}
