//! The calls of each command, and the errors of each kind.

use std::collections::BTreeMap;

use foldhash::HashMap;

/// The last bucket ends at over half an hour.
const BUCKETS: usize = 32;
/// A script can make error codes up. Those beyond these bounds count as `ERR`.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;

#[derive(Default)]
pub(in crate::front::resp) struct Counts {
    /// By where the name lies in memory and its length, which is quicker than by its letters. All names
    /// come from the rows of the command table.
    commands: HashMap<(usize, usize), (&'static str, CommandCounts)>,
    pub(in crate::front::resp) errors: BTreeMap<String, u64>,
}

#[derive(Clone, Default)]
pub(in crate::front::resp) struct CommandCounts {
    pub(in crate::front::resp) calls: u64,
    pub(in crate::front::resp) nanos: u64,
    /// Refused before they ran. They are not among the calls.
    pub(in crate::front::resp) rejected: u64,
    pub(in crate::front::resp) failed: u64,
    /// Bucket `n` has the calls that took up to 2^n microseconds, and fit no earlier one.
    buckets: [u64; BUCKETS],
}

impl Counts {
    #[inline]
    pub(in crate::front::resp) fn of(&mut self, name: &'static str) -> &mut CommandCounts {
        let entry = self.commands.entry((name.as_ptr().addr(), name.len()));
        &mut entry.or_insert_with(|| (name, CommandCounts::default())).1
    }

    /// Counts a reply that starts with `-`.
    #[cold]
    pub(in crate::front::resp) fn add_error(&mut self, reply: &[u8]) {
        let code = reply[1..].split(u8::is_ascii_whitespace).next().unwrap_or_default();
        let is_plain = (1..=MAX_CODE_BYTES).contains(&code.len())
            && code.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let has_room =
            |code: &&str| self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(*code);
        let code = str::from_utf8(code).ok().filter(|_| is_plain).filter(has_room);
        *self.errors.entry(code.unwrap_or("ERR").into()).or_default() += 1;
    }

    pub(in crate::front::resp) fn by_name(&self) -> BTreeMap<&'static str, CommandCounts> {
        let mut sums = BTreeMap::<_, CommandCounts>::new();
        for (name, counts) in self.commands.values() {
            let sum = sums.entry(*name).or_default();
            sum.calls += counts.calls;
            sum.nanos += counts.nanos;
            sum.rejected += counts.rejected;
            sum.failed += counts.failed;
            sum.buckets.iter_mut().zip(counts.buckets).for_each(|(sum, count)| *sum += count);
        }
        sums
    }
}

impl CommandCounts {
    #[inline]
    pub(super) fn add_call(&mut self, nanos: u64, has_failed: bool) {
        self.calls += 1;
        self.nanos += nanos;
        self.failed += u64::from(has_failed);
        let bucket = u64::BITS - (nanos.saturating_sub(1) / 1000).leading_zeros();
        self.buckets[(bucket as usize).min(BUCKETS - 1)] += 1;
    }

    /// The end of each bucket that is in use, in microseconds, with the calls that took no longer.
    pub(in crate::front::resp) fn histogram(&self) -> Vec<(u64, u64)> {
        let used = self.buckets.iter().enumerate().filter(|(_, count)| **count > 0);
        let cumulate = |sum: &mut u64, (bucket, count): (usize, &u64)| {
            *sum += count;
            Some((1 << bucket, *sum))
        };
        used.scan(0, cumulate).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_end() {
        let mut counts = CommandCounts::default();
        [0, 1000, 1001, 2000, 8000, 8001].into_iter().for_each(|it| counts.add_call(it, false));
        assert_eq!(counts.histogram(), [(1, 2), (2, 4), (8, 5), (16, 6)]);
    }
}
