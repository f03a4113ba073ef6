//! The seconds in which a command took longer than the latency monitor's threshold.

use std::collections::VecDeque;

/// As many as Redis keeps.
const MAX_SAMPLES: usize = 160;

#[derive(Default)]
pub(in crate::front::resp) struct Spikes {
    /// Zero for no monitoring.
    pub(in crate::front::resp) threshold_millis: u64,
    /// Unix seconds, each with its longest command in milliseconds. The oldest is first.
    pub(in crate::front::resp) samples: VecDeque<(u64, u64)>,
    pub(in crate::front::resp) longest_millis: u64,
}

impl Spikes {
    #[inline]
    pub(super) fn wants(&self, millis: u64) -> bool {
        self.threshold_millis > 0 && millis >= self.threshold_millis
    }

    #[cold]
    pub(super) fn add(&mut self, unix_seconds: u64, millis: u64) {
        self.longest_millis = self.longest_millis.max(millis);
        match self.samples.back_mut() {
            Some((second, longest)) if *second == unix_seconds => *longest = millis.max(*longest),
            _ => self.samples.push_back((unix_seconds, millis)),
        }
        if self.samples.len() > MAX_SAMPLES {
            self.samples.pop_front();
        }
    }

    /// False if there were none.
    pub(in crate::front::resp) fn clear(&mut self) -> bool {
        self.longest_millis = 0;
        !std::mem::take(&mut self.samples).is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_seconds_are_kept_with_the_longest_command_of_each() {
        let mut spikes = Spikes::default();
        spikes.add(0, 900);
        (1..=200).for_each(|second| [5, 7, 6].into_iter().for_each(|it| spikes.add(second, it)));
        assert!(spikes.samples.iter().copied().eq((41..=200).map(|second| (second, 7))));
        assert_eq!(spikes.longest_millis, 900);
    }
}
