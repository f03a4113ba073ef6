//! Event sinks, with files. RabbitMQ is in `tests/operators`.

mod support;

use std::fs;
use std::path::Path;

use localcached_client::{Format, SetOptions};
use nix::sys::signal::Signal::SIGTERM;
use serde_json::{Value, json};
use support::{Daemon, binary, wait_until};

fn records(path: &Path) -> Vec<Value> {
    fs::read_to_string(path)
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[test]
fn each_change_is_one_line_that_says_whether_the_key_was_there_even_on_disk() {
    for durability in [None, Some("async"), Some("sync")] {
        let folder = tempfile::tempdir().unwrap();
        let [all, shop, data] = ["all", "shop", "data"].map(|name| folder.path().join(name));
        let sinks = format!("*=file://{},shop+other=file:{}", all.display(), shop.display());
        let mut flags = vec!["--sinks", &sinks, "--node-id", "n\"1"];
        flags.extend(durability.into_iter().flat_map(|when| {
            ["--data-dir", data.to_str().unwrap(), "--max-keys", "1", "--durability", when]
        }));
        let mut daemon = Daemon::start_with_resp(&flags);
        let (mut resp, client) = (daemon.resp(), daemon.client().region("shop").unwrap());
        let script = [
            "SET a 1",
            "SET b 1",
            "DBSIZE",
            "SET a 2",
            "DBSIZE",
            "MSET b 2",
            "HSET h f 1 f 2 g 3",
            "HDEL h g",
            "DEL a none",
            "EXPIRE b 99",
        ];
        script.into_iter().for_each(|command| _ = resp.say(command));
        client.set_with("quiet", "", Format::Raw, SetOptions::new().quiet()).unwrap();
        client.set(b"\xff", "{\n\"n\": 1.50}", Format::Json).unwrap();
        client.set("bad\n", b"{\xff", Format::Json).unwrap();
        client.flush().unwrap();
        assert!(daemon.end_with(SIGTERM).success());

        let brief = |it: &Value| {
            json!([it["region"], it["key"], it["action"], it["format"], it["payload"]])
        };
        let expected = json!([
            ["default", "a", "inserted", "raw", "1"],
            ["default", "b", "inserted", "raw", "1"],
            ["default", "a", "updated", "raw", "2"],
            ["default", "b", "updated", "raw", "2"],
            ["default", "h", "inserted", "hash", { "fields": [["f", "2"], ["g", "3"]], "whole": true }],
            ["default", "h", "updated", "hash", { "fields": [["g", null]], "whole": false }],
            ["default", "a", "deleted", null, null],
            ["shop", { "base64": "/w==" }, "inserted", "json", { "n": 1.5 }],
            ["shop", "bad\n", "inserted", "raw", { "base64": "e/8=" }],
            ["shop", null, "deleted", null, null],
        ]);
        let all = records(&all);
        assert_eq!(all.iter().map(brief).collect::<Value>(), expected, "{durability:?}");
        assert_eq!(records(&shop), all[7..]);
        assert!(fs::read_to_string(&shop).unwrap().contains("1.50"));
        assert!(
            all[0]["nodeId"] == "n\"1"
                && humantime::parse_rfc3339(all[0]["timestamp"].as_str().unwrap()).is_ok()
        );
    }
}

#[test]
fn files_rotate_by_size_and_a_cut_line_spoils_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    fs::write(path("cut"), "{\"ke").unwrap();
    let sinks = format!(
        "*=file:{}?max-size=2KiB&keep=2,*=file:{}",
        path("log").display(),
        path("cut").display()
    );
    let mut daemon = Daemon::start_with_resp(&["--sinks", &sinks]);
    let mut resp = daemon.resp();
    (0..200).for_each(|number| _ = resp.say(&format!("SET k {number}")));
    daemon.end_with(SIGTERM);
    let kept = ["log.2", "log.1", "log"].map(path);
    assert!(
        !path("log.3").exists() && kept.iter().all(|file| fs::read(file).unwrap().len() <= 2048)
    );
    let numbers: Vec<usize> = kept
        .iter()
        .flat_map(|file| records(file))
        .map(|it| it["payload"].as_str().unwrap().parse().unwrap())
        .collect();
    assert!(
        numbers.len() > 20 && numbers == Vec::from_iter(200 - numbers.len()..200),
        "{numbers:?}"
    );
    let cut = fs::read_to_string(path("cut")).unwrap();
    assert_eq!(cut.lines().filter(|line| serde_json::from_str::<Value>(line).is_ok()).count(), 200);
}

#[test]
fn a_broken_sink_drops_and_counts_while_writes_and_other_sinks_go_on() {
    let folder = tempfile::tempdir().unwrap();
    let [inside, working] = ["inside", "working"].map(|name| folder.path().join(name));
    fs::create_dir(&inside).unwrap();
    let sinks = format!("*=file:{}/log,*=file:{}", inside.display(), working.display());
    let daemon = Daemon::start_with_resp(&["--sinks", &sinks, "--sink-queue", "16KiB"]);
    fs::remove_dir_all(&inside).unwrap();
    let mut resp = daemon.resp();
    for round in 1..=10 {
        (0..50).for_each(|_| assert_eq!(resp.say("SET k v"), "OK"));
        wait_until("the other sink keeps up", || daemon.number("/sinks/1/delivered") == 50 * round);
    }
    wait_until("the failure shows", || daemon.report()["sinks"][0]["failure"].is_string());
    let [queued, dropped] =
        ["queued", "dropped"].map(|name| daemon.number(&format!("/sinks/0/{name}")));
    assert!(
        queued + dropped == 500
            && dropped > 0
            && daemon.number("/sinks/0/queued_bytes") <= 16 << 10
    );

    fs::create_dir(&inside).unwrap();
    wait_until("it catches up", || daemon.number("/sinks/0/delivered") == queued);
    assert_eq!(
        (records(&inside.join("log")).len() as u64, daemon.number("/sinks/1/dropped")),
        (queued, 0)
    );
}

#[test]
fn a_wrong_sink_stops_the_start_without_quoting_a_password() {
    let folder = tempfile::tempdir().unwrap();
    for (flags, named) in [
        ("amqp://u:SECRET@127.0.0.1:1?queue=q", "REGIONS=URL"),
        ("*=amqp://u:SECRET@127.0.0.1:port", "write its URL as"),
        ("*=amqps://u:SECRET@127.0.0.1:1", "TLS"),
        ("*=amqp://u:SE,CRET@127.0.0.1:1", "number 1"),
        ("*=amqp://127.0.0.1:1/SECRET@127.0.0.1:1", "%2F"),
        ("*=kafka://u:SECRET@127.0.0.1:1", "file: or amqp://"),
        ("a/b=file:log", "region's name"),
        ("*=file:log?size=1", "unknown option"),
        ("*=file:log?keep=0", "keep takes"),
        ("*=file:missing/log", "cannot write"),
        ("a=file:log,b=file:./log", "named twice"),
        ("*=file:log --upstream redis+unix:///none", "cannot go with --upstream"),
    ] {
        let mut command = binary();
        let output = command
            .args(["--socket", "./socket", "--sinks"])
            .args(flags.split(' '))
            .current_dir(&folder)
            .output()
            .unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && message.contains(named) && !message.contains("CRET"),
            "{flags}: {message}"
        );
    }
}

#[test]
fn an_import_reaches_sinks_only_with_its_events_and_knows_what_is_on_disk() {
    let folder = tempfile::tempdir().unwrap();
    let [log, data] = ["log", "data"].map(|name| folder.path().join(name));
    let sinks = format!("*=file:{}", log.display());
    let mut daemon = Daemon::start_with_http(&[
        "--sinks",
        &sinks,
        "--data-dir",
        data.to_str().unwrap(),
        "--max-keys",
        "1",
        "--durability",
        "sync",
    ]);
    daemon.http().expect(&[
        ("POST regions/r/import?key_field=id", "id,x\n1,a\n2,a\n", 200),
        ("POST regions/r/import?key_field=id&events=true", "id,x\n1,b\n2,b\n3,b\n", 200),
    ]);
    daemon.end_with(SIGTERM);
    let actions: Value = records(&log).iter().map(|record| record["action"].clone()).collect();
    assert_eq!(actions, json!(["updated", "updated", "inserted"]));
}

#[test]
fn records_of_lists_sets_and_sorted_sets_are_enough_to_follow_them() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let mut daemon = Daemon::start_with_resp(&["--sinks", &format!("*=file:{}", path.display())]);
    let mut resp = daemon.resp();
    let script = "SADD s a b;SREM s a;ZADD z 0.1 a -inf b;ZINCRBY z inf a;ZPOPMIN z;\
                  RPUSH l c d;LPUSH l b a;LINSERT l AFTER c x;LSET l 0 A;RPOP l";
    script.split(';').for_each(|command| _ = resp.say(command));
    // Enough to have the list numbered afresh.
    (0..30).for_each(|at| _ = resp.say(&format!("LINSERT l AFTER b {at}")));
    let list = resp.say("LRANGE l 0 -1");
    assert!(daemon.end_with(SIGTERM).success());

    let all = records(&path);
    let brief =
        |it: &Value| json!([it["format"], it["payload"]["elements"], it["payload"]["whole"]]);
    let expected = json!([
        ["set", [["a", true], ["b", true]], true],
        ["set", [["a", null]], false],
        ["zset", [["a", 0.1], ["b", "-inf"]], true],
        ["zset", [["a", "inf"]], false],
        ["zset", [["b", null]], false],
        ["list", [["8000000000000000", "c"], ["8000000000100000", "d"]], true],
    ]);
    assert_eq!(all[..6].iter().map(brief).collect::<Value>(), expected);
    let mut copy = std::collections::BTreeMap::new();
    for payload in all[5..].iter().map(|record| &record["payload"]) {
        copy.retain(|_, _| payload["whole"] == false);
        for pair in payload["elements"].as_array().unwrap() {
            copy.insert(pair[0].as_str().unwrap(), pair[1].as_str());
        }
    }
    assert_eq!(format!("[{}]", Vec::from_iter(copy.into_values().flatten()).join(" ")), list);
}
