//! `kill -9` under writes. `DISK_KILL_ROUNDS` sets how often.

use std::io::Write;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::signal::Signal::SIGKILL;

use crate::common::{Data, MODES, noise};
use crate::support::{Daemon, Reply, Resp, wait_until};

const WRITERS: usize = 4;
/// Each writer goes round this many keys.
const KEYS: usize = 101;
/// Large beside the memory, so that kills meet flushes and merges.
const VALUE_BYTES: usize = 4000;
const FLAGS: [&str; 2] = ["--disk-memory", "8MiB"];

/// What a writer's change with this number leaves in its key.
fn value(number: usize) -> Option<Vec<u8>> {
    (!number.is_multiple_of(7)).then(|| noise(number, VALUE_BYTES))
}

/// Makes changes until the daemon dies. Returns the number of the last that was acknowledged.
fn write_on(mut resp: Resp, writer: usize, mut last: usize, progress: &AtomicUsize) -> usize {
    loop {
        let key = format!("{writer}:{}", (last + 1) % KEYS);
        let change = match value(last + 1) {
            Some(value) => Resp::encode(&[b"SET", key.as_bytes(), &value]),
            None => Resp::encode(&["DEL", &key]),
        };
        let count = Resp::encode(&["HINCRBY", "counts", &writer.to_string(), "1"]);
        let request = [Resp::encode(&["MULTI"]), change, count, Resp::encode(&["EXEC"])].concat();
        if resp.0.get_mut().write_all(&request).is_err() {
            return last;
        }
        let Some(replies) = (0..4).map(|_| resp.try_receive()).collect::<Option<Vec<_>>>() else {
            return last;
        };
        last += 1;
        assert_eq!(replies[3].clone().items()[1], Reply::Integer(last as i64));
        progress.fetch_add(1, Relaxed);
    }
}

/// How many of each writer's changes the daemon has, which must be the first ones and whole.
fn prefixes(daemon: &Daemon) -> [usize; WRITERS] {
    let (mut resp, mut keys) = (daemon.resp(), 0);
    let counts = std::array::from_fn(|writer| {
        let count: usize = resp.say(&format!("HGET counts {writer}")).parse().unwrap_or(0);
        for number in (1..=count).rev().take(KEYS) {
            let found = resp.call(&["GET", &format!("{writer}:{}", number % KEYS)]);
            keys += usize::from(found != Reply::Null('$'));
            assert!(found == value(number).map_or(Reply::Null('$'), Reply::Bulk), "{number}");
        }
        count
    });
    keys += usize::from(counts != [0; WRITERS]);
    assert_eq!(resp.say("DBSIZE"), keys.to_string());
    counts
}

/// `check` is given a writer's counts: at the round's start, acknowledged, and after the restart.
fn kill_under_writes(mode: [&str; 2], check: impl Fn(usize, usize, usize)) {
    let rounds = std::env::var("DISK_KILL_ROUNDS").map_or(5, |rounds| rounds.parse().unwrap());
    let data = Data::new();
    let (mut daemon, mut kept) = (data.start(&[mode, FLAGS].concat()), [0; WRITERS]);
    for _ in 0..rounds {
        let (progress, goal) = (&AtomicUsize::new(0), fastrand::usize(1..1500));
        let acknowledged = std::thread::scope(|scope| {
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let resp = daemon.resp();
                scope.spawn(move || write_on(resp, writer, kept[writer], progress))
            });
            wait_until("enough is written", || {
                progress.load(Relaxed) >= goal || writers.iter().any(|it| it.is_finished())
            });
            daemon.end_with(SIGKILL);
            writers.map(|writer| writer.join().unwrap())
        });
        daemon.launch();
        let before = std::mem::replace(&mut kept, prefixes(&daemon));
        (0..WRITERS).for_each(|writer| check(before[writer], acknowledged[writer], kept[writer]));
    }
    println!("{rounds} rounds kept {} changes", kept.iter().sum::<usize>());
}

#[test]
fn in_sync_mode_no_acknowledged_write_is_lost() {
    kill_under_writes(MODES[1], |_, acknowledged, kept| {
        assert!((acknowledged..=acknowledged + 1).contains(&kept), "{kept} of {acknowledged}");
    });
}

#[test]
fn in_async_mode_the_disk_holds_a_prefix_of_the_changes() {
    kill_under_writes(MODES[0], |before, acknowledged, kept| {
        assert!((before..=acknowledged + 1).contains(&kept), "{kept} of {acknowledged}");
    });
}
