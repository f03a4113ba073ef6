//! The limits on memory, depth, replies and the cache of scripts.

use super::{assert_fails, eval};
use crate::support::{Daemon, Resp};

#[test]
fn a_script_that_takes_too_much_memory_fails_and_the_next_one_runs() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let big = "local big = ('x'):rep(2^22) local many = {} for i = 1, 100 do many[i] = big end";
    for script in [
        "local s = 'x' while true do s = s .. s end".into(),
        "return ('x'):rep(2^31 - 1)".into(),
        format!("{big} for i = 1, 100 do many[i] = big .. i end"),
        format!("{big} return cmsgpack.pack(many)"),
        format!("{big} return struct.pack(('c0'):rep(100), unpack(many))"),
        format!("{big} return redis.call('del', unpack(many))"),
        format!("{big} return table.concat(many)"),
        format!("{big} return (('y'):rep(100):gsub('y', function() return big end))"),
        format!(
            "{big} redis.call('set', 'k', big) for i = 1, 100 do many[i] = redis.call('getrange', 'k', i, -1) end"
        ),
    ] {
        assert_fails(&mut resp, &script, "not enough memory");
        let used = eval(&mut resp, "return collectgarbage('count')");
        assert!(used.parse::<u32>().unwrap() < 10 << 10, "{used} KiB after {script}");
    }
}

#[test]
fn an_error_in_a_coroutine_needs_no_memory() {
    let daemon = Daemon::start_with_resp(&[]);
    let script = "local c, k, n, resume = {}, {}, 0, coroutine.resume
        for i = 1, 3000 do k[i] = false end
        for i = 1, 250 do c[i] = coroutine.create(function() resume(c[i + 1]) end) end
        local function large(z) k[n + 1] = string.rep('x', z) .. n n = n + 1 end
        local function small() k[n + 1] = string.char(n % 256, math.floor(n / 256)) n = n + 1 end
        for _, z in ipairs{4e6, 2e5, 1e4} do
            repeat while pcall(large, z) do end local m = n collectgarbage() pcall(large, z) until m == n
        end
        while pcall(small) do end
        resume(c[1])
        return 1";
    assert_eq!(eval(&mut daemon.resp(), script), "1");
}

#[test]
fn depth_is_bounded_everywhere() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let deep_source = format!("return {}", "(".repeat(100_000));
    for (script, reason) in [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() string.gsub('x', 'x', f) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("local function f() table.sort({1, 2}, f) end f()", "stack overflow"),
        ("return ('a'):rep(1e5):match(('a?'):rep(1e5))", "pattern too complex"),
        ("cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e6))", "too many nested"),
        ("cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)", "excessive nesting"),
        (r"return cmsgpack.unpack(('\145'):rep(1e6))", "nested more than"),
        (r"return cmsgpack.unpack(('\1'):rep(1e6))", "stack overflow"),
        ("return struct.unpack(('b'):rep(1e6), ('b'):rep(1e6))", "stack overflow"),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("return unpack({}, 0, 2^31 - 1)", "too many results"),
        ("error({})", "unknown error"),
        (&deep_source, "too many syntax levels"),
    ] {
        assert_fails(&mut resp, script, reason);
    }
    resp.send(&["EVAL", "local t = {} t[1] = t return t", "0"]);
    let lines = std::iter::from_fn(|| resp.line()).find(|line| line != "*1\r\n");
    assert_eq!(lines.unwrap(), "-ERR reached lua stack limit\r\n");
    assert_eq!(resp.say("PING"), "PONG");
}

#[test]
fn replies_and_commands_are_bounded() {
    let daemon = Daemon::start_with_resp(&["--max-frame", "64KiB", "--max-buffered", "4MiB"]);
    let mut resp = daemon.resp();
    let doubling = "local t = ('x'):rep(1e4) for i = 1, 60 do t = {t, t} end return t";
    assert_fails(&mut resp, doubling, "reply is too long");
    assert_fails(&mut resp, "redis.call('set', 'k', ('x'):rep(1e5))", "longer than --max-frame");
    assert_eq!(eval(&mut resp, "return redis.call('dbsize')"), "0");
}

#[test]
fn a_full_cache_drops_the_least_recently_used_of_the_scripts_that_came_by_eval() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let sha = |resp: &mut Resp, script: &str| {
        resp.call(&["EVAL", "return redis.sha1hex(ARGV[1])", "0", script]).to_string()
    };
    let loaded = resp.call(&["SCRIPT", "LOAD", "return 'loaded'"]).to_string();
    let [idle, used] = ["return 'idle'", "return 'used'"].map(|script| {
        eval(&mut resp, script);
        sha(&mut resp, script)
    });
    for number in 0..11_000 {
        assert_eq!(eval(&mut resp, &format!("return {number}")), number.to_string());
        if number % 1000 == 0 {
            assert_eq!(resp.say(&format!("EVALSHA {used} 0")), "used");
        }
    }
    assert_eq!(resp.say(&format!("SCRIPT EXISTS {idle} {used} {loaded}")), "[0 1 1]");

    // By size, loaded scripts go too, once no others are left.
    for number in 0..12 {
        let script = format!("return {number} --{}", "x".repeat(3 << 20));
        let sha = resp.call(&["SCRIPT", "LOAD", &script]).to_string();
        assert_eq!(resp.say(&format!("EVALSHA {sha} 0")), number.to_string());
    }
    assert_eq!(resp.say(&format!("SCRIPT EXISTS {used} {loaded}")), "[0 0]");
}
