//! Lists, sets and sorted sets in exports.

use std::io::{BufRead, BufReader, Read};

use crate::common::{collections, command, export, fill_collections, import, key_count};
use crate::support::{Daemon, wait_until};

/// Written in the second version of the format. It must never be changed.
const VERSION_2: &str = include_str!("export-2.jsonl");

#[test]
fn each_type_comes_back_whole_from_short_lines_by_every_way() {
    let folder = tempfile::tempdir().unwrap();
    let inbox = folder.path().to_str().unwrap();
    let daemon = Daemon::start_with_http(&["--autoload", inbox, "--autoload-settle", "50ms"]);
    let keys = fill_collections(&daemon, "shop");
    let (file, mut resp) = (export(&daemon, "shop"), daemon.resp());
    assert!(file.lines().all(|line| line.len() < 70_000));

    for command in ["RSELECT copy", "SET list x", "RPUSH long-list stale", "SADD long-zset x"] {
        resp.say(command);
    }
    let summary = import(&daemon, &file, "--region copy --json").summary(0);
    assert_eq!(["stored", "replaced"].map(|name| summary[name].as_u64().unwrap()), [6, 3]);
    let over_http = daemon.http().get("regions/shop/export").text();
    assert_eq!(daemon.http().send("POST regions/http/import", over_http).status, 200);
    std::fs::create_dir_all(folder.path().join("inbox/auto")).unwrap();
    std::fs::write(folder.path().join("inbox/auto/shop.jsonl"), &file).unwrap();
    wait_until("it is loaded", || folder.path().join("outbox/auto/shop.jsonl").exists());

    let original = collections(&daemon, "shop", &keys);
    for region in ["copy", "http", "auto"] {
        assert!(collections(&daemon, region, &keys) == original, "{region}");
    }
    assert_eq!(import(&daemon, &file, "--region dry --dry-run --json").summary(0)["stored"], 6);
    assert_eq!(key_count(&daemon), 4 * 6);
}

#[test]
fn the_second_version_of_the_format_is_read_and_written() {
    let daemon = Daemon::start_with_resp(&[]);
    let summary = import(&daemon, VERSION_2, "--region shop --json").summary(0);
    assert_eq!(["stored", "expired"].map(|name| summary[name].as_u64().unwrap()), [5, 1]);
    let mut resp = daemon.resp();
    for (command, reply) in [
        ("RSELECT shop", "OK"),
        ("LRANGE list 0 -1", "[b  b \0 a]"),
        ("PEXPIRETIME list", "4102444800000"),
        ("SMISMEMBER set a \0 b", "[1 1 0]"),
        ("ZRANGE zset 0 -1 WITHSCORES", "[low -inf tenth 0.10000000000000001 one 1 high inf]"),
        ("LINSERT list BEFORE a new", "6"),
    ] {
        assert_eq!(resp.say(command), reply, "{command}");
    }
    let written = export(&daemon, "shop");
    assert!(VERSION_2.lines().take(5).all(|line| written.contains(line)), "{written}");
}

#[test]
fn an_export_has_the_second_version_only_if_a_key_needs_it() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    (0..3000).for_each(|key| _ = resp.say(&format!("HSET {key} field value")));
    for (command, version) in [
        ("PING", 1),
        ("SADD k a", 2),
        ("DEL k", 1),
        ("LPUSH k a", 2),
        ("SET k a", 1),
        ("ZADD z 1 a", 2),
    ] {
        resp.say(command);
        let heading = format!("{{\"localcached_export\":{version},");
        assert!(export(&daemon, "default").starts_with(&heading), "{command}");
    }
}

#[test]
fn a_list_that_changes_during_its_export_is_of_one_moment() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, padding) = (daemon.resp(), "x".repeat(1000));
    (0..2000).for_each(|at| _ = resp.say(&format!("RPUSH list {at}{padding}")));
    let original = collections(&daemon, "default", &["list"]);
    let mut child = command(&daemon, "export").spawn().unwrap();
    let (mut out, mut file) = (BufReader::new(child.stdout.take().unwrap()), String::new());
    // It now waits for room in the pipe.
    (0..2).for_each(|_| _ = out.read_line(&mut file).unwrap());
    for command in ["LPOP list 1000", "RPUSH list late", "DEL list", "SADD list other"] {
        resp.say(command);
    }
    out.read_to_string(&mut file).unwrap();
    assert!(child.wait().unwrap().success());
    import(&daemon, file, "--region copy --json").summary(0);
    assert!(collections(&daemon, "copy", &["list"]) == original);
}

#[test]
fn a_collection_that_does_not_fit_is_rejected_once_and_no_part_of_it_stays() {
    let [source, small] = [&[][..], &["--max-memory", "4MiB"]].map(Daemon::start_with_resp);
    let (mut resp, padding) = (source.resp(), "x".repeat(10_000));
    for start in ["RPUSH list", "SADD set", "ZADD zset 1"] {
        (0..400).for_each(|at| _ = resp.say(&format!("{start} {at}{padding}")));
    }
    let summary = import(&small, export(&source, "default"), "--json").summary(2);
    assert_eq!((summary["rejected"].as_u64(), key_count(&small)), (Some(3), 0));
}

#[test]
fn an_imported_list_serves_a_blocked_client() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut blocked = daemon.resp();
    blocked.send(&["BLPOP", "list", "0"]);
    wait_until("it waits", || daemon.resp().say("INFO clients").contains("blocked_clients:1"));
    import(&daemon, VERSION_2, "--json").summary(0);
    assert_eq!(blocked.receive().to_string(), "[list b]");
}
