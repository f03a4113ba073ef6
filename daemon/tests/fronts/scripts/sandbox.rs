//! A script reaches nothing outside itself, and leaves nothing for the next.

use super::{assert_fails, eval};
use crate::support::Daemon;

#[test]
fn a_script_reaches_no_file_process_or_bytecode() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let names = "io os debug package require module dofile loadfile load loadstring print newproxy getfenv setfenv";
    for name in names.split(' ') {
        assert_fails(&mut resp, &format!("return {name}"), "nonexistent global variable");
    }
    assert_eq!(eval(&mut resp, "return {type(string.dump), type(('').dump)}"), "[nil nil]");
    assert_fails(&mut resp, "\x1bLuaQ\0\x01\x04\x08\x04\x08\0", "bytecode is not accepted");
}

/// Tries to change every table that it can find, in every way, and then says what it can see.
const VANDAL: &str = "
    local seen, found = {}, {}
    local function visit(name, it)
      if type(it) ~= 'table' or seen[it] or it == KEYS or it == ARGV then return end
      seen[it] = true
      if ARGV[1] then
        pcall(function() it.mark = 1 end)
        pcall(rawset, it, 'mark', 1)
        pcall(table.insert, it, 1)
        pcall(table.insert, it, 1, 1)
        pcall(setmetatable, it, {})
        for key in pairs(it) do pcall(rawset, it, key, nil) pcall(function() it[key] = nil end) end
      end
      for key, value in pairs(it) do
        found[#found + 1] = name .. '.' .. key
        visit(key, value)
      end
      visit('metatable', getmetatable(it))
      visit('pairs', (select(2, pairs(it))))
      visit('ipairs', (select(2, ipairs(it))))
    end
    visit('_G', _G)
    visit('strings', getmetatable(''))
    table.sort(found)
    return table.concat(found, ' ')";

#[test]
fn no_table_that_a_script_can_find_can_be_changed() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let before = eval(&mut resp, VANDAL);
    assert!(before.contains("redis.call") && before.contains("strings.__index"), "{before}");
    assert_eq!(resp.call(&["EVAL", VANDAL, "0", "change"]).to_string(), before);
    assert_eq!(eval(&mut resp, VANDAL), before);
}

#[test]
fn no_setting_outlasts_its_script() {
    let daemon = Daemon::start_with_resp(&[]);
    let mut resp = daemon.resp();
    let change = "cjson.encode_number_precision(2) redis.setresp(3) redis.call('select', 5) \
        collectgarbage('stop') math.randomseed(1)";
    let look =
        "return {cjson.encode(1.2345), type(redis.call('get', 'none')), redis.call('get', 'k')}";
    resp.say("SET k v");
    let mut numbers = Vec::new();
    for _ in 0..2 {
        assert_eq!(eval(&mut resp, change), "nil");
        numbers.push(eval(&mut resp, "return math.random(2^30) .. math.random(2^30)"));
        assert_eq!([eval(&mut resp, look), resp.say("GET k")], ["[1.2345 boolean v]", "v"]);
    }
    assert_ne!(numbers[0], numbers[1]);
    let garbage = "for i = 1, 300 do local _ = ('x'):rep(2^20) .. i end return 1";
    assert_eq!(eval(&mut resp, garbage), "1");
}

#[test]
fn what_a_script_logs_stays_text_and_is_bounded() {
    let daemon = Daemon::start_with_resp(&[]);
    let script = r"for i = 1, 1e5 do redis.log(redis.LOG_WARNING, 'one\ntwo\27[2J', i) end";
    assert_eq!(eval(&mut daemon.resp(), script), "nil");
    let log = daemon.log();
    assert!(log.contains(r"one\ntwo\u{1b}[2J 1") && !log.contains('\x1b'), "{log:.1000}");
    assert!(log.len() < 128 << 10);
}
