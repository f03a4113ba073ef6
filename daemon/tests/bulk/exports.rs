//! Exports, there and back.

use std::collections::BTreeMap;

use localcached_client::Format;

use crate::common::{Held, contents, export, fill, import, key_count, rows, run, text};
use crate::support::Daemon;

/// Written in the first version of the format. It must never be changed, since users keep such files.
const VERSION_1: &str = include_str!("export-1.jsonl");

#[test]
fn an_export_is_restored_exactly_whatever_the_regions_settings() {
    let daemon = Daemon::start_with_resp(&[]);
    fill(&daemon, "shop");
    import(&daemon, rows(3000), "--key-field id --region shop --json").summary(0);
    let file = export(&daemon, "shop");
    assert!(file.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));

    assert_eq!(run(&daemon, "region create copy --ttl 5m").code, 0);
    assert_eq!(daemon.resp().say(r#"RSETMAP copy {"a":"b","id":"number"}"#), "OK");
    let copy = daemon.client().region("copy").unwrap();
    copy.set_fields("large", &[("stale", "field")]).unwrap();
    copy.set("small", "not a hash", Format::Raw).unwrap();
    let summary = import(&daemon, &file, "--region copy --json").summary(0);
    assert_eq!(
        ["records", "replaced", "duplicates"].map(|name| summary[name].as_u64().unwrap()),
        [3008, 2, 0]
    );
    assert!(contents(&daemon, "copy") == contents(&daemon, "shop"));
    assert_eq!(copy.get_hash("small").unwrap().unwrap()[0].0, b"z");

    // The key rule does not bind an export.
    assert_eq!(import(&daemon, &file, "--json").summary(0)["stored"], 3008);
}

#[test]
fn the_first_version_of_the_format_is_still_read() {
    let daemon = Daemon::start_with_resp(&[]);
    let summary = import(&daemon, VERSION_1, "--region shop --json").summary(0);
    assert_eq!(
        ["records", "stored", "expired"].map(|name| summary[name].as_u64().unwrap()),
        [5, 4, 1]
    );
    let fields = [(&b"a"[..], &b"\0"[..]), (b"b", b"1"), (b"\xff", b"")]
        .map(|(field, value)| (field.to_vec(), value.to_vec()));
    let expected = BTreeMap::from([
        (b"text".to_vec(), (Held::Value(Format::Raw, "café\n".into()), -1)),
        (b"\0\xff".to_vec(), (Held::Value(Format::MessagePack, b"\x81\xa1a\x01".into()), -1)),
        (
            b"json".to_vec(),
            (Held::Value(Format::Json, "{ \"a\": 1.50 }".into()), 4_102_444_800_000),
        ),
        (b"hash".to_vec(), (Held::Hash(fields.into()), 4_102_444_800_001)),
    ]);
    assert_eq!(contents(&daemon, "shop"), expected);
    let written = export(&daemon, "shop");
    assert!(VERSION_1.lines().take(4).all(|line| written.contains(line)), "{written}");
}

#[test]
fn a_cut_export_is_noticed() {
    let daemon = Daemon::start(&[]);
    let start: String = VERSION_1.split_inclusive('\n').take(3).collect();
    import(&daemon, start, "--region shop").assert_failed_naming("line 3: the export is cut short");
    assert_eq!(key_count(&daemon), 2);
}

#[test]
fn a_prefix_and_a_ttl_can_be_added_on_the_way_back() {
    let daemon = Daemon::start_with_resp(&[]);
    import(&daemon, VERSION_1, "--region shop --key-prefix old- --ttl 1h --json").summary(0);
    let held = contents(&daemon, "shop");
    assert_eq!(held[&b"old-json"[..]].1, 4_102_444_800_000);
    assert!((1..4_102_444_800_000).contains(&held[&b"old-text"[..]].1));
}

#[test]
fn a_hash_that_does_not_fit_is_rejected_once_and_no_part_of_it_stays() {
    let (source, small) = (Daemon::start(&[]), Daemon::start(&["--max-memory", "4MiB"]));
    let shop = source.client().region("shop").unwrap();
    (0..400).for_each(|field| {
        _ = shop.set_fields("large", &[(field.to_string(), "v".repeat(10_000))]).unwrap()
    });
    shop.set("other", "v", Format::Raw).unwrap();
    let summary = import(&small, export(&source, "shop"), "--region shop --json").summary(2);
    assert_eq!(["stored", "rejected"].map(|name| summary[name].as_u64().unwrap()), [1, 1]);
    assert_eq!((text(&small, "shop", "other").as_deref(), key_count(&small)), (Some("v"), 1));
}

#[test]
fn the_longest_value_that_can_be_set_comes_back() {
    let daemon = Daemon::start(&["--max-frame", "1MiB", "--keys", "any"]);
    let value = "\\".repeat((1 << 20) - 40);
    daemon.client().set("k", &value, Format::Raw).unwrap();
    import(&daemon, export(&daemon, "default"), "--region copy --json").summary(0);
    assert!(text(&daemon, "copy", "k") == Some(value));
}

#[test]
fn an_empty_region_is_exported_and_a_missing_one_is_not_found() {
    let daemon = Daemon::start(&[]);
    assert_eq!(import(&daemon, run(&daemon, "export").out, "--json").summary(0)["records"], 0);
    let missing = run(&daemon, "export --region none");
    assert_eq!((missing.code, &*missing.out), (1, ""));
}
