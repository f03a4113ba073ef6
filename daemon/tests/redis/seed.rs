//! Which rounds a random test runs.

use fastrand::Rng;

/// Runs `REDIS_SCALE` times the usual number of rounds. Each has a seed of its own, counted from
/// `REDIS_SEED`, so that a failed one can be run first.
pub fn rounds(usual: u64, mut round: impl FnMut(Rng)) {
    let setting = |name| std::env::var(name).map_or(1, |text| text.parse::<u64>().expect(name));
    for seed in (setting("REDIS_SEED")..).take((usual * setting("REDIS_SCALE")) as usize) {
        let _told_on_failure = Seed(seed);
        round(Rng::with_seed(seed));
    }
}

struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to repeat this round: REDIS_SEED={} make test-redis", self.0);
        }
    }
}
