//! Giving disk space back.

use nix::sys::signal::Signal::SIGKILL;

use crate::common::{Data, expect, fill, restart, run, settle, succeeds};
use crate::support::wait_until;

const KEYS: usize = 4000;
const VALUE_BYTES: usize = 1000;
const ALL_BYTES: usize = KEYS * VALUE_BYTES;

#[test]
fn expired_entries_leave_the_disk_by_themselves() {
    let data = Data::new();
    let daemon = data.start(&["--max-keys", "10"]);
    fill(&mut daemon.resp(), KEYS, VALUE_BYTES, &["PX", "500"]);
    wait_until("all have expired", || daemon.number("/disk/expired") == KEYS as u64);
    assert_eq!(daemon.number("/keys"), 0);
    wait_until("the folder has shrunk", || data.bytes() < ALL_BYTES / 3);
}

#[test]
fn a_purged_region_leaves_the_disk_by_itself_even_after_a_crash() {
    let data = Data::new();
    let mut daemon = data.start(&[]);
    fill(&mut daemon.resp(), KEYS, VALUE_BYTES, &[]);
    settle(&daemon);
    assert!(data.bytes() > ALL_BYTES);
    expect(&mut daemon.resp(), &[("FLUSHDB", "OK")]);
    restart(&mut daemon, SIGKILL);
    expect(&mut daemon.resp(), &[("GET 1", "nil"), ("DBSIZE", "0")]);
    wait_until("the folder has shrunk", || data.bytes() < ALL_BYTES / 3);
}

#[test]
fn compaction_gives_back_what_was_replaced_or_purged() {
    let data = Data::new();
    let daemon = data.start(&[]);
    for _ in 0..3 {
        fill(&mut daemon.resp(), KEYS, VALUE_BYTES, &[]);
        settle(&daemon);
    }
    assert!(data.bytes() > 3 * ALL_BYTES && daemon.number("/disk/bytes") > 3 * ALL_BYTES as u64);
    succeeds(run(&daemon, &["compact"]));
    assert!((ALL_BYTES..ALL_BYTES * 5 / 4).contains(&data.bytes()));
    assert!(daemon.number("/disk/bytes") <= data.bytes() as u64);
    expect(&mut daemon.resp(), &[("STRLEN 1", "1000"), ("FLUSHALL", "OK"), ("COMPACT", "OK")]);
    wait_until("the last reader has let go", || data.bytes() < 16 << 10);
}

#[test]
fn steady_overwriting_takes_bounded_space() {
    let data = Data::new();
    let daemon = data.start(&["--disk-memory", "8MiB"]);
    for _ in 0..15 {
        fill(&mut daemon.resp(), KEYS, VALUE_BYTES, &[]);
        settle(&daemon);
    }
    wait_until("the tables are merged", || data.bytes() < 7 * ALL_BYTES);
}
