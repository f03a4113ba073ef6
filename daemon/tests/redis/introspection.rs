//! Commands that describe the server. Their content is the daemon's own, but their form is Redis's.

use crate::reference::Servers;
use crate::replies::{bytes, error, items, same_type, show};
use crate::support::{Reply, Resp};

/// Gives a check its two connections, once in each protocol.
fn in_both_protocols(mut check: impl FnMut(&mut [Resp; 2])) {
    let servers = Servers::start();
    for protocol in ["2", "3"] {
        let mut sides = servers.connect();
        ask(&mut sides, &format!("HELLO {protocol}"));
        check(&mut sides);
    }
}

fn ask(sides: &mut [Resp; 2], line: &str) -> [Reply; 2] {
    sides.each_mut().map(|side| side.call(&line.split(' ').collect::<Vec<_>>()))
}

#[test]
fn every_shared_command_has_the_arity_and_key_positions_of_redis() {
    in_both_protocols(|sides| {
        let [_, all] = ask(sides, "COMMAND");
        let mut own = Vec::new();
        for listed in items(&all) {
            let name = bytes(items(listed)[0]).escape_ascii().to_string();
            let [redis, daemon] = ask(sides, &format!("COMMAND INFO {name}"));
            let (expected, actual) = (items(items(&redis)[0]), items(items(&daemon)[0]));
            if expected.is_empty() {
                own.push(name);
                continue;
            }
            let facts = |info: &[&Reply]| [0, 1, 3, 4, 5].map(|index| show(info[index]));
            assert_eq!(facts(&actual), facts(&expected));
            assert_eq!(facts(&items(listed)), facts(&expected));
            assert_eq!(actual.len(), expected.len(), "{name}");
            for (actual, expected) in actual.iter().zip(expected) {
                assert!(same_type(actual, expected), "{name}: {actual:?} for {expected:?}");
            }
        }
        assert!(items(&all).len() - own.len() >= 80, "Redis does not know {own:?}");
        assert_eq!(ask(sides, "COMMAND COUNT")[1], Reply::Integer(items(&all).len() as i64));
    });
}

#[test]
fn every_command_on_lists_sets_sorted_sets_and_bitmaps_is_there_with_the_flags_of_redis() {
    let servers = Servers::start();
    let mut sides = servers.connect();
    for group in ["list", "set", "sortedset", "bitmap"] {
        let names = sides[0].call(&["COMMAND", "LIST", "FILTERBY", "ACLCAT", group]).items();
        assert!(names.len() >= 7, "{group}");
        for name in names.iter().map(Reply::to_string).filter(|name| !name.starts_with("sort")) {
            let [redis, daemon] = ask(&mut sides, &format!("COMMAND INFO {name}")).map(|reply| {
                let info = items(items(&reply)[0]);
                let flags = items(info.get(2).unwrap_or_else(|| panic!("{name} is missing")));
                let has = |flag| flags.iter().any(|it| it.to_string() == flag);
                (show(info[0]), ["write", "readonly", "blocking", "movablekeys"].map(has))
            });
            assert_eq!(daemon, redis);
        }
    }
}

#[test]
fn descriptions_have_the_reply_types_of_redis() {
    in_both_protocols(|sides| {
        ask(sides, "SET text value");
        ask(sides, "HSET hash field value");
        for line in [
            "INFO",
            "INFO server",
            "INFO Memory keyspace",
            "INFO everything",
            "CONFIG GET maxmemory",
            "CONFIG GET *",
            "COMMAND",
            "COMMAND COUNT",
            "COMMAND LIST",
            "COMMAND DOCS",
            "COMMAND DOCS get",
            "CLIENT INFO",
            "CLIENT LIST",
            "MEMORY USAGE text",
            "MEMORY USAGE hash SAMPLES 5",
        ] {
            let [redis, daemon] = ask(sides, line);
            assert_eq!(error(&redis), None, "{line}");
            assert!(same_type(&redis, &daemon), "{line}: {:.300}", show(&daemon));
            let (expected, actual) = (items(&redis), items(&daemon));
            assert_eq!(expected.is_empty(), actual.is_empty(), "{line}");
            assert!(expected.iter().zip(actual).all(|(a, b)| same_type(a, b)), "{line}");
        }
    });
}

#[test]
fn descriptions_of_nothing_and_wrong_questions_get_the_replies_of_redis() {
    in_both_protocols(|sides| {
        for line in [
            "INFO nosuch",
            "CONFIG",
            "CONFIG nosuch",
            "CONFIG GET",
            "CONFIG GET nosuch",
            "CONFIG GET save",
            "CONFIG GET appendonly",
            "COMMAND nosuch",
            "COMMAND COUNT extra",
            "COMMAND INFO nosuch",
            "COMMAND DOCS nosuch",
            "CLIENT INFO extra",
            "MEMORY",
            "MEMORY nosuch",
            "MEMORY USAGE",
            "MEMORY USAGE missing",
            "MEMORY USAGE missing SAMPLES",
            "MEMORY USAGE missing SAMPLES x",
            "MEMORY USAGE missing SAMPLES -1",
            "MEMORY USAGE missing nosuch 1",
            "AUTH",
            "AUTH password",
            "AUTH user password",
            "AUTH too many words",
            "HELLO 3 AUTH user",
        ] {
            let [redis, daemon] = ask(sides, line);
            assert_eq!(show(&daemon), show(&redis), "{line}");
        }
    });
}
