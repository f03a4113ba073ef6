//! Regions through RESP and the command line.

use std::time::{Duration, Instant};

use localcached_client::{Event, Format};

use crate::support::{Daemon, PATIENCE, binary, wait_until};
use crate::{pipeline, status};

#[test]
fn regions_are_isolated_and_made_by_their_first_write() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for (select, value) in [("SELECT 0", "zero"), ("SELECT 7", "seven"), ("RSELECT users", "named")]
    {
        assert_eq!([resp.say(select), resp.say("GET k")], ["OK", "nil"]);
        assert_eq!(resp.say(&format!("SET k {value}")), "OK");
    }
    assert_eq!(
        [resp.say("RSELECT unused"), resp.say("DEL k"), resp.say("DBSIZE")],
        ["OK", "0", "0"]
    );
    assert_eq!(resp.say("REGIONS"), "[7 default users]");
    for (name, value) in [("default", "zero"), ("0", "zero"), ("7", "seven"), ("users", "named")] {
        resp.say(&format!("RSELECT {name}"));
        assert_eq!(resp.say("GET k"), value);
        let read = daemon.client().region(name).unwrap().get("k").unwrap().unwrap();
        assert!(read.is_borrowed() && *read == *value.as_bytes());
    }
}

#[test]
fn a_region_keeps_its_settings_through_a_purge_and_loses_them_when_dropped() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    assert_eq!(resp.call(&["RCREATE", "r", "what it is for", "TTL", "5000"]).to_string(), "OK");
    assert_eq!(resp.say("RCREATE r"), "-ERR the region already exists");
    resp.say("RSELECT r");
    resp.say("SET k v");
    assert_eq!([resp.say("RPURGE r"), resp.say("GET k")], ["OK", "nil"]);
    assert_eq!(
        ["description", "default_ttl"].map(|it| status(&mut resp, "r", it)),
        ["what it is for", "5000"]
    );

    resp.say("SET k v");
    assert_eq!(
        [resp.say("RDROP r"), resp.say("GET k"), resp.say("REGIONS")],
        ["OK", "nil", "[default]"]
    );
    for command in ["RDROP r", "RPURGE r", "STATUS r"] {
        assert_eq!(resp.say(command), "-ERR there is no such region");
    }
    assert_eq!(
        [resp.say("SET other v"), resp.say("GET k"), resp.say("TTL other")],
        ["OK", "nil", "-1"]
    );
    for name in ["default", "0"] {
        assert_eq!(resp.say(&format!("RDROP {name}")), "-ERR the default region cannot be dropped");
    }
}

#[test]
fn the_default_ttl_goes_to_every_new_entry_that_is_given_none() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    resp.say("RCONFIG r TTL 5000");
    resp.say("RSELECT r");
    let hours_left = |resp: &mut crate::support::Resp| {
        resp.say("TTL k").parse::<i64>().unwrap().div_euclid(1800)
    };
    for write in
        ["SET k 1", "MSET k 1", "INCR k", "APPEND k 1", "HSET k f 1", "JSET k 1", "SET k 1 KEEPTTL"]
    {
        resp.say("DEL k");
        resp.say(write);
        assert_eq!(hours_left(&mut resp), 2, "{write}");
    }
    resp.say("SET k 1 EX 10000");
    assert_eq!(hours_left(&mut resp), 5);
    for keeps_none in ["PERSIST k", "INCR k", "APPEND k 1", "SET k 1 KEEPTTL"] {
        resp.say(keeps_none);
        assert_eq!(resp.say("TTL k"), "-1", "{keeps_none}");
    }
    daemon.client().region("r").unwrap().set("k", "1", Format::Json).unwrap();
    assert_eq!(hours_left(&mut resp), 2);
    assert_eq!(
        [resp.say("RCONFIG r TTL 0"), resp.say("SET k 1"), resp.say("TTL k")],
        ["OK", "OK", "-1"]
    );
}

#[test]
fn each_region_has_statistics_of_its_own() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for command in [
        "SET a 1",
        "SELECT 1",
        "MSET a 1 b 2 c 3",
        "EXPIRE a 5000",
        "DEL b",
        "MGET a b x",
        "SET d 1 PX 1",
    ] {
        resp.say(command);
    }
    wait_until("the key expires", || status(&mut resp, "1", "expired") == "1");
    let names = ["keys", "expiring_keys", "hits", "misses", "writes", "deletes"];
    assert_eq!(names.map(|name| status(&mut resp, "1", name)), ["2", "1", "1", "2", "5", "1"]);
    assert_eq!(
        names.map(|name| status(&mut resp, "default", name)),
        ["1", "0", "0", "0", "1", "0"]
    );
    assert!(
        resp.say("INFO keyspace")
            .contains("db0:keys=1,expires=0,avg_ttl=0\r\ndb1:keys=2,expires=1")
    );
    assert_eq!([daemon.number("/keys"), daemon.number("/regions/0/keys")], [3, 2]);
}

#[test]
fn a_purge_of_many_keys_answers_before_their_memory_is_swept_and_spares_other_regions() {
    let daemon = Daemon::start_with_resp(&[]);
    let (mut resp, mut events) = (daemon.resp(), daemon.client().subscribe("r:default").unwrap());
    resp.say("RSELECT big");
    pipeline(&mut resp, 200_000, |at| format!("SET {at} value"));
    resp.send_bytes(b"MULTI\nRPURGE big\nINFO memory\nDBSIZE\nEXEC\n");
    let replies = (0..5).map(|_| resp.receive()).last().unwrap().items();
    let used = |info: &str| {
        info.split("used_memory:").nth(1).unwrap().lines().next().unwrap().parse::<u64>().unwrap()
    };
    assert!(used(&replies[1].to_string()) > 10 << 20 && replies[2].to_string() == "0");
    wait_until("the memory is back", || daemon.number("/memory/used_bytes") < 1 << 20);

    daemon.resp().say("SET after 1");
    assert!(matches!(events.recv_timeout(PATIENCE).unwrap(), Some(Event::TableChanged(_))));
}

#[test]
fn bad_names_and_settings_make_no_region() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let long = format!("RCREATE r {}", "x".repeat(1025));
    for command in
        ["RCREATE a:b", "RSELECT *", "RCREATE r TTL -1", "RCREATE r a b", "RCONFIG r SIZE 1", &long]
    {
        assert!(resp.say(command).starts_with("-ERR "), "{command}");
    }
    resp.say("RSELECT r");
    assert!(resp.say(&format!("SET {} v", "k".repeat(65_536))).starts_with("-ERR "));
    assert_eq!(resp.say("REGIONS"), "[default]");
}

#[test]
fn the_number_of_regions_is_bounded_and_a_dropped_one_makes_room() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    pipeline(&mut resp, 16_381, |at| format!("RCREATE r{at}"));
    assert!(resp.say("RCREATE more").contains("too many regions"));
    assert_eq!([resp.say("RDROP r5"), resp.say("RCREATE more")], ["OK", "OK"]);
}

#[test]
fn the_command_line_addresses_and_manages_regions() {
    let daemon = Daemon::start_with_resp(&[]);
    let run = |arguments: &str| {
        let output = binary()
            .args(arguments.split(' '))
            .arg("--socket")
            .arg(daemon.socket())
            .output()
            .unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    assert_eq!(run("region create users --description \x1b[2Jpeople --ttl 2h").0, 0);
    assert_eq!(
        [run("set 7 ann --region users").0, run("set a:b:c 1").0, run("get 7").0],
        [0, 0, 1]
    );
    assert_eq!(run("get 7 --region users"), (0, "ann".into()));
    let left = daemon.client().region("users").unwrap().get("7").unwrap().unwrap().deadline();
    assert!(left.unwrap() > Instant::now() + Duration::from_secs(3600));
    let (_, list) = run("region list");
    assert!(list.contains("2h") && list.contains("people") && !list.contains('\x1b'), "{list}");

    assert_eq!(
        [run("flush --region users").0, run("get 7 --region users").0, run("get a:b:c").0],
        [0, 1, 0]
    );
    assert_eq!([run("flush --all").0, run("get a:b:c").0], [0, 1]);
    assert_eq!(
        [run("region drop users").0, run("region drop users").0, run("region purge users").0],
        [0, 1, 1]
    );
    assert_eq!([run("region drop default").0, run("get 7 --region a:b").0], [2, 2]);
}

#[test]
fn a_copy_without_a_deadline_gets_its_regions_default() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    for command in ["RCREATE 7 TTL 100000", "SET k v", "COPY k k DB 7", "SELECT 7"] {
        resp.say(command);
    }
    assert!(resp.say("TTL k").parse::<i64>().unwrap() > 0);
}
