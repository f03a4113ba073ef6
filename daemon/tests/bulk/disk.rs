//! With a disk behind the arena.

use nix::sys::signal::Signal;

use crate::common::{collections, contents, export, fill, fill_collections, import, rows};
use crate::support::Daemon;

#[test]
fn what_is_only_on_disk_is_exported_and_what_is_imported_outlasts_a_restart() {
    for (durability, end) in [("async", Signal::SIGTERM), ("sync", Signal::SIGKILL)] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_str().unwrap();
        let mut daemon = Daemon::start_with_resp(&[
            "--data-dir",
            path,
            "--durability",
            durability,
            "--max-keys",
            "100",
        ]);
        fill(&daemon, "shop");
        let summary = import(&daemon, rows(3000), "--key-field id --region shop --json").summary(0);
        assert!(summary["evicted"].as_u64().unwrap() >= 2900 && summary["kept_on_disk"] == true);
        let summary = import(&daemon, export(&daemon, "shop"), "--region copy --json").summary(0);
        assert_eq!(summary["stored"], 3008);

        daemon.end_with(end);
        daemon.launch();
        let [mut copy, mut original] = ["copy", "shop"].map(|region| contents(&daemon, region));
        // A deadline on the disk may move by a fraction of a millisecond.
        for ((_, one), (_, other)) in copy.values_mut().zip(original.values_mut()) {
            assert!(one.abs_diff(*other) <= 2);
            *one = *other;
        }
        assert!(copy.len() == 3008 && copy == original);
    }
}

#[test]
fn lists_sets_and_sorted_sets_go_there_and_back_even_if_memory_cannot_hold_them() {
    let folder = tempfile::tempdir().unwrap();
    let start = |flags: &[&str]| {
        Daemon::start_with_resp(&[&["--data-dir", folder.path().to_str().unwrap()], flags].concat())
    };
    let mut daemon = start(&["--max-keys", "1"]);
    let keys = fill_collections(&daemon, "shop");
    let original = collections(&daemon, "shop", &keys);
    import(&daemon, export(&daemon, "shop"), "--region copy --json").summary(0);
    daemon.end_with(Signal::SIGTERM);

    let (small, plain) = (start(&["--max-memory", "1MiB"]), Daemon::start_with_resp(&[]));
    import(&plain, export(&small, "copy"), "--region copy --json").summary(0);
    assert!(collections(&plain, "copy", &keys) == original);
}
