//! redis-cli and redis-benchmark on their default settings.

use std::collections::BTreeSet;
use std::process::Command;

use crate::linked::assert_reaches_linked_programs;
use crate::program::{daemon_on_loopback, program, run};
use crate::support::Daemon;

fn tool(name: &str, daemon: &Daemon) -> Command {
    let address = daemon.address("resp");
    let (host, port) = address.rsplit_once(':').unwrap();
    let mut command = program(name);
    command.args(["-h", host, "-p", port]);
    command
}

#[track_caller]
fn cli(daemon: &Daemon, arguments: &[&str], input: &str) -> String {
    run(tool("redis-cli", daemon).args(arguments), input.as_bytes())
}

#[test]
fn a_value_from_redis_cli_reaches_linked_programs() {
    let daemon = daemon_on_loopback();
    assert_reaches_linked_programs(&daemon, "two words", || {
        assert_eq!(cli(&daemon, &["SET", "shop:item:1", "two words"], ""), "OK\n");
    });
}

#[test]
fn redis_cli_shows_the_types_of_each_protocol() {
    let daemon = daemon_on_loopback();
    cli(&daemon, &["HSET", "hash", "a", "1"], "");
    let input = "HGETALL hash\nGET missing\nHLEN hash\n";
    assert_eq!(cli(&daemon, &["--no-raw"], input), "1) \"a\"\n2) \"1\"\n(nil)\n(integer) 1\n");
    assert_eq!(cli(&daemon, &["--no-raw", "-3"], input), "1# \"a\" => \"1\"\n(nil)\n(integer) 1\n");
}

#[test]
fn redis_cli_loads_keys_by_pipe_and_lists_them_by_scan() {
    let daemon = daemon_on_loopback();
    let keys: BTreeSet<_> = (0..20_000).map(|number| format!("key:{number}")).collect();
    let set = |key: &String| format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n$0\r\n\r\n", key.len());
    let report = cli(&daemon, &["--pipe"], &keys.iter().map(set).collect::<String>());
    assert!(report.contains("errors: 0, replies: 20000"), "{report}");

    let scan = |arguments| cli(&daemon, arguments, "").lines().map(String::from).collect();
    let [all, some]: [BTreeSet<_>; 2] =
        [scan(&["--scan"][..]), scan(&["--scan", "--pattern", "key:?"])];
    assert!(all == keys, "the scan found {} keys", all.len());
    assert_eq!(some.len(), 10);
}

#[test]
fn redis_benchmark_runs_without_a_warning() {
    let daemon = daemon_on_loopback();
    let tests = "ping_inline,ping_mbulk,set,get,incr,hset,mset";
    let arguments = ["-n", "2000", "--csv", "-t", tests];
    let report = run(tool("redis-benchmark", &daemon).args(arguments), b"");
    let rows = report.lines().skip(1).map(|row| row.split(['"', ' ']).nth(1).unwrap());
    assert_eq!(rows.collect::<Vec<_>>().join(","), tests.to_uppercase(), "{report}");
    assert_eq!(cli(&daemon, &["GET", "counter:__rand_int__"], ""), "2000\n");
}
