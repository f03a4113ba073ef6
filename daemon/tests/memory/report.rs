//! The extended report, each field against what the test did.

use std::time::{Duration, Instant};

use localcached_client::{Batch, Client, Format, SetOptions};
use serde_json::{Value, json};

use crate::entries::{fill, fill_with, key, present};
use crate::host::{CHUNK_BYTES, VALUE_BYTES, level};
use crate::support::{Actor, Daemon, act, binary, frame, wait_until, write_meminfo};
use crate::{MIB, kernel};

#[track_caller]
fn number(value: &Value) -> u64 {
    value.as_u64().expect("a whole number")
}

#[test]
fn memory_adds_up_and_agrees_with_the_kernel() {
    let daemon = Daemon::start(&["--max-memory", "64MiB"]);
    let client = daemon.client();
    fill(&client, 0..1000, VALUE_BYTES);
    fill(&client, 1000..1003, 100_000);
    client.del(key(1002)).unwrap();
    let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).unwrap().unwrap() as u64;
    // An item is a header of 24 bytes, its key and its value.
    let (small_item, large_item) = (48 + VALUE_BYTES as u64, 100_048_u64);
    let large_slab = large_item.next_multiple_of(page);
    wait_until("the deleted value's pages are returned", || {
        daemon.number("/memory/returned_bytes") == large_slab
    });

    let report = daemon.report();
    let classes = json!([
        {
            "chunk_bytes": CHUNK_BYTES, "slabs": 16, "slab_bytes": MIB, "items": 1000,
            "waste_bytes": MIB - 1000 * small_item, "evictions": 0,
        },
        {
            "chunk_bytes": null, "slabs": 2, "slab_bytes": 2 * large_slab, "items": 2,
            "waste_bytes": 2 * (large_slab - large_item), "evictions": 0,
        },
    ]);
    assert_eq!(report["size_classes"], classes);
    let [index, bookkeeping] =
        ["index_bytes", "bookkeeping_bytes"].map(|name| number(&report["memory"][name]));
    let arena = page + index + MIB + 2 * large_slab;
    let memory = json!({
        "max_bytes": 64 * MIB, "limit_bytes": 64 * MIB, "used_bytes": arena + bookkeeping,
        "reserved_bytes": kernel::arena(&daemon).len(), "resident_bytes": arena,
        "index_bytes": index, "slab_bytes": MIB + 2 * large_slab, "spare_bytes": 0,
        "bookkeeping_bytes": bookkeeping, "pinned_dead_bytes": 0, "returned_bytes": large_slab,
        "compacted_items": 0, "heap_bytes": 0,
    });
    assert_eq!(report["memory"], memory);
    assert_eq!(kernel::arena_bytes(&daemon), arena);
    assert!((8 * 1000..32 * 1000).contains(&bookkeeping), "{bookkeeping}");
    assert_eq!(client.stats().unwrap().memory_bytes, arena + bookkeeping);
}

#[test]
fn the_index_accounts_for_every_key() {
    let daemon = Daemon::start(&[]);
    assert_eq!(daemon.number("/index/resizes"), 0);
    fill(&daemon.client(), 0..20_000, 8);
    wait_until("the index is at rest", || daemon.report()["index"]["resizing"] == false);

    let report = daemon.report();
    let index = &report["index"];
    let lengths: Vec<_> = index["probe_lengths"].as_array().unwrap().iter().map(number).collect();
    assert_eq!([number(&report["keys"]), number(&index["entries"])], [20_000; 2]);
    assert_eq!(lengths.iter().sum::<u64>(), 20_000);
    assert!(lengths[0] > 18_000 && lengths[1] > 0, "{lengths:?}");
    let load = 20_000.0 / number(&index["slots"]) as f64;
    assert!((index["load"].as_f64().unwrap() - load).abs() < 1e-9 && load < 0.6);
    assert!(number(&index["resizes"]) > 0);
}

#[test]
fn reads_are_counted_by_path_and_by_reader_and_outlive_the_reader() {
    // A process of its own, since a reader's threads are numbered across its whole process.
    if act(|socket| {
        let reader = Client::connect(socket).unwrap();
        present(&reader, 0..13);
        let _borrowed = [0, 1].map(|number| reader.get(key(number)).unwrap().unwrap());
        Actor::tell("holding");
        Actor::hear();
    }) {
        return;
    }
    let daemon = Daemon::start(&[]);
    let remote = daemon.socket_client();
    fill(&remote, 0..10, 8);
    present(&remote, 5..17);
    let mut reader = Actor::spawn(&daemon.socket());
    assert_eq!(reader.listen(), "holding");

    let reads = json!({
        "hits": 17, "misses": 10,
        "arena_hits": 12, "arena_misses": 3, "socket_hits": 5, "socket_misses": 7,
    });
    let listed = json!({
        "pid": reader.pid().as_raw(), "uid": nix::unistd::geteuid().as_raw(),
        "threads": 1, "pins": 2, "hits": 12, "misses": 3,
    });
    assert_eq!(daemon.report()["reads"], reads);
    assert_eq!(daemon.report()["readers"], json!({ "attached": 1, "pins": 2, "list": [listed] }));

    assert!(reader.finish().success());
    wait_until("the reader is gone", || daemon.number("/readers/attached") == 0);
    assert_eq!(daemon.report()["reads"], reads);
}

#[test]
fn removals_are_counted_by_cause_and_by_class() {
    let daemon = Daemon::start(&["--max-memory", "2MiB"]);
    let client = daemon.client();
    fill_with(&client, 0..7, 8, SetOptions::new().ttl(Duration::from_millis(1)));
    wait_until("they expire unasked", || daemon.number("/keys") == 0);
    fill(&client, 0..5000, VALUE_BYTES);

    let report = daemon.report();
    let evicted = 5000 - number(&report["keys"]);
    let removals = json!({
        "expired": 7, "evicted_for_memory": evicted,
        "evicted_for_keys": 0, "evicted_for_pressure": 0,
    });
    assert_eq!(report["removals"], removals);
    assert_eq!(report["size_classes"][0]["evictions"], evicted);
    assert!(evicted > 2900);
}

#[test]
fn the_version_the_uptime_and_the_pressure_are_given() {
    let before_start = Instant::now();
    let daemon = Daemon::start(&["--pressure-hot", "0.9", "--pressure-cool", "70%"]);
    let after_start = Instant::now();
    write_meminfo(&daemon.meminfo(), 8 << 30, 6 << 30);
    wait_until("the daemon has seen it", || level(&daemon) > 0.0);

    let at_least = after_start.elapsed().as_millis();
    let report = daemon.report();
    let uptime = u128::from(number(&report["uptime_ms"]));
    assert!((at_least..=before_start.elapsed().as_millis()).contains(&uptime));
    assert_eq!(report["version"], env!("CARGO_PKG_VERSION"));
    let pressure =
        json!({ "level": 0.25, "source": "meminfo", "state": "calm", "hot": 0.9, "cool": 0.7 });
    assert_eq!(report["pressure"], pressure);
    assert_eq!(daemon.client().stats().unwrap().memory_pressure, 0.25);
}

#[test]
fn latencies_are_kept_for_each_operation() {
    let daemon = Daemon::start(&[]);
    let client = daemon.socket_client();
    let start = Instant::now();
    let mut batch = Batch::new();
    for number in 0..40 {
        batch.set(key(number), "v", Format::Raw, SetOptions::new());
    }
    client.run(&batch).unwrap();
    present(&client, 0..5);
    client.del(key(0)).unwrap();
    let elapsed = start.elapsed().as_nanos() as u64;

    let report = daemon.report();
    for (operation, count) in [("set", 40), ("get", 5), ("del", 1)] {
        let latency = &report["latency_ns"][operation];
        let ranks = ["p50", "p95", "p99", "p999", "max"].map(|rank| number(&latency[rank]));
        assert_eq!(latency["count"], count);
        assert!(ranks.is_sorted() && ranks[0] > 0 && ranks[4] < elapsed, "{latency}");
        assert!((1.0..=ranks[4] as f64).contains(&latency["mean"].as_f64().unwrap()));
    }
    assert!(report["latency_ns"].get("scan").is_none());
}

#[test]
fn batches_are_kept_by_their_length() {
    let daemon = Daemon::start(&[]);
    let (client, mut batch) = (daemon.socket_client(), Batch::new());
    batch.get(key(0)).get(key(1)).get(key(2));
    // A batch also ends after a millisecond, which a busy machine may take for one request.
    wait_until("all three are served in one batch", || {
        (0..4).for_each(|_| client.ping().unwrap());
        client.run(&batch).unwrap();
        daemon.number("/pipeline_batch/max") >= 3
    });
    assert_eq!(["p50", "max"].map(|it| daemon.number(&format!("/pipeline_batch/{it}"))), [1, 3]);
}

#[test]
fn events_and_invalid_keys_are_counted() {
    let daemon = Daemon::start(&["--pubsub-capacity", "8"]);
    let client = daemon.socket_client();
    let _subscription = client.subscribe("t:app:item").unwrap();
    // One request, so that no event leaves before the last is queued.
    fill(&client, 0..20, 8);
    client.set("no-table", "v", Format::Raw).unwrap_err();

    let events = json!({ "subscribers": 1, "topics": 1, "published": 20, "lagged": 12 });
    assert_eq!(daemon.report()["events"], events);
    assert_eq!(daemon.number("/invalid_keys"), 1);
}

#[test]
fn connections_are_counted_with_their_refusals_and_buffers() {
    let daemon = Daemon::start(&["--max-connections", "2"]);
    let client = daemon.socket_client();
    let connections = || {
        serde_json::from_str::<Value>(&client.stats_json().unwrap()).unwrap()["connections"].take()
    };
    assert_eq!(connections(), json!({ "open": 1, "refused": 0, "buffered_bytes": 0 }));

    let mut slow = daemon.raw();
    slow.send(&frame(0x01, &vec![0; 2 << 20])[..1 << 20]);
    daemon.raw().receive();
    wait_until("half a request is held", || number(&connections()["buffered_bytes"]) > MIB / 2);
    assert_eq!([&connections()["open"], &connections()["refused"]], [2, 1]);

    drop(slow);
    let after = json!({ "open": 1, "refused": 1, "buffered_bytes": 0 });
    wait_until("its buffer is let go", || connections() == after);
}

#[test]
fn the_command_line_shows_the_report_to_people_and_to_scripts() {
    let daemon = Daemon::start(&[]);
    fill(&daemon.client(), 0..123, VALUE_BYTES);
    let run = |arguments: &[&str]| {
        let output =
            binary().args(arguments).arg("--socket").arg(daemon.socket()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };

    let json: Value = serde_json::from_str(&run(&["stats", "--json"])).unwrap();
    assert_eq!(json["size_classes"], daemon.report()["size_classes"]);
    let (stats, top) = (run(&["stats"]), run(&["top", "--count", "2", "--interval", "10ms"]));
    for fact in ["123 keys", "1024 B", "calm (hot 85.0%, cool 80.0%)", "from meminfo"] {
        assert_eq!([stats.matches(fact).count(), top.matches(fact).count()], [1, 2], "{fact}");
    }
}
