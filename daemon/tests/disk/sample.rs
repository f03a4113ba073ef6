//! A little of everything, and the fixtures that hold it. Every later version must open those whole.

use std::fs;
use std::path::{Path, PathBuf};

use localcached_client::Format;
use nix::sys::signal::Signal::SIGKILL;

use crate::common::{Data, SYNC, expect, files, fill, noise, run, succeeds};
use crate::support::Daemon;

/// The start of the year 2200.
const FAR: i64 = 7_258_118_400;
const NUMBERED: usize = 200;

/// Leaves some of it in tables and some in the log.
pub fn write(daemon: &Daemon) {
    let (resp, client, long) = (&mut daemon.resp(), daemon.socket_client(), "k".repeat(300));
    fill(resp, NUMBERED, 20, &[]);
    expect(
        resp,
        &[
            ("MSET text old deleted x", "OK"),
            (&format!("SET {long} long"), "OK"),
            ("SET  empty", "OK"),
            (&format!("HSET hash a 1 b 2 c 3 {long} 4"), "4"),
            ("RCREATE shop Orders TTL 4000000000", "OK"),
            (r#"RSETMAP shop {"n":"name"}"#, "OK"),
            ("RSELECT dropped", "OK"),
            ("SET key x", "OK"),
            ("RSELECT shop", "OK"),
            ("SET purged x", "OK"),
            ("RSELECT default", "OK"),
            ("COMPACT", "OK"),
            ("SET text new", "OK"),
            ("DEL deleted", "1"),
            ("SET expired x PX 1", "OK"),
            ("HDEL hash b", "1"),
            ("HSET hash a one", "0"),
            (&format!("EXPIREAT hash {FAR}"), "1"),
            ("RDROP dropped", "OK"),
            ("RPURGE shop", "OK"),
            ("RSELECT shop", "OK"),
            ("SET order 7", "OK"),
            ("RSELECT default", "OK"),
        ],
    );
    client.set("packed", [0x90], Format::MessagePack).unwrap();
    client.set("json", "[1]", Format::Json).unwrap();
    let version = client.get("json").unwrap().unwrap().version();
    assert_eq!(resp.say(&format!("SET version {version}")), "OK");
}

pub fn check(daemon: &Daemon) {
    let (resp, client, long) = (&mut daemon.resp(), daemon.client(), "k".repeat(300));
    for number in 0..NUMBERED {
        assert_eq!(*client.get(number.to_string()).unwrap().unwrap(), noise(number, 20));
    }
    let (json, packed) =
        (client.get("json").unwrap().unwrap(), client.get("packed").unwrap().unwrap());
    assert_eq!((json.format(), &*json), (Format::Json, &b"[1]"[..]));
    assert_eq!((packed.format(), &*packed), (Format::MessagePack, &[0x90][..]));
    let deadline: i64 = resp.say("EXPIRETIME hash").parse().unwrap();
    // A host whose clock is behind the fixture's takes no time to have passed.
    assert!((FAR - 5..FAR + FAR / 4).contains(&deadline), "{deadline}");
    assert_eq!(resp.call(&["KEYS", "*"]).items().len(), NUMBERED + 7);
    expect(
        resp,
        &[
            ("GET version", &json.version().to_string()),
            (&format!("MGET text deleted expired  {long}"), "[new nil nil empty long]"),
            (&format!("HMGET hash a b c {long}"), "[one nil 3 4]"),
            ("HLEN hash", "3"),
            ("REGIONS", "[default shop]"),
            ("RGETMAP shop", r#"{"n":"name"}"#),
            ("RSELECT shop", "OK"),
            ("MGET purged order", "[nil 7]"),
        ],
    );
    let status = resp.say("STATUS shop");
    let expected = "description Orders default_ttl 4000000000 keys 1 expiring_keys 1";
    assert!(status.contains(expected), "{status}");
}

/// Adds what only format 2 can hold.
fn write_collections(daemon: &Daemon) {
    let long = "k".repeat(300);
    expect(
        &mut daemon.resp(),
        &[
            ("RSELECT types", "OK"),
            ("RPUSH list b d gone", "3"),
            (&format!("SADD set a gone {long}"), "3"),
            (&format!("ZADD zset -inf low 2 moved 0 gone 1.5 {long}"), "4"),
            ("COMPACT", "OK"),
            ("LPUSH list a", "4"),
            ("LINSERT list AFTER b c", "5"),
            ("RPOP list", "gone"),
            ("SREM set gone", "1"),
            ("ZREM zset gone", "1"),
            ("ZADD zset inf moved", "0"),
            (&format!("EXPIREAT list {FAR}"), "1"),
        ],
    );
}

fn check_collections(daemon: &Daemon) {
    let (resp, long) = (&mut daemon.resp(), "k".repeat(300));
    expect(
        resp,
        &[
            ("RSELECT types", "OK"),
            ("LRANGE list 0 -1", "[a b c d]"),
            (&format!("SMISMEMBER set a gone {long}"), "[1 0 1]"),
            ("SCARD set", "2"),
            ("ZRANGE zset 0 -1 WITHSCORES", &format!("[low -inf {long} 1.5 moved inf]")),
        ],
    );
    let deadline: i64 = resp.say("EXPIRETIME list").parse().unwrap();
    assert!((FAR - 5..FAR + FAR / 4).contains(&deadline), "{deadline}");
    expect(resp, &[("RSELECT default", "OK"), ("RDROP types", "OK")]);
}

fn fixture(format: u32, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/disk/format-{format}")).join(name)
}

#[test]
fn a_folder_of_format_1_opens_whole() {
    let data = Data::copy_of(&fixture(1, "data"));
    let daemon = data.start(&[]);
    check(&daemon);
    assert_eq!(daemon.resp().say("COMPACT"), "OK");
    check(&daemon);
}

#[test]
fn a_backup_of_format_1_restores_whole() {
    let data = Data::new();
    succeeds(data.restore(fixture(1, "backup").to_str().unwrap()));
    check(&data.start(&[]));
}

#[test]
fn a_folder_and_a_backup_of_format_2_open_whole() {
    let restored = Data::new();
    succeeds(restored.restore(fixture(2, "backup").to_str().unwrap()));
    for data in [Data::copy_of(&fixture(2, "data")), restored] {
        let daemon = data.start(&[]);
        check_collections(&daemon);
        check(&daemon);
    }
}

#[test]
#[ignore = "writes the fixtures, which is done once for each format"]
fn write_the_fixtures() {
    let fixture = |name| fixture(2, name);
    fs::create_dir(fixture("")).expect("a format's fixtures never change");
    let data = Data::new();
    let mut daemon = data.start(&SYNC);
    write(&daemon);
    write_collections(&daemon);
    succeeds(run(&daemon, &["backup", fixture("backup").to_str().unwrap()]));
    daemon.end_with(SIGKILL);
    for (path, (_, bytes)) in files(&data.path()) {
        let (from, to) = (data.path().join(&path), fixture("data").join(&path));
        if from.is_dir() { fs::create_dir_all(to) } else { fs::write(to, bytes) }.unwrap();
    }
}
