//! Scripts, which run on the upstream.

use std::io::Write;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::permissions::documented;
use crate::servers::Redis;
use crate::support::{Daemon, Resp, binary, wait_until};
use crate::{near, read, until_cached};

/// Where `make test-redis` puts the libraries.
const PYTHON: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../target/redis-clients/python/bin/python");

/// A daemon with users, and a connection for each: a reader, a writer who is limited to the region 7, and a writer.
pub fn with_users(url: &str) -> ((Daemon, TempDir), [Resp; 3]) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("credentials").display().to_string();
    let users =
        ["reader --role reader", "limited --role writer --regions 7", "writer --role writer"];
    for user in users {
        let mut add = binary();
        add.args(["user", "add"]).args(user.split(' ')).args(["--credentials", &file]);
        let mut adding = add.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        adding.stdin.take().unwrap().write_all(b"a-password\n").unwrap();
        assert!(adding.wait().unwrap().success());
    }
    let daemon = near(url, &["--resp", "127.0.0.1:0", "--credentials", &file]);
    let mut connections = users.map(|user| {
        let mut resp = daemon.resp();
        assert_eq!(resp.say(&format!("AUTH {} a-password", user.split(' ').next().unwrap())), "OK");
        resp
    });
    assert_eq!(connections[1].say("SELECT 7"), "OK");
    ((daemon, folder), connections)
}

/// `rest` is the number of keys and what follows it.
pub fn eval(resp: &mut Resp, script: &str, rest: &str) -> String {
    resp.call(&["EVAL", script].into_iter().chain(rest.split(' ')).collect::<Vec<_>>()).to_string()
}

#[test]
fn a_read_after_a_script_sees_what_it_wrote_declared_or_not() {
    let redis = Redis::start("");
    redis.say("MSET declared 0 undeclared 0");
    let daemon = near(&redis.url(), &[]);
    let (client, mut resp) = (daemon.client(), daemon.resp());
    let script = "redis.call('INCR', KEYS[1]) redis.call('INCR', 'undeclared') return redis.error_reply('NO')";
    for round in 0..50 {
        until_cached(&client, "declared", &round.to_string());
        until_cached(&client, "undeclared", &round.to_string());
        assert!(eval(&mut resp, script, "1 declared").starts_with('-'));
        let next = (round + 1).to_string();
        assert_eq!([read(&client, "undeclared"), read(&client, "declared")], [&*next; 2]);
    }
}

#[test]
fn a_loaded_script_runs_on_a_server_that_has_never_seen_it() {
    let mut redis = Redis::start("");
    let daemon = near(&redis.url(), &[]);
    let mut resp = daemon.resp();
    let sha = resp.call(&["SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])"]);
    let run = format!("EVALSHA {sha} 1 k");
    assert_eq!(resp.say(&run), "1");
    redis.restart("--dbfilename none");
    wait_until("there is a new link", || {
        daemon.number("/upstream/links") > 1 && resp.say("SET k 5") == "OK"
    });
    assert_eq!(resp.say(&run), "6");
    assert_eq!(["MULTI", &run, "GET k", "EXEC"].map(|it| resp.say(it))[3], "[7 7]");
    assert!(resp.say(&format!("EVALSHA {} 1 k", "0".repeat(40))).starts_with("-NOSCRIPT"));
}

#[test]
fn a_script_uses_its_regions_names_for_every_key() {
    let redis = Redis::start("");
    let rules = documented(&["Reads", "Scripts"]);
    let daemon = near(&redis.url_of_user(&format!("~* {rules} +@write +time")), &[]);
    let mut resp = daemon.resp();
    resp.say("SELECT 3");
    for (script, expected) in [
        ("return KEYS[1]", "k"),
        ("return redis.call('MSET', KEYS[1], 'k', ARGV[1], 'k', 5, 5)", "OK"),
        (
            "return {redis.call('GET', 'k'), redis.call('GET', 'other'), redis.call('GET', '5')}",
            "[k k 5]",
        ),
        ("redis.call('ZADD', 1, 1, 1) return redis.call('ZUNIONSTORE', 2, 1, 1)", "1"),
        ("#!lua flags=no-writes\nreturn #redis.call('TIME') .. redis.sha1hex(''):sub(1, 2)", "2da"),
        ("return redis.pcall('INCR', KEYS[1]).err", "ERR value is not an integer or out of range"),
    ] {
        assert_eq!(eval(&mut resp, script, "1 k other"), expected, "{script}");
    }
    assert_eq!(eval(&mut resp, "return redis.call('GET', ARGV[1])", "0 other"), "k");
    assert!(eval(&mut resp, "return 1", "2 k").contains("greater than number of args"));
    assert!(eval(&mut resp, "\n\nerror('here')", "1 k").contains("user_script:3: here"));
    assert!(
        eval(&mut resp, "redis.call('LPUSH', 'k', 1) return 1", "1 k").starts_with("-WRONGTYPE")
    );
    let mut keys: Vec<_> = redis.connect().call(&["KEYS", "*"]).items();
    keys.sort();
    let expected = ["1", "2", "5", "k", "other"].map(|key| format!("localcached:3:{key}"));
    assert_eq!(keys.iter().map(ToString::to_string).collect::<Vec<_>>(), expected);
}

#[test]
fn a_script_has_only_its_callers_role_and_region() {
    let redis = Redis::start("");
    redis.say("MSET secret theirs localcached:8:secret theirs");
    let (_daemon, [mut reader, mut limited, mut writer]) = with_users(&redis.url());
    assert_eq!(eval(&mut reader, "return redis.call('GET', KEYS[1])", "1 secret"), "theirs");
    assert!(eval(&mut reader, "return redis.call('DEL', KEYS[1])", "1 secret").starts_with('-'));
    assert_eq!(eval(&mut limited, "return redis.call('SET', KEYS[1], 'v')", "1 secret"), "OK");
    for key in ["other", "localcached:8:secret"] {
        assert_eq!(eval(&mut limited, &format!("return redis.call('GET', '{key}')"), "1 k"), "nil");
    }
    assert!(
        eval(&mut writer, "return redis.call('GET', 'localcached:8:secret')", "1 k")
            .contains("other regions")
    );
    for script in [
        "redis.call('FLUSHALL')",
        "redis.call('KEYS', '*')",
        "redis.call('SELECT', 1)",
        "redis.call('PUBLISH', 'channel', 'message')",
        "redis.call('SORT', 'k', 'GET', '*')",
        "redis.call('MOVE', 'secret', 1)",
        "redis.call('COPY', 'secret', 'k', 'DB', 1)",
        "redis.call('COPY', 'secret', 'k', 'DB\\0x', 1)",
        "redis.call({}, 'k')",
        "redis.call()",
        "_G.redis.call('FLUSHALL')",
        "getfenv(0).redis.call('FLUSHALL')",
        "loadstring('redis.call([[FLUSHALL]])')()",
        "getmetatable(redis).__index.call('FLUSHALL')",
    ] {
        for user in [&mut limited, &mut writer] {
            assert!(eval(user, script, "1 k").starts_with("-ERR"), "{script}");
        }
    }
    assert_eq!(
        redis.say("MGET secret localcached:7:secret localcached:8:secret"),
        "[theirs v theirs]"
    );
    assert!(!redis.say("INFO keyspace").contains("db1"));
}

/// Redis finds a command by a hash of its whole name, and then compares only up to a zero byte.
#[test]
fn no_spelling_of_a_command_or_an_option_leaves_the_region() {
    let redis = Redis::start("");
    redis.say("SET secret theirs");
    redis.say("RPUSH localcached:7:l secret");
    let (_daemon, [_, mut limited, _]) = with_users(&redis.url());
    for call in [
        r"'sort\0' .. i, 'l', 'by', 'nosort', 'get', '*'",
        r"'SoRt_Ro', 'l', 'by', 'nosort', 'get', '*'",
        r"'move\0' .. i, 'l', 1",
        r"'llen\0' .. i, 'l'",
        r"'time\0' .. i",
        r"'copy\0' .. i, 'l', 'm', 'db', 1",
        r"'Copy', 'l', 'm', 'replace', 'dB\0' .. i, 1",
        r"'xreadgroup', 'count', 1, 'group', 'Streams\0' .. i, 'c', 'streams', 's', '>'",
    ] {
        let script = format!(
            "local errors = {{}} for i = 1, 5000 do errors[redis.pcall({call}).err or 'ran'] = 1 end \
             local all = {{}} for it in pairs(errors) do all[#all + 1] = it end return all"
        );
        let errors = eval(&mut limited, &script, "0");
        let refusals = [
            "[ERR Unknown Redis command called from script]",
            "[ERR this command could reach outside the region of the script]",
        ];
        assert!(refusals.contains(&&*errors), "{call}: {errors}");
    }
    for command in
        ["COPY l m DB\0 1", "SORT\0 l GET *", "SORT l gEt\0 *", "MOVE\0 l 1", "EVAL\0 x 0"]
    {
        assert!(limited.say(command).starts_with("-ERR"), "{command}");
    }
    assert_eq!(["sort", "sort_ro", "copy", "move"].map(|it| redis.calls(it)), [0; 4]);
}

#[test]
fn the_prelude_refuses_a_server_whose_libraries_a_script_could_change() {
    let prelude = include_str!("../../src/tier/upstream/redis/confine.lua");
    let redis = Redis::start("");
    let resp = &mut redis.connect();
    assert_eq!(eval(resp, &format!("{prelude} return 1"), "0"), "1");
    let writable = format!("local string = {{sub = string.sub}} {prelude} return 1");
    assert!(eval(resp, &writable, "0").contains("too old"));
}

#[test]
fn django_redis_loses_no_count_and_redis_pys_lock_excludes() {
    let redis = Redis::start("");
    let open = near(&redis.url(), &["--resp", "127.0.0.1:0", "--no-auth"]);
    let (guarded, _) = with_users(&redis.url());
    for (url, prefix) in [
        (format!("redis://{}", open.address("resp")), ""),
        (format!("redis://limited:a-password@{}/7", guarded.0.address("resp")), "localcached:7:"),
    ] {
        let (script, calls) = (include_str!("libraries.py"), redis.calls("eval"));
        let ran = Command::new(PYTHON).args(["-c", script, &url]).output();
        let ran = ran.expect("the libraries are missing: run `make test-redis`");
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        let found = redis.say(&format!("MGET {prefix}:1:visits {prefix}guarded {prefix}lock"));
        assert_eq!(found, "[100 100 nil]");
        assert_eq!(redis.calls("eval") - calls, 300);
    }
}
