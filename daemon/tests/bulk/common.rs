//! Runs the two subcommands, and reads back what a region holds.

#![allow(dead_code, reason = "the upstream's tests use a part of it")]

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::process::{Child, Command, Stdio};

use localcached_client::{Format, SetOptions};
use serde_json::Value;

use crate::support::{Daemon, Reply, binary};

#[derive(Debug)]
pub struct Ended {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ended {
    pub fn of(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Self { code: output.status.code().unwrap(), out, err }
    }

    /// The summary of an import with `--json` that ended with this status.
    #[track_caller]
    pub fn summary(&self, code: i32) -> Value {
        assert_eq!(self.code, code, "{self:?}");
        serde_json::from_str(&self.out).unwrap()
    }

    #[track_caller]
    pub fn assert_failed_naming(&self, cause: &str) {
        assert!(self.code == 2 && self.err.contains(cause), "no failure with {cause:?}: {self:?}");
    }
}

/// The arguments are split at spaces.
pub fn command(daemon: &Daemon, arguments: &str) -> Command {
    let mut command = binary();
    command.env("LOCALCACHED_SOCKET", daemon.socket()).args(arguments.split_whitespace());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub fn run(daemon: &Daemon, arguments: &str) -> Ended {
    Ended::of(command(daemon, arguments).spawn().unwrap())
}

pub fn import(daemon: &Daemon, file: impl AsRef<[u8]>, flags: &str) -> Ended {
    let mut saved = tempfile::NamedTempFile::new().unwrap();
    saved.write_all(file.as_ref()).unwrap();
    Ended::of(command(daemon, &format!("import {flags}")).arg(saved.path()).spawn().unwrap())
}

#[track_caller]
pub fn export(daemon: &Daemon, region: &str) -> String {
    let ended = run(daemon, &format!("export --region {region}"));
    assert_eq!((ended.code, &*ended.err), (0, ""));
    ended.out
}

/// A table whose keys are the numbers below `count`.
pub fn rows(count: usize) -> String {
    let row = |number| format!("{number},the name of number {number}\n");
    std::iter::once("id,name\n".into()).chain((0..count).map(row)).collect()
}

pub fn text(daemon: &Daemon, region: &str, key: &str) -> Option<String> {
    let value = daemon.socket_client().region(region).unwrap().get(key).unwrap();
    value.map(|value| String::from_utf8(value.to_vec()).unwrap())
}

pub fn key_count(daemon: &Daemon) -> u64 {
    daemon.number("/keys")
}

/// Fills a region with an entry of every kind, and hashes small and large.
pub fn fill(daemon: &Daemon, region: &str) {
    let client = daemon.socket_client().region(region).unwrap();
    let (bytes, hour) = (Vec::from_iter(0..=255), std::time::Duration::from_secs(3600));
    client.set(&bytes, &bytes, Format::Raw).unwrap();
    client.set("empty", "", Format::Raw).unwrap();
    client.set("long", "\"".repeat(300_000), Format::Raw).unwrap();
    client.set("not json", "{", Format::Json).unwrap();
    client
        .set_with("json", "{ \"a\": 1.50 }\n", Format::Json, SetOptions::new().ttl(hour))
        .unwrap();
    client.set("packed", b"\x81\xa1a\x01", Format::MessagePack).unwrap();
    client.set_fields("small", &[(&b"z"[..], &bytes[..]), (&bytes, b""), (b"", b"a")]).unwrap();
    for start in (0..30_000).step_by(1000) {
        let fields: Vec<_> =
            (start..start + 1000).map(|at| (format!("f{at}"), at.to_string())).collect();
        client.set_fields("large", &fields).unwrap();
    }
    client.set_ttl("large", Some(hour)).unwrap();
}

/// Fills a region with lists, sets and sorted sets, small and large. It gives their keys.
pub fn fill_collections(daemon: &Daemon, region: &str) -> [&'static str; 6] {
    let mut resp = daemon.resp();
    assert_eq!(resp.say(&format!("RSELECT {region}")), "OK");
    let bytes = &Vec::from_iter(0..=255)[..];
    resp.call(&[b"RPUSH", &b"list"[..], bytes, b"", b"a", b"a"]);
    resp.call(&[b"SADD", &b"set"[..], bytes, b"", b"a"]);
    resp.call(&[b"ZADD", &b"zset"[..], b"-inf", bytes, b"0.1", b"", b"inf", b"a", b"1e-300", b"b"]);
    for start in (0..20_000).step_by(1000) {
        let numbers = || (start..start + 1000).map(|at| format!(" element-{at}"));
        resp.say(&format!("LPUSH long-list{}", numbers().collect::<String>()));
        resp.say(&format!("SADD long-set{}", numbers().collect::<String>()));
        let scored = numbers().zip(start..).map(|(it, at)| format!(" {}{it}", 1.0 / f64::from(at)));
        resp.say(&format!("ZADD long-zset{}", scored.collect::<String>()));
    }
    assert_eq!([resp.say("EXPIRE long-list 3600"), resp.say("EXPIRE set 3600")], ["1", "1"]);
    ["list", "set", "zset", "long-list", "long-set", "long-zset"]
}

/// The elements of each of those keys, and whether it has a deadline.
pub fn collections(daemon: &Daemon, region: &str, keys: &[&str]) -> Vec<(Vec<Reply>, bool)> {
    let mut resp = daemon.resp();
    assert_eq!(resp.say(&format!("RSELECT {region}")), "OK");
    let read = |&key: &&str| {
        let elements = match &*resp.say(&format!("TYPE {key}")) {
            "list" => resp.call(&["LRANGE", key, "0", "-1"]).items(),
            "zset" => resp.call(&["ZRANGE", key, "0", "-1", "WITHSCORES"]).items(),
            "set" => {
                BTreeSet::from_iter(resp.call(&["SMEMBERS", key]).items()).into_iter().collect()
            }
            other => panic!("{key} holds {other}"),
        };
        (elements, resp.say(&format!("TTL {key}")) != "-1")
    };
    keys.iter().map(read).collect()
}

#[derive(Debug, PartialEq)]
pub enum Held {
    Value(Format, Vec<u8>),
    Hash(BTreeMap<Vec<u8>, Vec<u8>>),
}

/// Each key, what it holds and its deadline in Unix milliseconds, read without an export.
pub fn contents(daemon: &Daemon, region: &str) -> BTreeMap<Vec<u8>, (Held, i64)> {
    let (client, mut resp) = (daemon.socket_client().region(region).unwrap(), daemon.resp());
    assert_eq!(resp.say(&format!("RSELECT {region}")), "OK");
    let keys = resp.call(&["KEYS", "*"]).items();
    let entry = |key| {
        let Reply::Bulk(key) = key else { panic!("{key}") };
        let deadline = resp.call(&[b"PEXPIRETIME", &key[..]]).to_string().parse().unwrap();
        let held = match client.get(&key) {
            Ok(value) => value.map(|value| Held::Value(value.format(), value.to_vec())).unwrap(),
            Err(_) => {
                let fields = client.get_hash(&key).unwrap().unwrap().into_iter();
                Held::Hash(fields.map(|(field, value)| (field, value.to_vec())).collect())
            }
        };
        (key, (held, deadline))
    };
    keys.into_iter().map(entry).collect()
}
